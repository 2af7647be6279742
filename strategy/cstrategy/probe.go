package cstrategy

import (
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
)

// A probe is a copy of a real Interest, sent beside it with a new nonce. Nothing waits for a probe,
// but if its reply comes first, the consumer gets that.
const (
	probeInterval = time.Second
	// idleProbeInterval is for an origin that this node measures only to compare it with the RPs.
	idleProbeInterval = 30 * time.Second
	maxProbeBurst     = 8
	// When an origin is silent, one Interest every scoutInterval goes to up to maxScouts neighbours.
	scoutInterval = 250 * time.Millisecond
	maxScouts     = 8
)

func (s *strategy) probe(p *fw.Pending, f *fetch, to *path, role tier.Tier) {
	if s.send(p, f, to, role, true) {
		f.probed = true
		s.stats.Probes++
	}
}

func (s *strategy) spendProbe() bool {
	if s.probeBudget < 1 || s.probeShare == 0 {
		return false
	}
	s.probeBudget--
	return true
}

// probeNeighbour measures one of a content's other candidates, from its cache only.
func (s *strategy) probeNeighbour(p *fw.Pending, f *fetch, c *content, list []candidate, chosen candidate) {
	now := s.context.Now()
	if now < c.nextProbe || f.sends > 0 {
		return
	}
	c.nextProbe = now + probeInterval
	if other := list[s.context.Rand().IntN(len(list))].path; other != chosen.path && s.spendProbe() {
		s.probe(p, f, other, tier.Copy)
	}
}

// probeOrigin measures an origin that is not in use. Finding out whether a silent one is back needs
// no budget: a dead origin bears no load, and a live one is cleared by the first reply.
func (s *strategy) probeOrigin(p *fw.Pending, f *fetch, origin *path, interval time.Duration) {
	now := s.context.Now()
	known := origin.rtt.Samples >= usableAfter
	if now < origin.nextProbe || p.OutRecord(origin.face) != nil || !origin.down && known && now-origin.measured < interval {
		return
	}
	if origin.down || s.spendProbe() {
		origin.nextProbe = now + probeInterval
		if !known && !origin.down {
			origin.nextProbe = now + probeInterval/10
		}
		s.probe(p, f, origin, tier.Origin)
	}
}

// scout looks for a neighbour that can reach a silent origin. The first to answer becomes the detour.
func (s *strategy) scout(p *fw.Pending, f *fetch, origin *path) {
	now, peers := s.context.Now(), s.view.Peers()
	most := maxScouts
	switch {
	case len(peers) == 0 || now < origin.nextScout && f.strikes == 0:
		return
	case now < origin.nextScout:
		most = 1 // or Interests that time out together would leave every turn to the first of them
	default:
		origin.nextScout = now + scoutInterval<<min(max(origin.silences-1, 0), 3)
	}
	first, sent := s.context.Rand().IntN(len(peers)), 0
	for i := 0; i < len(peers) && sent < most; i++ {
		u := s.path(peers[(first+i)%len(peers)].Face)
		out := p.OutRecord(u.face)
		if u != origin && s.reachable(u) && (out == nil || tier.Of(out.Tag) != tier.Relay || now-out.SentAt >= probeInterval) {
			s.probe(p, f, u, tier.Relay)
			sent++
		}
	}
}
