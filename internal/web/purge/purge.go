// Package purge removes contents from every node of a CDN.
//
// An operator's purge is an order, signed by the node that issued it. The issuer delivers it to every
// node, and keeps trying those that do not confirm. Each node also keeps the recent orders and tells
// their digest in its heartbeats, so a node that was cut off gets them from any neighbour.
//
// An invalidation follows every request that changes an object, so it has to be cheaper. It is an
// unsigned notice to every node, and an order follows only if some node had a copy.
package purge

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/web/gateway"
	"github.com/icdn-go/icdn/internal/web/inproc"
	"github.com/icdn-go/icdn/internal/web/mesh"
	"github.com/icdn-go/icdn/ndn"
)

const (
	ordersPath = "/purges"
	// againPath applies orders even if they are known.
	againPath   = ordersPath + "?again"
	noticesPath = "/invalidations"

	callTimeout = 3 * time.Second
	// parallelism bounds the nodes that one round calls at a time.
	parallelism = 64
	// maxMessageBytes holds every order that a node remembers.
	maxMessageBytes = 4 * maxOrders * ndn.MaxPacketSize
	// eraseBatch is how many packets are erased before the node's lock is released.
	eraseBatch = 1024
)

// Report says how a purge went.
type Report struct {
	Prefix    ndn.Name `json:"prefix"`
	Confirmed []string `json:"confirmed"`
	// Unreached nodes apply the purge when they are back.
	Unreached []string `json:"unreached"`
}

// Service is one node's part. It is safe for concurrent use.
type Service struct {
	node   *inproc.Node
	mesh   *mesh.Mesh
	remove func(gateway.Scope) (removed int)
	// started is when the node's caches were empty.
	started time.Time

	// The two kinds of order are remembered apart, so that invalidations never push out a purge.
	purges, invalidations history

	queue chan *invalidation
	debts ledger

	mu sync.Mutex
	// unreached holds the nodes that have not confirmed one of this node's purges.
	unreached map[string]bool
}

// New returns a service that calls remove, beside erasing from the content store. Remove returns how
// many stored replies it has dropped, and must be quick for an Exact scope.
func New(node *inproc.Node, between *mesh.Mesh, remove func(gateway.Scope) (removed int)) *Service {
	s := &Service{
		node: node, mesh: between, remove: remove, started: time.Now(),
		queue: make(chan *invalidation, maxQueued), unreached: map[string]bool{},
	}
	between.Routes.HandleFunc("POST "+ordersPath, s.serveDelivery)
	between.Routes.HandleFunc("GET "+ordersPath, s.serveHistory)
	between.Routes.HandleFunc("POST "+noticesPath, s.serveNotice)
	return s
}

// Run does the service's work in the background until ctx ends. Invalidations reach other nodes only
// while it runs.
func (s *Service) Run(ctx context.Context) {
	var workers sync.WaitGroup
	for range maxBatches {
		workers.Go(func() { s.spreadQueued(ctx) })
	}
	workers.Go(func() { s.followNeighbours(ctx) })
	workers.Go(func() { every(ctx, redeliveryPeriod, func() { s.redeliver(ctx) }) })
	every(ctx, repaymentPeriod, func() {
		for _, node := range s.debts.startRepayments() {
			workers.Go(func() { s.repay(ctx, node) })
		}
	})
	workers.Wait()
}

// every calls work once a period, until ctx ends.
func every(ctx context.Context, period time.Duration, work func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			work()
		}
	}
}

// Purge issues an order and waits for the nodes that answer.
func (s *Service) Purge(ctx context.Context, scope gateway.Scope) Report {
	wires := [][]byte{s.sign(order{Scope: scope, Issued: time.Now()})}
	everyone := s.everyone()
	confirmed := s.deliver(ctx, everyone, ordersPath, wires)
	// A node that has applied the order may have fetched from one that had not yet.
	confirmed = s.deliver(ctx, confirmed, againPath, wires)
	unreached := without(everyone, confirmed...)
	s.noteUnreached(unreached)
	return Report{Prefix: scope.Prefix, Confirmed: confirmed, Unreached: unreached}
}

// apply removes a scope from this node, and reports whether the node held any of it.
func (s *Service) apply(scope gateway.Scope) (held bool) {
	held = s.remove(scope) > 0
	if scope.Exact {
		return held // The bytes of a version never change, so its packets may stay.
	}
	erased := Erase(s.node.Hub, s.node.Engine, scope.Prefix)
	return held || erased
}

// Erase removes a prefix from a content store, and reports whether it held any of it. It takes the hub's
// lock for one batch at a time, so that forwarding goes on.
func Erase(hub *face.Hub, engine *fw.Engine, prefix ndn.Name) (held bool) {
	for more := true; more; {
		var erased int
		hub.Do(func() { erased, more = engine.Erase(prefix, eraseBatch) })
		held = held || erased > 0
	}
	return held
}

// everyone returns the nodes of every partition, this one among them.
func (s *Service) everyone() (names []string) {
	for _, node := range s.node.Directory().Nodes {
		names = append(names, node.Name)
	}
	return names
}

func without(names []string, unwanted ...string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(unwanted, name) })
}

// deliver sends signed orders to some nodes, and returns those that confirmed.
func (s *Service) deliver(ctx context.Context, nodes []string, path string, wires [][]byte) []string {
	body := encode(wires)
	return callEach(nodes, func(node string) error { return s.call(ctx, http.MethodPost, node, path, body, nil) })
}

// callEach calls nodes in parallel, and returns those for which that succeeded.
func callEach(nodes []string, call func(node string) error) []string {
	var group errgroup.Group
	group.SetLimit(parallelism)
	confirmed := make([]string, len(nodes))
	for i, node := range nodes {
		group.Go(func() error {
			if call(node) == nil {
				confirmed[i] = node
			}
			return nil
		})
	}
	_ = group.Wait() // None fails.
	return without(confirmed, "")
}

// call decodes the node's answer into reply, unless that is nil.
func (s *Service) call(ctx context.Context, method, node, path string, body []byte, reply any) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return s.mesh.Call(ctx, method, node, path, body, func(source io.Reader) error {
		if reply == nil {
			return nil
		}
		return decode(source, reply)
	})
}

func encode(message any) []byte {
	encoded, _ := json.Marshal(message) // Every message of this package can be encoded.
	return encoded
}

func decode(source io.Reader, message any) error {
	return json.NewDecoder(io.LimitReader(source, maxMessageBytes)).Decode(message)
}
