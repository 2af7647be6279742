package dirstore_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/internal/daemon/dirstore"
	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

// largestFleet is a little below the figure in docs/operations.md.
const largestFleet = 10_000

func (m *member) countKeys() int64 {
	found, err := m.client("", "").Get(m.t.Context(), "/icdn/", clientv3.WithPrefix(), clientv3.WithCountOnly())
	daemontest.Must(m.t, err)
	return found.Count
}

func TestTheLargestFleetFitsAndALargerOneIsRefusedWhole(t *testing.T) {
	t.Parallel()
	m := startEtcd(t)
	store := open(t, m.url(), dirstore.Access{})
	d := fleet(t, largestFleet, 1)
	daemontest.Must(t, replace(t.Context(), store, d))

	// These origins would fit in one transaction, but not together with the nodes.
	for i := range 100 {
		prefix := ndn.MustParseName(fmt.Sprintf("/%0900d", i))
		d.Origins = append(d.Origins, directory.Origin{Prefix: prefix, Addresses: []string{originAddress(1)}})
	}
	daemontest.Must(t, replace(t.Context(), store, d))
	keys := m.countKeys()

	// Etcd refuses the first, and its gRPC server the second.
	for _, nodes := range []int{largestFleet * 11 / 10, largestFleet * 3 / 2} {
		err := replace(t.Context(), store, fleet(t, nodes, 2))
		if err == nil || !strings.Contains(err.Error(), fmt.Sprint(nodes, " nodes")) || !strings.Contains(err.Error(), "--max-request-bytes") {
			t.Errorf("%d nodes gave %v", nodes, err)
		}
	}
	kept, err := store.Pull(t.Context())
	daemontest.Must(t, err)
	if len(kept.Nodes) != largestFleet || len(kept.Origins) != len(d.Origins) || m.countKeys() != keys {
		t.Errorf("etcd has %d nodes, %d origins and %d keys", len(kept.Nodes), len(kept.Origins), m.countKeys())
	}
}

func TestRaisingEtcdsLimitAllowsALargerFleet(t *testing.T) {
	t.Parallel()
	store := open(t, startEtcd(t, "--max-request-bytes=10485760").url(), dirstore.Access{})
	const nodes = largestFleet * 3 / 2
	daemontest.Must(t, replace(t.Context(), store, fleet(t, nodes, 1)))
	loaded, err := store.Load(t.Context())
	daemontest.Must(t, err)
	if len(loaded.Nodes) != nodes {
		t.Errorf("got %d nodes", len(loaded.Nodes))
	}
}

func TestAPushTellsItsOwnLostReplyFromSomebodyElsesPush(t *testing.T) {
	t.Parallel()
	m := startEtcd(t)
	m.push(1)
	p := startProxy(t, m)
	store := open(t, urlOf(p.endpoint), dirstore.Access{})
	_, err := store.Pull(t.Context())
	daemontest.Must(t, err)
	p.silence(false)
	pushed := fleet(t, 2, 1)
	result := make(chan error, 1)
	go func() { result <- store.Push(t.Context(), pushed) }()
	direct := open(t, m.url(), dirstore.Access{})
	daemontest.Eventually(t, "the push to arrive", func() bool {
		d, err := direct.Pull(t.Context())
		return err == nil && len(d.Nodes) == 2
	})
	p.switchTo(m)
	daemontest.Must(t, <-result)

	_, err = store.Pull(t.Context())
	daemontest.Must(t, err)
	m.push(2)
	if err := store.Push(t.Context(), pushed); !errors.Is(err, dirstore.ErrChanged) {
		t.Errorf("a push over somebody else's gave %v", err)
	}
}

func TestAPushReplacesRecordsThatWereCopiedFromAnOlderCluster(t *testing.T) {
	t.Parallel()
	m := startEtcd(t)
	client := m.client("", "")
	const generation = "00000000000000009000-COPIED"
	_, putMark := client.Put(t.Context(), "/icdn/g/"+generation+"/present", `{"format":1}`)
	_, putHead := client.Put(t.Context(), "/icdn/head", `{"format":1,"generation":"`+generation+`","directory":{"nodes":[
		{"name":"a","address":"udp://127.0.0.1:1","public_key":"Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE="}]}}`)
	daemontest.Must(t, errors.Join(putMark, putHead))
	d := fleet(t, 1, 1)
	for i := range 200 {
		d.Origins = append(d.Origins, directory.Origin{Prefix: ndn.MustParseName(fmt.Sprint("/", i)), Addresses: []string{originAddress(1)}})
	}
	daemontest.Must(t, replace(t.Context(), open(t, m.url(), dirstore.Access{}), d))
	const headStampAndMark = 3
	if keys := m.countKeys(); keys != int64(len(d.Origins)+headStampAndMark) {
		t.Errorf("etcd has %d keys for %d origins", keys, len(d.Origins))
	}
}

func TestAPushTellsNodesWhichNamesNeedNoLookUp(t *testing.T) {
	t.Parallel()
	d := fleet(t, 1, 1)
	for i := range 1030 {
		d.Origins = append(d.Origins, directory.Origin{Prefix: ndn.MustParseName(fmt.Sprint("/", i)), Addresses: []string{originAddress(1)}})
	}
	keyed := &d.Origins[len(d.Origins)-1]
	keyed.PublicKeys = make([]directory.OriginKey, 1)
	daemontest.Must(t, keyed.PublicKeys[0].UnmarshalText([]byte(d.Nodes[0].PublicKey.String())))
	store := open(t, startEtcd(t).url(), dirstore.Access{})
	daemontest.Must(t, replace(t.Context(), store, d))
	loaded, err := store.Load(t.Context())
	daemontest.Must(t, err)

	finder := loaded.Remote.(interface {
		FindKeys(ndn.Name) (*directory.Origin, verify.Certainty)
	})
	_, ofPlain := finder.FindKeys(ndn.MustParseName("/7/page"))
	_, ofKeyed := finder.FindKeys(keyed.Prefix)
	if ofPlain != verify.Certain || ofKeyed != verify.Asking {
		t.Errorf("before any look-up the certainties are %d and %d", ofPlain, ofKeyed)
	}
}
