package dirstore_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/internal/daemon/dirstore"
	"github.com/icdn-go/icdn/ndn"
)

// A follower that never rechecks can learn of a change only from its watch.
const (
	never = time.Hour
	often = 10 * time.Millisecond
)

// fleet returns a directory with so many nodes, and an origin that has the edition as its port. The
// heads of two editions are therefore the same.
func fleet(t *testing.T, nodes, edition int) *directory.Directory {
	d := &directory.Directory{Origins: []directory.Origin{{Prefix: ndn.MustParseName("/a"), Addresses: []string{originAddress(edition)}}}}
	for i := range nodes {
		d.Nodes = append(d.Nodes, directory.Node{
			Name:       fmt.Sprintf("node-%05d", i),
			Address:    fmt.Sprintf("tls://127.100.%d.%d:6363", 100+i/150, 100+i%150),
			PublicKey:  fmt.Appendf(nil, "%032d", i),
			Partitions: []string{fmt.Sprintf("part-%03d", i/50)},
		})
	}
	daemontest.Must(t, d.Check())
	return d
}

func originAddress(edition int) string { return fmt.Sprint("udp://127.0.0.1:", edition) }

func open(t *testing.T, url string, access dirstore.Access) dirstore.Store {
	t.Helper()
	store, err := dirstore.Open(url, access, dirstore.Follower{})
	daemontest.Must(t, err)
	t.Cleanup(store.Close)
	return store
}

// replace pushes a directory over whatever the store holds.
func replace(ctx context.Context, store dirstore.Store, d *directory.Directory) error {
	_, err := store.Pull(ctx)
	if err != nil && !errors.Is(err, dirstore.ErrEmpty) {
		return err
	}
	return store.Push(ctx, d)
}

func (m *member) push(editions ...int) {
	m.t.Helper()
	store := open(m.t, m.url(), dirstore.Access{})
	for _, edition := range editions {
		daemontest.Must(m.t, replace(m.t.Context(), store, fleet(m.t, 1, edition)))
	}
}

func (m *member) awaitWatch() {
	m.t.Helper()
	daemontest.Eventually(m.t, "a watch", func() bool { return m.metric("etcd_debugging_mvcc_watcher_total") > 0 })
}

// follow watches a store as a node does, and returns a function that waits for an edition.
func follow(t *testing.T, store dirstore.Store, recheck time.Duration) (await func(edition int)) {
	t.Helper()
	var latest atomic.Pointer[directory.Directory]
	loaded, err := store.Load(t.Context())
	daemontest.Must(t, err)
	latest.Store(loaded)
	dirstore.SetRecheck(store, recheck)
	var watcher sync.WaitGroup
	watcher.Go(func() { store.Watch(t.Context(), slog.New(slog.NewTextHandler(t.Output(), nil)), latest.Store) })
	t.Cleanup(watcher.Wait)
	return func(edition int) {
		t.Helper()
		daemontest.Eventually(t, fmt.Sprint("edition ", edition), func() bool {
			return latest.Load().Origins[0].Addresses[0] == originAddress(edition)
		})
	}
}

// This takes 13 s, since gRPC pings no sooner than after 10 s. The other tests run meanwhile.
func TestAWatchOutlivesAConnectionThatGoesSilent(t *testing.T) {
	m := startEtcd(t)
	m.push(1)
	p := startProxy(t, m)
	await := follow(t, open(t, urlOf(p.endpoint), dirstore.Access{}), never)
	m.awaitWatch()
	m.push(2)
	await(2)
	p.silence(true)
	m.push(3)
	t.Parallel()
	await(3)
}

// startGuarded returns an etcd with these editions, which "root" can write and "node" can read.
func startGuarded(t *testing.T, editions ...int) *member {
	m := startEtcd(t, "--bcrypt-cost=4")
	m.push(editions...)
	ctx := t.Context()
	client := m.client("", "")
	_, addedRoot := client.UserAdd(ctx, "root", "sesame")
	_, grantedRoot := client.UserGrantRole(ctx, "root", "root")
	_, added := client.UserAdd(ctx, "node", "sesame")
	_, addedRole := client.RoleAdd(ctx, "reader")
	_, permitted := client.RoleGrantPermission(ctx, "reader", "/icdn/", clientv3.GetPrefixRangeEnd("/icdn/"), clientv3.PermissionType(clientv3.PermRead))
	_, granted := client.UserGrantRole(ctx, "node", "reader")
	_, enabled := client.AuthEnable(ctx)
	daemontest.Must(t, errors.Join(addedRoot, grantedRoot, added, addedRole, permitted, granted, enabled))
	return m
}

func openAs(t *testing.T, url, user string) dirstore.Store {
	return open(t, url, dirstore.Access{User: user, PasswordFile: daemontest.WriteFile(t, "password", "sesame")})
}

