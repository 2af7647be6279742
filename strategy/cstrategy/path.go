package cstrategy

import (
	"cmp"
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/failover"
	"github.com/icdn-go/icdn/internal/cdn/tier"
)

const (
	// rankedBurst is the number of packets whose delivery time the rank estimates.
	rankedBurst = 16
	// nearRTT marks an upstream on the same host or LAN. A reader that waits for one is held up by
	// queues, which fetching further ahead would only lengthen.
	nearRTT = time.Millisecond
)

// path adds what ranking and prefetch need to know of an upstream.
type path struct {
	*failover.Path

	bandwidth bandwidth
	loss      lossRate
	budget    *budget // nil until a segment is asked for
	// quickAt is when a reply last took under nearRTT: [0] from a cache, [1] from an origin.
	quickAt [2]time.Duration

	// These are for an origin.
	nextProbe time.Duration
	choice    choice // among the addresses of origins that list this one first
}

func (s *strategy) path(face *fw.Face) *path {
	shared := s.machine.Path(face)
	own, known := shared.Notes.(*path)
	if !known {
		own = &path{Path: shared}
		shared.Notes = own
	}
	return own
}

// near notes a reply's RTT, and reports whether any of its kind has lately been under nearRTT.
func (u *path) near(waited bool, sentAt, now time.Duration) bool {
	quickAt := &u.quickAt[0]
	if waited {
		quickAt = &u.quickAt[1]
	}
	if now-sentAt < nearRTT {
		*quickAt = now
	}
	return *quickAt != 0 && now-*quickAt < holdTime
}

// candidate is an upstream in a role, with its rank.
type candidate struct {
	path *path
	tier tier.Tier
	cost time.Duration
	// usable is false while the cost rests on too little to displace another candidate.
	usable bool
}

func byCost(a, b candidate) int { return cmp.Compare(a.cost, b.cost) }

func cheapest(candidates []candidate) candidate { return slices.MinFunc(candidates, byCost) }

// rank estimates how long the upstream would take to deliver a burst:
//
//	RTT + 16 × packet size / bandwidth + failure rate × 200 ms
func (s *strategy) rank(u *path, role tier.Tier) candidate {
	c := candidate{path: u, tier: role, cost: u.RTT.Mean, usable: u.RTT.Samples >= failover.UsableAfter}
	if peer := s.view.PeerOn(u.Face); peer != nil && (!c.usable || s.context.Now()-u.MeasuredAt > failover.StaleAfter) {
		c.cost = peer.RTT() + u.bandwidth.burstTime(s.context.Now())
		c.usable = true
		return c
	} else if u.RTT.Samples == 0 {
		c.cost = failover.FirstTimeout
	}
	c.cost += u.bandwidth.burstTime(s.context.Now()) + time.Duration(u.Failures*float64(failover.MinTimeout))
	return c
}

// clearlyBelow is the margin that one cost needs over another: a quarter, and 2 ms.
func clearlyBelow(challenger, incumbent time.Duration) bool {
	return challenger+challenger/4+2*time.Millisecond < incumbent
}

const (
	challengeTime = time.Second
	holdTime      = 30 * time.Second
)

// choice keeps to one candidate. It changes at once if that one is gone, and otherwise only for one
// that has been clearly better for a second, and not again for 30 s.
type choice struct {
	current, challenger *path
	challengedAt        time.Duration
	heldUntil           time.Duration
}

func (c *choice) pick(candidates []candidate, now time.Duration) (chosen candidate, switched bool) {
	best, incumbent := cheapest(candidates), candidate{}
	for _, other := range candidates {
		if other.path == c.current {
			incumbent = other
		}
	}
	switch {
	case incumbent.path == nil:
		c.current, c.challenger = best.path, nil
		return best, false
	case !best.usable || !clearlyBelow(best.cost, incumbent.cost):
		c.challenger = nil
	case c.challenger != best.path:
		c.challenger, c.challengedAt = best.path, now
	case now-c.challengedAt >= challengeTime && now >= c.heldUntil:
		*c = choice{current: best.path, heldUntil: now + holdTime}
		return best, true
	}
	return incumbent, false
}
