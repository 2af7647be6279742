// Package window decides how much may be on its way across one path, and how fast it may be sent.
// It does no I/O and has no clock: times are durations since any fixed start. Nothing here is safe
// for concurrent use.
//
// There are three layers, and each user takes the highest that fits:
//
//	Window   measures the path and gives the limit and the pace
//	Flight   adds the list of unanswered requests, and says which of them are lost
//	Fetcher  adds numbered jobs that take turns, and asks again for what was lost
//
// A Window is sized from the path's delivery rate and least round-trip time (RTT), whose product is
// what the path holds without a queue. A stray loss does not shrink it. On a path that drops what it
// cannot carry, it goes through these phases, after BBR (Cardwell and others, ACM Queue 14(5), 2016):
//
//	starting   the rate doubles each round trip, until it stops growing
//	draining   below the rate, until the queue that the last phase built is gone
//	cruising   at the rate, for a few round trips
//	probing    a quarter above the rate, to see whether the path has more; then draining
//	emptying   almost nothing is sent, to measure an RTT that seems to have grown; then starting
//
// A lossless path is a link that paces itself and queues the rest. There the window has no phases and
// no pace: it keeps a short queue at the link, which congestion marks make shorter.
package window

import (
	"math"
	"time"
)

// Config describes a window's user. Sizes are in bytes.
type Config struct {
	// Least, First and Most are the smallest limit, the one before anything is known, and the largest.
	Least, First, Most int
	// Burst is how much unused sending time may be made up for at once. It must cover the lateness of
	// the user's timer.
	Burst time.Duration
}

// Never is the time of something that no timer will bring about.
const Never = time.Duration(math.MaxInt64)

const (
	// rttSlack is added to the least RTT, for timers, batches and delayed acknowledgements.
	rttSlack = 4 * time.Millisecond
	// A lossless link's queue is kept within these, so that neither Interests expire in it nor does it overflow.
	losslessQueueTime  = 300 * time.Millisecond
	losslessQueueBytes = 6 << 20
	// Marks cut that queue to this share at most, which still covers the stall of a TCP that has overshot in its start.
	leastQueueShare = 0.65
)

// Window is what is known of one path. It belongs to the path and outlives downloads.
type Window struct {
	// Lossless says that the path queues what it cannot carry yet, and mends its own losses. It may
	// be changed at any time.
	Lossless bool

	config Config
	path   estimate
	phases

	inFlight int
	// limit follows its target upwards only as fast as replies arrive.
	limit int
	// due is when the pace allows the next request.
	due time.Duration
	// queueShare is the part of the longest allowed queue that a lossless link is given.
	queueShare float64
	linkRate   float64
}

// New returns the window of a path that is not known yet.
func New(config Config) *Window {
	return &Window{config: config, limit: config.First, queueShare: 1}
}

// SetFirst replaces Config.First, for a user that has other evidence of what the path holds. It has no
// effect once the window has filled the path itself.
func (w *Window) SetFirst(bytes int) {
	w.config.First = bytes
	if !w.path.filled {
		w.limit = min(max(w.limit, bytes), w.target())
	}
}

// SetLinkRate tells the window of a lossless link what that has been seen to carry for anyone, in bytes
// a second. The window then need not find that out by itself.
func (w *Window) SetLinkRate(rate float64) {
	w.linkRate = rate
	if w.Lossless {
		w.limit = max(w.limit, w.queueAt(rate))
	}
}

// queueAt returns the queue that a lossless link of a given rate is to have.
func (w *Window) queueAt(rate float64) int {
	longest := max(6*(w.path.leastRTT+w.path.held), losslessQueueTime)
	return int(w.queueShare * min(rate*longest.Seconds(), losslessQueueBytes))
}

// InFlight returns the bytes that have been asked for and neither delivered nor given up.
func (w *Window) InFlight() int { return w.inFlight }

// Limit returns how many bytes may be in flight.
func (w *Window) Limit() int { return w.limit }

// Rate returns the bytes a second that the path is known to carry, or 0.
func (w *Window) Rate() float64 { return w.path.rate }

// LeastRTT returns the path's round-trip time without queues, or 0 before the first reply.
func (w *Window) LeastRTT() time.Duration { return w.path.leastRTT }

