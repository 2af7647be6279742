package purge

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/web/gateway"
	"github.com/icdn-go/icdn/internal/web/mesh/meshtest"
)

// testNode is a service with a set of scopes for a cache.
type testNode struct {
	*Service
	// calls counts other nodes' notices and deliveries. They are refused while cutOff is set.
	calls  atomic.Int64
	cutOff atomic.Bool
	stop   func()

	cacheMu  sync.Mutex
	cache    map[string]bool
	removals int
	wipes    int
}

func (n *testNode) store(scope gateway.Scope) {
	n.cacheMu.Lock()
	defer n.cacheMu.Unlock()
	n.cache[string(encode(scope))] = true
}

func (n *testNode) holds(scope gateway.Scope) bool {
	n.cacheMu.Lock()
	defer n.cacheMu.Unlock()
	return n.cache[string(encode(scope))]
}

func (n *testNode) counts() (removals, wipes int) {
	n.cacheMu.Lock()
	defer n.cacheMu.Unlock()
	return n.removals, n.wipes
}

func (n *testNode) drop(scope gateway.Scope) (removed int) {
	n.cacheMu.Lock()
	defer n.cacheMu.Unlock()
	before := len(n.cache)
	n.removals++
	delete(n.cache, string(encode(scope)))
	if len(scope.Prefix) == 0 && !scope.Exact {
		n.wipes++
		clear(n.cache)
	}
	return before - len(n.cache)
}

// startNode runs a node. Without notices it answers them as the first release does.
func startNode(t *testing.T, network *meshtest.Network, name string, notices bool) *testNode {
	n := &testNode{cache: map[string]bool{}}
	node := network.Start(name, func(node *meshtest.Node) {
		// The service's routes go behind a handler that can count and refuse.
		outer := node.Mesh.Routes
		inner := http.NewServeMux()
		node.Mesh.Routes = inner
		n.Service = New(node.Node, node.Mesh, n.drop)
		node.Mesh.Routes = outer
		outer.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost {
				n.calls.Add(1)
			}
			switch {
			case n.cutOff.Load():
				<-r.Context().Done()
			case !notices && r.URL.Path == noticesPath:
				http.NotFound(w, r)
			default:
				inner.ServeHTTP(w, r)
			}
		})
	})
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { n.Run(ctx) })
	n.stop = func() {
		cancel()
		running.Wait()
		node.Crash()
	}
	t.Cleanup(n.stop)
	return n
}

// startApart runs three nodes, each in a partition of its own, so that they hear no gossip.
func startApart(t *testing.T) (a, b, c *testNode) {
	network := meshtest.NewNetwork(t, "udp", "a", "b", "c")
	for i := range network.Directory.Nodes {
		entry := &network.Directory.Nodes[i]
		entry.Partitions = []string{entry.Name}
	}
	if err := network.Directory.Check(); err != nil {
		t.Fatal(err)
	}
	return startNode(t, network, "a", true), startNode(t, network, "b", true), startNode(t, network, "c", true)
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	giveUp := time.Now().Add(time.Minute)
	for !holds() {
		if time.Now().After(giveUp) {
			t.Fatal("gave up waiting for", what)
		}
		time.Sleep(5 * time.Millisecond)
	}
}

// awaitRepayment matters on a slow machine too, where even a healthy node may miss a round.
func (n *testNode) awaitRepayment(t *testing.T) {
	t.Helper()
	eventually(t, "the debts to be repaid", func() bool {
		n.debts.mu.Lock()
		defer n.debts.mu.Unlock()
		return len(n.debts.debts) == 0
	})
}

// overflow makes a node owe another more than it can list.
func (n *testNode) overflow(to string) {
	var changes []change
	for number := range maxDebtBytes / changeOverhead {
		changes = append(changes, change{page(-number), time.Now()})
	}
	n.debts.add(to, changes)
}
