// Package cstrategy is iCDN's forwarding strategy. It asks a hot node, the rendezvous point (RP) or
// an origin, ranks them as it goes, recovers from their failures, and prefetches. Names that have no
// origin in the directory are forwarded as by best-route. docs/cdn.md gives the reasoning.
package cstrategy

import (
	"errors"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/failover"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
	"github.com/icdn-go/icdn/strategy/bestroute"
)

// Type describes the strategy. Its parameters are prefetch, the greatest distance in segments (4096;
// 0 for none); blind-prefetch, the same for contents that may still change or grow (0); hot-nodes, whether
// to use announcements (true); probe-share, the part of its Interests that a node may send twice (0.01);
// and best-route's.
func Type() fw.StrategyType { return fw.StrategyType{Name: "c-strategy", New: newStrategy} }

// Bits 2 and 3 of a stored tag keep the partition.Source. They mean nothing to another node.
const sourceShift = 2

// Table sizes; the least recently used entry gives way.
const (
	maxContents = 4096
	maxStreams  = 4096
)

// strategy is one prefix's c-strategy.
type strategy struct {
	fw.BaseStrategy
	context *fw.Context
	view    *partition.View
	stats   *partition.Stats
	machine *failover.Machine

	maxDistance   int
	blindDistance int
	useHotNodes   bool
	probeShare    float64
	probeBudget   float64
	// packetSize is that of the latest sample of any path's bandwidth.
	packetSize int

	link     sharedLink
	slowRPs  map[[2]*path]time.Duration // since when each origin has been clearly better than each RP
	contents *simplelru.LRU[uint64, *content]
	streams  *simplelru.LRU[uint64, *stream]

	candidates []candidate
	succession []*partition.Peer
	name       ndn.Name
}

func newStrategy(c *fw.Context) (fw.Strategy, error) {
	s := &strategy{
		context:       c,
		maxDistance:   fw.Param(c, "prefetch", 4096),
		blindDistance: fw.Param(c, "blind-prefetch", 0),
		useHotNodes:   fw.Param(c, "hot-nodes", true),
		probeShare:    fw.Param(c, "probe-share", 0.01),
		probeBudget:   failover.UsableAfter,
		slowRPs:       map[[2]*path]time.Duration{},
	}
	valid := s.maxDistance >= 0 && s.blindDistance >= 0 && s.probeShare >= 0 && s.probeShare <= 1
	if !valid {
		return nil, errors.New("prefetch and blind-prefetch must be 0 or more, and probe-share from 0 to 1")
	}
	machine, err := failover.New(c, planner{s}, bestroute.Type())
	if err != nil {
		return nil, err
	}
	machine.Prefetches = s.maxDistance > 0
	s.machine = machine
	s.view = machine.View
	s.stats = s.view.Stats()
	c.WatchEnds(func(p *fw.Pending) { fw.StateOf[fetch](p).charge.cancel() })
	s.contents, _ = simplelru.NewLRU[uint64, *content](maxContents, nil) // these fail only for a size below 1
	s.streams, _ = simplelru.NewLRU[uint64, *stream](maxStreams, nil)
	return s, nil
}

// Contents returns the number of contents and downloads for which state is held.
func (s *strategy) Contents() int { return s.contents.Len() + s.streams.Len() }

// OnInterest implements fw.Strategy.
func (s *strategy) OnInterest(p *fw.Pending, from *fw.InRecord) { s.machine.OnInterest(p, from) }

// OnLoop implements fw.LoopWatcher.
func (s *strategy) OnLoop(from *fw.Face, interest *ndn.Interest) bool {
	return s.machine.OnLoop(from, interest)
}

// OnTimer implements fw.Strategy.
func (s *strategy) OnTimer(p *fw.Pending) { s.machine.OnTimer(p) }

// OnData implements fw.Strategy.
func (s *strategy) OnData(p *fw.Pending, arrival *fw.Arrival) {
	reply, isAnswer := s.machine.OnData(p, arrival)
	if !isAnswer {
		return
	}
	var upstream *path
	near := false
	if reply.From != nil {
		upstream = s.path(reply.From.Face)
		near = s.learn(fw.StateOf[fetch](p), upstream, reply, arrival)
		defer s.serveTurns(upstream)
	}
	if p.Satisfied() {
		return
	}
	arrival.ReplyTag |= uint64(reply.Source) << sourceShift
	if upstream != nil {
		arrival.ReplyTag |= tier.HeldTag(s.unavoidableWait(p, upstream, arrival))
	}
	key := dht.KeyOf(arrival.Data.Name)
	for _, in := range p.InRecords() {
		if tier.Of(in.Tag) == tier.Consumer {
			s.view.Served(&key, len(arrival.Data.Wire), reply.Source)
		}
		if reply.MayReadAhead {
			s.prefetch(reading{in.Face, in.Tag, p.Interest(), arrival.Data, key, upstream, !near, near})
		}
	}
}

// OnCacheHit implements fw.Strategy.
func (s *strategy) OnCacheHit(hit *fw.Hit) {
	s.machine.OnCacheHit(hit)
	consumer := tier.Of(hit.Tag) == tier.Consumer
	if !consumer && !hit.Prefetched || s.view.Directory().Lookup(hit.Data.Name) == nil {
		return
	}
	key, source := dht.KeyOf(hit.Data.Name), partition.FromOwnCache
	if hit.Prefetched {
		source = partition.Source(hit.StoredTag >> sourceShift & 3)
		hit.ReplyTag |= hit.StoredTag & tier.FromOrigin
		s.prefetch(reading{hit.From, hit.Tag, hit.Interest, hit.Data, key, nil, false, false})
	}
	if consumer {
		s.view.Served(&key, len(hit.Data.Wire), source)
	}
}

// OnNack implements fw.Strategy.
func (s *strategy) OnNack(p *fw.Pending, from *fw.OutRecord) {
	f := fw.StateOf[fetch](p)
	if f.stream != nil && from.NackReason == ndn.NackNone {
		f.stream.last = min(f.stream.last, f.Key.Segment-1)
	}
	s.machine.OnNack(p, from)
}
