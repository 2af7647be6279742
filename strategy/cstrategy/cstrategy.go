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
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
	"github.com/icdn-go/icdn/strategy/bestroute"
)

// Type describes the strategy. Its parameters are prefetch, the greatest distance in segments (4096;
// 0 for none); hot-nodes, whether to use announcements (true); probe-share, the part of its Interests
// that a node may send twice (0.01); and best-route's.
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
	direct  fw.Strategy

	maxDistance int
	useHotNodes bool
	probeShare  float64
	probeBudget float64
	// packetSize is that of the latest sample of any path's bandwidth.
	packetSize int

	link        sharedLink
	paths       map[*fw.Face]*path
	recentPaths [16]*path
	slowRPs     map[[2]*path]time.Duration // since when each origin has been clearly better than each RP
	contents    *simplelru.LRU[uint64, *content]
	streams     *simplelru.LRU[uint64, *stream]

	candidates []candidate
	succession []*partition.Peer
	name       ndn.Name
}

func newStrategy(c *fw.Context) (fw.Strategy, error) {
	direct, err := bestroute.Type().New(c)
	if err != nil {
		return nil, err
	}
	s := &strategy{
		context: c, view: partition.Of(c), direct: direct,
		maxDistance: fw.Param(c, "prefetch", 4096),
		useHotNodes: fw.Param(c, "hot-nodes", true),
		probeShare:  fw.Param(c, "probe-share", 0.01),
		probeBudget: usableAfter,
		paths:       map[*fw.Face]*path{},
		slowRPs:     map[[2]*path]time.Duration{},
	}
	switch valid := s.maxDistance >= 0 && s.probeShare >= 0 && s.probeShare <= 1; {
	case !valid:
		return nil, errors.New("prefetch must be 0 or more, and probe-share from 0 to 1")
	case s.view == nil:
		return nil, errors.New("it needs a directory; set `directory` in the config")
	}
	c.WatchEnds(func(p *fw.Pending) { fw.StateOf[fetch](p).charge.cancel() })
	s.stats = s.view.Stats()
	s.contents, _ = simplelru.NewLRU[uint64, *content](maxContents, nil) // these fail only for a size below 1
	s.streams, _ = simplelru.NewLRU[uint64, *stream](maxStreams, nil)
	return s, nil
}

// Contents returns the number of contents and downloads for which state is held.
func (s *strategy) Contents() int { return s.contents.Len() + s.streams.Len() }

// OnInterest implements fw.Strategy.
func (s *strategy) OnInterest(p *fw.Pending, from *fw.InRecord) {
	asked, f := tier.Of(from.Tag), fw.StateOf[fetch](p)
	origin, resolved := p.Route().Source.(*partition.Origin)
	if resolved && asked == tier.Origin {
		origin = origin.Own
	}
	switch {
	case asked >= tier.Copy || resolved && origin == nil:
		p.Nack(from.Face, ndn.NackNoRoute)
	case !resolved:
		f.charge.cancel()
		*f = fetch{}
		s.direct.OnInterest(p, from)
	case f.sends >= maxSends:
		p.Reject(ndn.NackCongestion)
	case f.origin == nil, asked == tier.Origin && f.origin != origin:
		s.start(p, f, origin)
	case asked == tier.RP && (f.tier == tier.RP || f.tier == tier.Copy), asked >= tier.Relay && f.tier != tier.Origin:
		// Waiting behind an Interest that went sideways could mean waiting for the asker itself.
		s.advance(p, f)
	}
}

// OnData implements fw.Strategy.
func (s *strategy) OnData(p *fw.Pending, arrival *fw.Arrival) {
	f, out := fw.StateOf[fetch](p), p.OutRecord(arrival.From)
	source, near := partition.FromOrigin, false
	var upstream *path
	switch {
	case f.origin == nil && s.view.Origin(arrival.Data.Name) == nil:
		return
	case f.origin != nil && out != nil:
		upstream = s.path(out.Face)
		near = s.learn(p, f, upstream, out, arrival)
		defer s.serveTurns(upstream)
		if asked := tier.Of(out.Tag); asked == tier.Copy {
			source = partition.FromHotNode
		} else if (asked == tier.RP || asked == tier.Relay) && arrival.Tag&tier.FromOrigin == 0 {
			source = partition.FromRP
		}
	}
	if p.Satisfied() {
		return
	}
	arrival.ReplyTag = tier.Waited | uint64(source)<<sourceShift
	if source == partition.FromOrigin {
		arrival.ReplyTag |= tier.FromOrigin
	}
	if f.probed {
		p.Linger(maxTimeout)
	}
	if upstream != nil {
		arrival.ReplyTag |= tier.HeldTag(s.unavoidableWait(p, upstream, arrival))
	}
	key := dht.KeyOf(arrival.Data.Name)
	for _, in := range p.InRecords() {
		if tier.Of(in.Tag) == tier.Consumer {
			s.view.Served(&key, len(arrival.Data.Wire), source)
		}
		if f.origin != nil && !arrival.NoCache {
			s.prefetch(reading{in.Face, in.Tag, p.Interest(), arrival.Data, key, upstream, !near, near})
		}
	}
}

// OnCacheHit implements fw.Strategy.
func (s *strategy) OnCacheHit(hit *fw.Hit) {
	consumer := tier.Of(hit.Tag) == tier.Consumer
	if !consumer && !hit.Prefetched || s.view.Directory().Lookup(hit.Data.Name) == nil {
		return
	}
	key, source := dht.KeyOf(hit.Data.Name), partition.FromOwnCache
	if hit.Prefetched {
		source = partition.Source(hit.StoredTag >> sourceShift & 3)
		hit.ReplyTag = hit.StoredTag & tier.FromOrigin
		s.prefetch(reading{hit.From, hit.Tag, hit.Interest, hit.Data, key, nil, false, false})
	}
	if consumer {
		s.view.Served(&key, len(hit.Data.Wire), source)
	}
}

// OnNack implements fw.Strategy.
func (s *strategy) OnNack(p *fw.Pending, from *fw.OutRecord) {
	f := fw.StateOf[fetch](p)
	if f.origin == nil {
		s.direct.OnNack(p, from)
		return
	}
	now, upstream := s.context.Now(), s.path(from.Face)
	upstream.heard, upstream.down = now, false
	switch {
	case tier.Of(from.Tag) == tier.Copy:
		s.content(f.key.Hash).noteMiss(upstream, now)
	case from.NackReason == ndn.NackNone:
		// The producer lacks the name. That is the answer, and the path has done its job.
		if f.stream != nil {
			f.stream.last = min(f.stream.last, f.key.Segment-1)
		}
		p.Reject(ndn.NackNone)
		return
	default:
		upstream.noteFailure()
		if from.NackReason == ndn.NackCongestion && upstream == f.target {
			f.charge.lose(now)
		}
	}
	if upstream == f.target && !p.Satisfied() {
		s.advance(p, f)
	}
}
