package failover

import (
	"maps"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/reliable"
	"github.com/icdn-go/icdn/internal/support/rtt"
)

// The timeout of a path that has not been measured, and the usual range of any other.
const (
	FirstTimeout = 300 * time.Millisecond
	MinTimeout   = 200 * time.Millisecond
	MaxTimeout   = 2 * time.Second
)

const (
	// UsableAfter is the number of replies from which a path's figures can be trusted.
	UsableAfter = 3
	// StaleAfter is the age at which a path's RTT soon gives way to new samples.
	StaleAfter = 5 * time.Second

	// minLossWait is the least time after which an overtaken Interest counts as lost.
	minLossWait = 20 * time.Millisecond
	shortMargin = 100 * time.Millisecond
	maxPaths    = 16384
)

// Path is what is known of one upstream, across all contents.
type Path struct {
	Face *fw.Face
	// RTT is that of the link: a neighbour's cache hits, or all of an origin's replies.
	RTT        rtt.Estimator
	MeasuredAt time.Duration
	// Failures is a moving average of 1 for a timeout or a Nack and 0 for a reply.
	Failures float64
	// Silent is true for an origin if an Interest has timed out, and nothing has been heard since it was sent.
	// That is a reason to look for another way, but its producer may only have nothing to say.
	Silent bool
	// PacketTime is how long the path takes for one reply, or 0. The planner may set it.
	PacketTime time.Duration
	// Notes is for the planner.
	Notes any

	reply rtt.Estimator // of replies that needed the origin
	// firstTry leaves out repeated Interests, and so those that a producer was not ready for.
	firstTry       rtt.Estimator
	margin         time.Duration // the least by which its timeout exceeds its mean, up to MinTimeout in all
	watch          reliable.Watch
	heard          time.Duration
	newestAnswered time.Duration // the latest sending time among the answered Interests
	relayedAt      time.Duration // when it last fetched from an origin as a relay

	// silences counts the trials since the last reply. The present one may repeat trialsLeft more Interests,
	// and ends at nextTrial. nextRepeat is the first free time for repeating one that is known to be lost.
	silences, trialsLeft  int
	nextTrial, nextRepeat time.Duration

	// These are for an origin.
	detour    *Path // the neighbour that last reached it
	nextProbe time.Duration
	// failedAt is when it last failed where another way worked, or had no route. It is 0 once it answers.
	failedAt time.Duration
	search
}

// Path returns the record of a face.
func (m *Machine) Path(face *fw.Face) *Path {
	recent := &m.recentPaths[int(face.ID())%len(m.recentPaths)]
	if *recent != nil && (*recent).Face == face {
		return *recent
	}
	known := m.paths[face]
	if known == nil {
		if len(m.paths)%1024 == 1023 {
			maps.DeleteFunc(m.paths, func(face *fw.Face, _ *Path) bool { return face.Removed() || len(m.paths) >= maxPaths })
		}
		known = &Path{Face: face, margin: shortMargin, search: search{nextRelay: int(face.ID())}}
		if m.Prefetches {
			known.margin = MinTimeout
		}
		m.paths[face] = known
	}
	*recent = known
	return known
}

// Reachable reports whether an upstream gives signs of life.
func (m *Machine) Reachable(u *Path) bool {
	peer := m.View.PeerOn(u.Face)
	if peer == nil {
		return !u.Silent && !u.Face.Removed()
	}
	_, silent := peer.Silent()
	return peer.Alive() && !silent
}

func (u *Path) noteFailure() { u.Failures += (1 - u.Failures) / 8 }

func (u *Path) noteAnswer(out *fw.OutRecord, now time.Duration) {
	u.Failures -= u.Failures / 8
	u.heard = now
	u.Silent = false
	u.silences = 0
	u.nextTrial = 0
	u.roundEnds = 0
	// The reply to a repeated Interest may be for its first copy, which has overtaken nothing.
	if !out.Resent {
		u.newestAnswered = max(u.newestAnswered, out.SentAt)
	}
}

func (u *Path) noteRTT(sample, now time.Duration) {
	if now-u.MeasuredAt > StaleAfter {
		u.RTT.Samples = min(u.RTT.Samples, UsableAfter-1)
	}
	u.RTT.Add(sample)
	u.MeasuredAt = now
}

// need returns how long the upstream is seen to need for a reply, at worst.
func (u *Path) need() time.Duration {
	least := min(u.reply.Mean+u.margin, MinTimeout)
	return max(u.reply.Timeout(FirstTimeout, least), u.RTT.Timeout(0, 0))
}

func (u *Path) timeout() time.Duration { return min(u.need(), MaxTimeout) }

// lossWait is how long to wait for an Interest that later ones have overtaken.
func (u *Path) lossWait() time.Duration {
	if u.reply.Samples < UsableAfter {
		return u.timeout()
	}
	return min(u.reply.Timeout(0, 2*u.reply.Mean+minLossWait), u.timeout())
}

// busyUntil returns until when the upstream's latest reply suggests that more are queued behind it.
func (u *Path) busyUntil() time.Duration { return u.heard + u.timeout()/2 }
