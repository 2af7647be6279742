package cstrategy

import (
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/failover"
	"github.com/icdn-go/icdn/internal/cdn/tier"
)

// A probe is a copy of a real Interest, sent beside it with a new nonce. Nothing waits for a probe,
// but if its reply comes first, the consumer gets that.
const (
	probeInterval = time.Second
	// idleProbeInterval is for an origin that this node measures only to compare it with the RPs.
	idleProbeInterval = 30 * time.Second
	maxProbeBurst     = 8
)

func (s *strategy) spendProbe() bool {
	if s.probeBudget < 1 || s.probeShare == 0 {
		return false
	}
	s.probeBudget--
	return true
}

// probeNeighbour measures one of a content's other candidates, from its cache only.
func (s *strategy) probeNeighbour(p *fw.Pending, f *failover.Fetch, c *content, list []candidate, chosen candidate) {
	now := s.context.Now()
	if now < c.nextProbe || f.Sends > 0 {
		return
	}
	c.nextProbe = now + probeInterval
	if other := list[s.context.Rand().IntN(len(list))].path; other != chosen.path && s.spendProbe() {
		s.machine.Probe(p, f, other.Path, tier.Copy)
	}
}

// probeOrigin measures an origin that is not in use, unless its figures are younger than the interval.
func (s *strategy) probeOrigin(p *fw.Pending, f *failover.Fetch, origin *path, interval time.Duration) {
	now := s.context.Now()
	known := origin.RTT.Samples >= failover.UsableAfter
	isCurrent := known && !origin.Silent && now-origin.MeasuredAt < interval
	if now < origin.nextProbe || p.OutRecord(origin.Face) != nil || isCurrent || !f.MayProbeOrigin() || !s.spendProbe() {
		return
	}
	origin.nextProbe = now + probeInterval
	if !known && !origin.Silent {
		origin.nextProbe = now + probeInterval/10
	}
	s.machine.Probe(p, f, origin.Path, tier.Origin)
}
