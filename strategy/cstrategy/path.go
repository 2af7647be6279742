package cstrategy

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/reliable"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/internal/support/rtt"
)

const (
	// usableAfter is the number of resolved Interests from which a path may win on its own figures.
	usableAfter = 3
	// rankedBurst is the number of packets whose delivery time the rank estimates.
	rankedBurst = 16

	firstTimeout = 300 * time.Millisecond
	minTimeout   = 200 * time.Millisecond
	maxTimeout   = 2 * time.Second
	// minLossWait is the least time after which an overtaken Interest counts as lost.
	minLossWait = 20 * time.Millisecond
	// staleFigures is the age at which a neighbour's heartbeats are a better guide than its Data.
	staleFigures = 5 * time.Second
	// nearRTT marks an upstream on the same host or LAN. A reader that waits for one is held up by
	// queues, which fetching further ahead would only lengthen.
	nearRTT  = time.Millisecond
	maxPaths = 16384
)

// path is what is known of one upstream, across all contents.
type path struct {
	face *fw.Face

	rtt       rtt.Estimator // of the link: a neighbour's cache hits, or all of an origin's replies
	reply     rtt.Estimator // of replies that needed the origin; it sets the timeout
	failures  float64       // moving average: 1 for a timeout or Nack, 0 for a resolved Interest
	bandwidth bandwidth
	loss      lossRate
	budget    *budget // nil until a segment is asked for
	watch     reliable.Watch

	// quickAt is when a reply last took under nearRTT: [0] from a cache, [1] from an origin.
	quickAt [2]time.Duration

	heard, measured time.Duration
	newestAnswered  time.Duration // the latest sending time among the answered Interests
	relayedAt       time.Duration // when it last fetched from an origin as a detour
	nextProbe       time.Duration

	// silences counts the trials since the last reply. The present one may repeat trialsLeft more Interests,
	// and ends at nextTrial. nextRepeat is the first free time for repeating one that is known to be lost.
	silences, trialsLeft  int
	nextTrial, nextRepeat time.Duration

	// For an origin only.
	down      bool  // an Interest timed out, and nothing has been heard since it was sent
	detour    *path // the neighbour that last reached it
	nextScout time.Duration
	choice    choice // among the addresses of origins that list this one first
}

func (s *strategy) path(face *fw.Face) *path {
	recent := &s.recentPaths[int(face.ID())%len(s.recentPaths)]
	if *recent != nil && (*recent).face == face {
		return *recent
	}
	known := s.paths[face]
	if known == nil {
		if len(s.paths)%1024 == 1023 {
			maps.DeleteFunc(s.paths, func(face *fw.Face, _ *path) bool { return face.Removed() || len(s.paths) >= maxPaths })
		}
		known = &path{face: face}
		s.paths[face] = known
	}
	*recent = known
	return known
}

func (u *path) noteFailure() { u.failures += (1 - u.failures) / 8 }

func (u *path) noteResolved(out *fw.OutRecord, now time.Duration) {
	u.failures -= u.failures / 8
	u.loss.noteAnswered()
	u.heard = now
	u.down = false
	u.silences = 0
	u.nextTrial = 0
	u.watch.NoteRTT(out, now)
	// The reply to a repeated Interest may be for its first copy, which has overtaken nothing.
	if !out.Resent {
		u.newestAnswered = max(u.newestAnswered, out.SentAt)
	}
}

func (u *path) noteRTT(sentAt, now time.Duration) {
	if now-u.measured > staleFigures {
		u.rtt.Samples = min(u.rtt.Samples, usableAfter-1) // old figures soon give way
	}
	u.rtt.Add(now - sentAt)
	u.measured = now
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

// need returns how long the upstream is seen to need for a reply, at worst.
func (u *path) need() time.Duration {
	return max(u.reply.Timeout(firstTimeout, minTimeout), u.rtt.Timeout(0, 0))
}

func (u *path) timeout() time.Duration { return min(u.need(), maxTimeout) }

// lossWait is how long to wait for an Interest that later ones have overtaken.
func (u *path) lossWait() time.Duration {
	if u.reply.Samples < usableAfter {
		return u.timeout()
	}
	return min(u.reply.Timeout(0, 2*u.reply.Mean+minLossWait), u.timeout())
}

// reachable reports whether an upstream is worth asking.
func (s *strategy) reachable(u *path) bool {
	peer := s.view.PeerOn(u.face)
	if peer == nil {
		return !u.down && !u.face.Removed()
	}
	_, silent := peer.Silent()
	return peer.Alive() && !silent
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

// rank estimates how long the upstream would take to deliver a burst:
//
//	RTT + 16 × packet size / bandwidth + failure rate × 200 ms
func (s *strategy) rank(u *path, role tier.Tier) candidate {
	c := candidate{path: u, tier: role, cost: u.rtt.Mean, usable: u.rtt.Samples >= usableAfter}
	if peer := s.view.PeerOn(u.face); peer != nil && (!c.usable || s.context.Now()-u.measured > staleFigures) {
		c.cost = peer.RTT() + u.bandwidth.burstTime(s.context.Now())
		c.usable = true
		return c
	} else if u.rtt.Samples == 0 {
		c.cost = firstTimeout
	}
	c.cost += u.bandwidth.burstTime(s.context.Now()) + time.Duration(u.failures*float64(minTimeout))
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
	best, incumbent := slices.MinFunc(candidates, byCost), candidate{}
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
