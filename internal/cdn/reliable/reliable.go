// Package reliable decides what the CDN's strategies do about a late reply on a link that mends its own
// losses (fw.Face.Reliable). There a reply is late because the far node has queued it or the link has
// stalled, and asking again would only fetch a second copy. So the strategy looks for a dead upstream.
package reliable

import (
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/support/rtt"
	"github.com/icdn-go/icdn/partition"
)

const (
	// patience is allowed beyond what an upstream is seen to need. After that the far node's queue may
	// have overflowed, or its own upstream may have lost the Interest.
	patience = 1500 * time.Millisecond
	// A neighbour is polled once a reply has taken pollAfter, and nothing has arrived for half the wait.
	pollAfter    = 150 * time.Millisecond
	leastRecheck = 20 * time.Millisecond
	// longestRTT is the most that a link is taken to need. A slower reply was held by its producer.
	longestRTT = 600 * time.Millisecond
)

// Verdict says what has become of an unanswered Interest.
type Verdict int

// The verdicts.
const (
	Coming  Verdict = iota // there is no reason to doubt the reply
	Dropped                // the link has given up on packets since the sending
	Silent                 // the upstream gives no sign of life
	Overdue                // the upstream lives, but the reply has taken far too long
)

// Watch follows the signs of life on one face. The zero value is ready.
type Watch struct {
	// arrivals is the face's count of Data at the last look, and arrivedAt is when it was seen to grow.
	arrivals  uint64
	arrivedAt time.Duration
	leastRTT  time.Duration
	// answeredAt is the time of the latest reply to the strategy, which leaves out heartbeats.
	answeredAt time.Duration
}

// NoteRTT takes a reply from the face.
func (w *Watch) NoteRTT(out *fw.OutRecord, now time.Duration) {
	w.arrivals = out.Face.Counters.InData
	w.arrivedAt = now
	w.answeredAt = now
	sample := min(now-out.SentAt, longestRTT)
	if !out.Resent && (w.leastRTT == 0 || sample < w.leastRTT) {
		w.leastRTT = sample
	}
}

// Judge examines an Interest that has waited for the face since a time, and polls the neighbour if that
// is called for. need is the longest that the upstream is seen to take. Call it again after Watch.Wait.
func (w *Watch) Judge(view *partition.View, out *fw.OutRecord, now, since, need time.Duration) Verdict {
	face := out.Face
	if face.Counters.InData != w.arrivals {
		w.arrivals = face.Counters.InData
		w.arrivedAt = now
	}
	waited, quiet := now-since, now-max(since, w.arrivedAt)
	peer := view.PeerOn(face)
	var silent bool
	if peer == nil {
		// It has no heartbeats, so its Data is the only sign of life.
		silent = face.Removed() || now >= w.silentAt(since, need)
	} else {
		if waited >= pollAfter && quiet >= waited/2 {
			view.Poll(face)
		}
		_, silent = peer.Silent()
		silent = silent || !peer.Alive()
	}
	switch {
	case silent:
		return Silent
	case face.LossAt > out.SentAt:
		return Dropped
	case !Awaited(out, now, need):
		return Overdue
	default:
		return Coming
	}
}

// silentAt returns when an upstream without heartbeats counts as silent, if nothing more arrives.
func (w *Watch) silentAt(since, need time.Duration) time.Duration {
	return max(since, w.arrivedAt) + max(need, w.Stall())
}

// UnansweredAt returns when an upstream will have answered no Interest for too long, whatever its heartbeats.
func (w *Watch) UnansweredAt(since, need time.Duration) time.Duration {
	return max(since, w.answeredAt) + max(need, w.Stall())
}

// Stall returns how long the link may hold everything back while it mends a loss.
func (w *Watch) Stall() time.Duration { return rtt.Stalled(w.leastRTT) }

// Wait returns how soon to call Judge with the same arguments.
func (w *Watch) Wait(now, since, need time.Duration) time.Duration {
	wait := Recheck(now - since)
	for _, at := range []time.Duration{w.UnansweredAt(since, need), w.silentAt(since, need)} {
		if at > now {
			wait = min(wait, at-now)
		}
	}
	return wait
}

// Awaited reports whether an Interest went out on a reliable link, and must not be sent on it again yet.
func Awaited(out *fw.OutRecord, now, need time.Duration) bool {
	face := out.Face
	return face.Reliable && !face.Removed() && !out.Nacked && face.LossAt <= out.SentAt && now < min(OverdueAt(out.SentAt, need), out.Expiry)
}

// OverdueAt returns when a reply has taken far too long.
func OverdueAt(sentAt, need time.Duration) time.Duration { return sentAt + need + patience }

// Recheck returns how soon to look again at an Interest that has waited for a time.
func Recheck(waited time.Duration) time.Duration { return leastRecheck + waited/8 }
