package window

import (
	"time"

	"github.com/icdn-go/icdn/internal/support/ring"
	"github.com/icdn-go/icdn/internal/support/rtt"
)

// Timeouts say when a request counts as lost.
type Timeouts struct {
	// First is the timeout before any RTT is known. Later ones lie between Least and Most, unless the
	// RTT itself is longer.
	First, Least, Most time.Duration
	// InOrder says that replies come in the order of the requests. One that has been overtaken is then
	// lost after little more than an RTT, and otherwise only after a whole timeout.
	InOrder bool
}

// Flight is a window with its unanswered requests, each of which carries a T for the user.
//
// A request is lost only if a later one has been answered. While nothing at all is answered, only the
// oldest is given up, once in each timeout. So a path that stalls is not sent everything twice.
type Flight[T any] struct {
	*Window
	timeouts Timeouts
	rtt      rtt.Estimator
	lastRTT  time.Duration

	// requests has consecutive IDs from oldest on. The first one is always open.
	requests ring.Queue[request[T]]
	oldest   uint64
	// The requests below overtaken were sent before one that has been answered. Those below
	// perhapsOvertaken were too, unless that answer was to an earlier copy.
	overtaken, perhapsOvertaken uint64
	// quietSince is the time of the latest answer or timeout, and silences counts timeouts in a row.
	quietSince time.Duration
	silences   int
}

type request[T any] struct {
	value  T
	ticket Ticket
	open   bool
}

// NewFlight returns an empty flight, whose requests get consecutive IDs from firstID on.
func NewFlight[T any](config Config, timeouts Timeouts, firstID uint64) *Flight[T] {
	return &Flight[T]{Window: New(config), timeouts: timeouts, oldest: firstID}
}

// SetTimeouts replaces the flight's timeouts, for a path that has turned out to be of another kind.
func (f *Flight[T]) SetTimeouts(timeouts Timeouts) { f.timeouts = timeouts }

// RTT returns the smoothed round-trip time, queues included, or 0 before the first reply.
func (f *Flight[T]) RTT() time.Duration { return f.rtt.Mean }

// NextID returns the ID that Send will give.
func (f *Flight[T]) NextID() uint64 { return f.oldest + uint64(f.requests.Len()) }

// Send records a request, as Window.Send does, and returns its ID.
func (f *Flight[T]) Send(now time.Duration, size int, value T) uint64 {
	id := f.NextID()
	if f.requests.Len() == 0 {
		f.quietSince = now
	}
	f.requests.Push(request[T]{value: value, ticket: f.Window.Send(now, size), open: true})
	return id
}

// take removes an open request.
func (f *Flight[T]) take(id uint64) (r request[T], ok bool) {
	if id < f.oldest || id >= f.NextID() {
		return r, false
	}
	place := f.requests.At(int(id - f.oldest))
	r = *place
	*place = request[T]{}
	for f.requests.Len() > 0 && !f.requests.At(0).open {
		f.requests.Pop()
		f.oldest++
	}
	return r, r.open
}

// Delivered ends a request that was answered. It returns false if no open request has the ID.
func (f *Flight[T]) Delivered(now time.Duration, id uint64, reply Reply) (value T, ok bool) {
	r, ok := f.take(id)
	if !ok {
		return value, false
	}
	f.Window.Delivered(now, r.ticket, reply)
	f.noteAnswer(now, id)
	if !reply.Untimed {
		f.lastRTT = now - r.ticket.sentAt
		f.rtt.Add(f.lastRTT)
		f.overtaken = max(f.overtaken, id)
	}
	return r.value, true
}

// Cancel ends a request whose fate says nothing of the path. It returns false if no open request has the ID.
func (f *Flight[T]) Cancel(id uint64) (value T, ok bool) {
	r, ok := f.take(id)
	if ok {
		f.Window.Cancel(r.ticket)
	}
	return r.value, ok
}

// Bypassed ends a request that was answered without crossing the path, as by a cache on this host.
// That is no sample, but it does end a silence.
func (f *Flight[T]) Bypassed(now time.Duration, id uint64) {
	if _, ok := f.Cancel(id); ok {
		f.noteAnswer(now, id)
	}
}

func (f *Flight[T]) noteAnswer(now time.Duration, id uint64) {
	f.quietSince = now
	f.silences = 0
	f.perhapsOvertaken = max(f.perhapsOvertaken, id)
}

// CancelOldest is Cancel for the request that was sent first.
func (f *Flight[T]) CancelOldest() (value T, ok bool) { return f.Cancel(f.oldest) }

// timeout returns how long to wait, doubled for each timeout in a row.
func (f *Flight[T]) timeout() time.Duration {
	// The variation of a steady path tends to zero, so half an RTT is allowed in any case.
	least := max(f.timeouts.Least, f.rtt.Mean*3/2)
	plain := f.rtt.Timeout(f.timeouts.First, least)
	return min(plain<<min(f.silences, 8), max(f.timeouts.Most, least))
}

// Deadline returns when TakeLost will next have something to return, or Never.
func (f *Flight[T]) Deadline() time.Duration {
	if f.requests.Len() == 0 {
		return Never
	}
	sentAt := f.requests.At(0).ticket.sentAt
	switch {
	case f.oldest >= f.overtaken:
		return max(sentAt, f.quietSince) + f.timeout()
	case f.timeouts.InOrder:
		return sentAt + max(f.rtt.Mean, f.lastRTT) + f.LeastRTT()/4 + time.Millisecond
	default:
		return sentAt + f.timeout()
	}
}

// TakeLost ends and returns a request that is lost by now. Call it until it returns false. If probe is
// true, the path has been silent, and the request should be sent again even if the window is full.
func (f *Flight[T]) TakeLost(now time.Duration) (value T, probe, ok bool) {
	if now < f.Deadline() {
		return value, false, false
	}
	if f.oldest < f.perhapsOvertaken && f.oldest >= f.overtaken {
		// If that answer had been to the earlier copy, the others would have followed it by now.
		f.overtaken = f.perhapsOvertaken
	}
	probe = f.oldest >= f.overtaken
	r, _ := f.take(f.oldest)
	if probe {
		f.Window.Cancel(r.ticket)
		f.quietSince = now
		f.silences++
	} else {
		f.Lost(r.ticket)
	}
	return r.value, probe, true
}
