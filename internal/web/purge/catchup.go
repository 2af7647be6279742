package purge

// A node that has missed orders catches up in two ways: it fetches the history of a neighbour whose
// digest differs, and the issuer of a purge keeps delivering to it.

import (
	"context"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"github.com/icdn-go/icdn/partition"
)

const (
	comparisonPeriod = 250 * time.Millisecond
	redeliveryPeriod = 2 * time.Second
	// wholeHistoryPath adds the orders that follow invalidations. A node of the first release does not ask
	// for them. It would take so many unknown orders for missed purges, and empty its caches.
	wholeHistoryPath = ordersPath + "?invalidations"
)

func (s *Service) serveHistory(w http.ResponseWriter, r *http.Request) {
	wires := s.purges.wires()
	if r.URL.Query().Has("invalidations") {
		wires = append(wires, s.invalidations.wires()...)
	}
	_, _ = w.Write(encode(wires)) // If this fails, the caller asks again.
}

// followNeighbours fetches the history of one neighbour a period, until ctx ends.
func (s *Service) followNeighbours(ctx context.Context) {
	fetched := map[string]uint64{} // each neighbour's digest when its history was last fetched
	every(ctx, comparisonPeriod, func() {
		maps.DeleteFunc(fetched, func(node string, _ uint64) bool { return !s.isListed(node) })
		differing := s.compareDigests()
		maps.DeleteFunc(differing, func(node string, digest uint64) bool { return fetched[node] == digest })
		if len(differing) == 0 {
			return
		}
		// The choice is random, so that a neighbour whose digest keeps changing does not hide the others.
		neighbour := slices.Collect(maps.Keys(differing))[rand.IntN(len(differing))]
		var wires [][]byte
		if err := s.call(ctx, http.MethodGet, neighbour, wholeHistoryPath, nil, &wires); err != nil {
			return
		}
		_ = s.applyUnknown(wires) // An order from a node that has left the directory is of no use.
		fetched[neighbour] = differing[neighbour]
	})
}

// compareDigests announces this node's digest, and returns those of the neighbours that hold other orders.
func (s *Service) compareDigests() map[string]uint64 {
	own := s.purges.digest() + s.invalidations.digest()
	differing := map[string]uint64{}
	s.node.Do(func() {
		s.node.View.SetPurges(own)
		for _, peer := range s.node.View.Peers() {
			digest := s.node.View.PurgesOf(peer)
			if isHeard(peer) && digest != 0 && digest != own {
				differing[peer.Node.Name] = digest
			}
		}
	})
	return differing
}

// isHeard reports whether a neighbour answers its heartbeats. It needs the node's lock.
func isHeard(peer *partition.Peer) bool {
	_, silent := peer.Silent()
	return peer.Alive() && !silent
}

func (s *Service) isListed(node string) bool { return s.node.Directory().Node(node) != nil }

func (s *Service) noteUnreached(nodes []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, node := range nodes {
		if s.isListed(node) {
			s.unreached[node] = true
		}
	}
}

func (s *Service) takeUnreached() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	nodes := slices.Collect(maps.Keys(s.unreached))
	clear(s.unreached)
	return nodes
}

// redeliver sends all remembered purges to the nodes that have not confirmed one.
func (s *Service) redeliver(ctx context.Context) {
	nodes := s.takeUnreached()
	wires := s.purges.wires()
	if len(nodes) == 0 || len(wires) == 0 {
		return
	}
	confirmed := s.deliver(ctx, nodes, ordersPath, wires)
	s.noteUnreached(without(nodes, confirmed...))
}
