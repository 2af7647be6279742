package failover

import (
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// minFreshness is the least with which a reply is taken to hold for longer than the moment.
const minFreshness = time.Second

// speculation is what an Interest remembers of having been a prefetch. A producer's "not yet" to a
// prefetch is no answer for a consumer who asks later, so it is neither cached nor delivered.
type speculation struct {
	// speculativeCopies counts those that were sent while only prefetches waited, and may still be answered.
	speculativeCopies   int
	latestIsSpeculative bool
	expectLasting       bool
}

func (s *speculation) noteCopy(askers Askers) {
	s.latestIsSpeculative = !askers.demand
	if s.latestIsSpeculative {
		s.speculativeCopies++
		s.expectLasting = askers.expectLasting
	}
}

// isProvisional reports whether Data may be a producer's "not yet". Some producers give nothing a freshness
// period, so the lack of one counts only if one is expected.
func isProvisional(data *ndn.Data, expectLasting bool) bool {
	isBrief := data.Freshness < minFreshness && (data.Freshness > 0 || expectLasting)
	return isBrief || data.ContentType == ndn.ContentNack
}

// Prefetch forwards an Interest that the strategy has expressed, and reports whether it went out. freshness
// is that of the segments read so far. A name for which the node has a route of its own is not prefetched.
func (m *Machine) Prefetch(p *fw.Pending, freshness time.Duration) bool {
	origin, resolved := p.Route().Source.(*partition.Origin)
	if !resolved {
		p.Reject(ndn.NackNoRoute)
		return false
	}
	f := m.planner.Fetch(p)
	f.ownUntil = m.context.Now() + p.Interest().Lifetime
	f.expectLasting = freshness > 0
	m.start(p, f, nil, origin, tier.Consumer)
	return f.Target != nil
}