// Held returns the recent mean of Reply.Held.
func (w *Window) Held() time.Duration { return w.path.held }

// Due returns the time from which the next request may be sent, or Never while the window is full.
func (w *Window) Due() time.Duration {
	if w.inFlight >= w.limit {
		return Never
	}
	return w.due
}

// Send records a request that is expected to move size bytes. It may be called before Due, for a
// request that cannot wait. Exactly one of Delivered, Lost and Cancel must follow, with the ticket.
func (w *Window) Send(now time.Duration, size int) Ticket {
	ticket := w.path.stamp(now, size, w.inFlight == 0)
	w.inFlight += size
	if pace := w.pace(); pace > 0 {
		// Requests that could not wait put off the next one by at most a round trip.
		from := min(max(w.due, now-w.config.Burst), now+w.path.leastRTT)
		w.due = from + time.Duration(float64(size)/pace*float64(time.Second))
	}
	return ticket
}

// Idle says that the user has nothing to send although it may. The replies to what is in flight then
// understate the path, and do not lower its rate.
func (w *Window) Idle() { w.path.noteIdle(w.inFlight) }

// Reply describes what came for a request.
type Reply struct {
	// Size is the number of bytes moved. Zero means as many as Send expected.
	Size int
	// Marked is true if it had a congestion mark.
	Marked bool
	// Untimed is true if its RTT says nothing of the path, as when the request was sent more than once.
	Untimed bool
	// Held is how long the far end needed to get the reply from elsewhere. That time is no part of the
	// path's RTT, but the window grows to cover it.
	Held time.Duration
}

// Delivered ends a request that was answered.
func (w *Window) Delivered(now time.Duration, ticket Ticket, reply Reply) {
	w.inFlight -= ticket.size
	if reply.Size == 0 {
		reply.Size = ticket.size
	}
	ended, endedOne := w.path.add(now, ticket, reply)
	if endedOne {
		w.endRound(now, ended)
	}
	if !w.Lossless {
		w.advance(now)
	}
	growth := reply.Size
	if w.Lossless {
		growth *= 2
	}
	w.limit = min(w.limit+growth, w.target())
}

// Lost ends a request that the path has dropped.
func (w *Window) Lost(ticket Ticket) {
	w.inFlight -= ticket.size
	w.path.current.lost += ticket.size
	// A lossless link loses only what has waited too long in its queue, so the first limit was too much.
	w.path.filled = w.path.filled || w.Lossless
}

// Cancel ends a request whose fate says nothing of the path.
func (w *Window) Cancel(ticket Ticket) { w.inFlight -= ticket.size }

// bytesIn returns what the path delivers in a time.
func (w *Window) bytesIn(duration time.Duration) int {
	return int(min(w.path.rate*duration.Seconds(), float64(w.config.Most)))
}

// target returns the limit that the present knowledge calls for.
func (w *Window) target() int {
	rtt := w.path.leastRTT + w.path.held
	var target int
	switch {
	case w.Lossless:
		target = w.bytesIn(rtt) + w.queueAt(max(w.path.rate, w.linkRate))
	case w.phase == emptying:
		return w.config.Least
	default:
		// The extra packets let a small flow gain on a large one when both wait in one queue.
		target = w.bytesIn(2*(rtt+rttSlack)) + w.config.Least
	}
	if !w.path.filled {
		target = max(target, w.config.First)
	}
	return min(max(target, w.config.Least), w.config.Most)
}

// pace returns the bytes a second at which to send, or 0 for no bound.
func (w *Window) pace() float64 {
	if w.Lossless || w.path.rate == 0 {
		return 0
	}
	rate := w.path.rate
	if !w.path.filled {
		// A path that has only carried a trickle is not known to be slow.
		rate = max(rate, float64(w.config.First)/(w.path.leastRTT+time.Microsecond).Seconds())
	}
	// The least window always goes out within a few round trips, or a stall could pin the rate near zero.
	leastPace := float64(w.config.Least) / (4 * (w.path.leastRTT + rttSlack)).Seconds()
	return max(rate*w.phase.gain(), leastPace)
}
