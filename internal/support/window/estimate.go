package window

import (
	"slices"
	"time"
)

// rememberedRounds is how many busy round trips a rate is remembered for. It spans one cycle of phases.
const rememberedRounds = 10

// Ticket is a request's record, which the window's user keeps until the request ends.
type Ticket struct {
	size   int
	sentAt time.Duration
	// before is the state of deliveries at the sending, from which the reply's rate is reckoned.
	before progress
	// idle is true if the user, not the path, held the rate back at the time.
	idle bool
	// alone is true if nothing else was in flight at the time.
	alone bool
}

// SentAt returns when the request was sent.
func (t Ticket) SentAt() time.Duration { return t.sentAt }

// progress describes the latest delivery.
type progress struct {
	bytes  int64 // in all, up to and with this one
	at     time.Duration
	sentAt time.Duration
}

// round sums up one round trip: it ends with the first reply to a request that was sent during it.
type round struct {
	rate            float64       // the highest sample
	leastRTT        time.Duration // 0 without a timed reply
	delivered, lost int
	marked          bool
	// busy is true if the path, not the user, set the rate.
	busy bool
	// sawEmpty is true if a timed reply cannot have waited behind this window's other requests.
	sawEmpty bool
}

// estimate measures a path's delivery rate and least RTT.
type estimate struct {
	// rate is the highest of the latest busy rounds, in bytes a second.
	rate     float64
	leastRTT time.Duration
	// recentRTT is the least RTT of the last round.
	recentRTT time.Duration
	// held is the moving average of Reply.Held.
	held time.Duration
	// filled is true once the path has been seen to hold the rate back.
	filled bool

	latest progress
	// Requests count as idle until latest.bytes passes idleUntil.
	idleUntil int64
	current   round
	// The current round ends with a request that was sent after roundFrom bytes had been delivered.
	roundFrom int64
	rates     [rememberedRounds]float64
	newest    int // the index in rates of the current round
}

// stamp makes a request's ticket. After a pause, the time without traffic does not count.
func (e *estimate) stamp(now time.Duration, size int, afterPause bool) Ticket {
	if afterPause {
		e.latest.at = now
		e.latest.sentAt = now
	}
	return Ticket{size: size, sentAt: now, before: e.latest, idle: e.latest.bytes < e.idleUntil, alone: afterPause}
}

func (e *estimate) noteIdle(inFlight int) { e.idleUntil = e.latest.bytes + int64(inFlight) + 1 }

// add takes a reply, and returns the round that it ends, if any.
func (e *estimate) add(now time.Duration, ticket Ticket, reply Reply) (ended round, endedOne bool) {
	e.latest = progress{bytes: e.latest.bytes + int64(reply.Size), at: now, sentAt: max(e.latest.sentAt, ticket.sentAt)}
	e.current.delivered += reply.Size
	e.current.marked = e.current.marked || reply.Marked
	if !reply.Untimed {
		e.addRTT(max(now-ticket.sentAt-reply.Held, time.Microsecond))
		e.held += (reply.Held - e.held) / 8
		e.current.sawEmpty = e.current.sawEmpty || ticket.alone
		e.addRate(now, ticket)
	}
	if ticket.before.bytes < e.roundFrom {
		return round{}, false
	}
	ended = e.current
	e.current = round{}
	e.recentRTT = ended.leastRTT
	e.roundFrom = e.latest.bytes
	if ended.busy {
		e.newest = (e.newest + 1) % rememberedRounds
		e.rates[e.newest] = 0
		e.rate = slices.Max(e.rates[:])
	}
	return ended, true
}

func (e *estimate) addRTT(sample time.Duration) {
	if e.current.leastRTT == 0 || sample < e.current.leastRTT {
		e.current.leastRTT = sample
	}
	if e.leastRTT == 0 || sample < e.leastRTT {
		e.leastRTT = sample
	}
}

// addRate divides what was delivered while the request was out by the longer of the times that it took
// to ask for it and to get it. Replies that arrive in a bunch then do not overstate the path.
func (e *estimate) addRate(now time.Duration, ticket Ticket) {
	elapsed := max(now-ticket.before.at, ticket.sentAt-ticket.before.sentAt, time.Microsecond)
	sample := float64(e.latest.bytes-ticket.before.bytes) / elapsed.Seconds()
	e.current.rate = max(e.current.rate, sample)
	e.current.busy = e.current.busy || !ticket.idle
	e.rates[e.newest] = max(e.rates[e.newest], sample)
	e.rate = max(e.rate, sample)
}

// lowerRate forgets every rate above a ceiling.
func (e *estimate) lowerRate(ceiling float64) {
	for i := range e.rates {
		e.rates[i] = min(e.rates[i], ceiling)
	}
	e.rate = min(e.rate, ceiling)
}

// queued reports whether every reply of the last round had waited in a queue.
func (e *estimate) queued() bool { return e.recentRTT > e.leastRTT+e.leastRTT/8+rttSlack }