func TestAFollowerLogsInOnce(t *testing.T) {
	t.Parallel()
	m := startGuarded(t, 1)
	follow(t, openAs(t, m.url(), "node"), often)
	m.awaitWatch()
	reads := m.calls("Txn")
	daemontest.Eventually(t, "twenty rechecks", func() bool { return m.calls("Txn") >= reads+20 })
	if logins := m.calls("Authenticate"); logins != 1 {
		t.Errorf("there were %v logins", logins)
	}
}

func TestAWrongPasswordIsNotTriedOverAndOver(t *testing.T) {
	t.Parallel()
	m := startGuarded(t, 1)
	store := open(t, m.url(), dirstore.Access{User: "node", PasswordFile: daemontest.WriteFile(t, "password", "wrong")})
	for range 5 {
		if _, err := store.Load(t.Context()); err == nil || !strings.Contains(err.Error(), "authentication failed") {
			t.Errorf("got %v", err)
		}
	}
	if logins := m.calls("Authenticate"); logins != 1 {
		t.Errorf("there were %v logins", logins)
	}
}

func TestAWatchOutlivesItsToken(t *testing.T) {
	t.Parallel()
	m := startGuarded(t, 1)
	p := startProxy(t, m)
	await := follow(t, openAs(t, urlOf(p.endpoint), "node"), never)
	m.awaitWatch()
	endTokens := func() {
		_, err := m.client("root", "sesame").UserChangePassword(t.Context(), "node", "sesame")
		daemontest.Must(t, err)
	}
	root := openAs(t, m.url(), "root")
	endTokens()
	daemontest.Must(t, replace(t.Context(), root, fleet(t, 1, 2)))
	await(2)

	// Now the watch itself is refused, when it is resumed on a new connection.
	endTokens()
	p.switchTo(m)
	for edition := 3; edition <= 4; edition++ {
		daemontest.Must(t, replace(t.Context(), root, fleet(t, 1, edition)))
		await(edition)
	}
}

func TestATokenFromBeforeARestoreIsGivenUp(t *testing.T) {
	t.Parallel()
	original, restored := startGuarded(t, slices.Repeat([]int{1}, 20)...), startGuarded(t, 2)
	p := startProxy(t, original)
	await := follow(t, openAs(t, urlOf(p.endpoint), "node"), often)
	p.switchTo(restored)
	await(2)
}

func TestAWatchGoesOnPastACompaction(t *testing.T) {
	t.Parallel()
	m := startEtcd(t)
	m.push(1)
	p := startProxy(t, m)
	await := follow(t, open(t, urlOf(p.endpoint), dirstore.Access{}), never)
	m.awaitWatch()
	p.switchTo(nil)
	m.push(2, 3)
	client := m.client("", "")
	latest, err := client.Put(t.Context(), "other", "")
	daemontest.Must(t, err)
	_, err = client.Compact(t.Context(), latest.Header.Revision, clientv3.WithCompactPhysical())
	daemontest.Must(t, err)
	p.switchTo(m)
	await(3)
	m.push(4)
	await(4)
}

// A second cluster stands for the members that still have a leader.
func TestAMemberWithoutALeaderIsPassedOver(t *testing.T) {
	t.Parallel()
	pair := startCluster(t, 2)
	cutOff, others := pair[0], startEtcd(t)
	cutOff.push(1)
	others.push(1)
	p := startProxy(t, nil)
	both := urlOf(cutOff.endpoint, p.endpoint)
	await := follow(t, open(t, both, dirstore.Access{}), never)
	cutOff.awaitWatch()
	pair[1].kill()
	daemontest.Eventually(t, "the leader's loss", func() bool { return cutOff.metric("etcd_server_has_leader") == 0 })
	p.switchTo(others)
	daemontest.Must(t, replace(t.Context(), open(t, both, dirstore.Access{}), fleet(t, 1, 2)))
	await(2)
}

// Other clusters stand for one that has been restored from a snapshot.
func TestARestoredClusterIsFollowed(t *testing.T) {
	t.Parallel()
	original, sameRevision, earlier := startEtcd(t), startEtcd(t), startEtcd(t)
	history := slices.Repeat([]int{1}, 50)
	original.push(append(history, 2)...)
	sameRevision.push(append(history, 3)...)
	earlier.push(1)
	p := startProxy(t, original)
	await := follow(t, open(t, urlOf(p.endpoint), dirstore.Access{}), often)
	original.awaitWatch()
	p.switchTo(sameRevision)
	await(3)
	p.switchTo(earlier)
	await(1)
	// A watch that still waits for the old revision would hear of none of these pushes.
	for range len(history) - 1 {
		earlier.push(4)
		if earlier.metric("etcd_debugging_mvcc_events_total") > 0 {
			return
		}
	}
	t.Error("the watch gets no events")
}
