package emulator

import (
	"math/rand/v2"
	"time"
)

// maxHeld bounds the packets that one direction holds, at the bottleneck and under way together.
// That is a second and a half of full packets at 1 Gbit/s.
const maxHeld = 1 << 17

// LateAfter is the delay, beyond that of the path, from which a packet counts as late.
const LateAfter = 2 * time.Millisecond

// Counters count the IP packets of one direction. A packet that was sent and is in none of the other
// counts is still under way.
type Counters struct {
	Sent           int64 `json:"sent"`
	Delivered      int64 `json:"delivered"`
	DeliveredBytes int64 `json:"delivered_bytes"`
	// Late counts the delivered packets that were held up by a stall, or because the machine was too
	// busy to run the emulator in time.
	Late int64 `json:"late"`
	// Lost counts random losses, and Overflowed the packets that found the queue full.
	Lost       int64 `json:"lost"`
	Overflowed int64 `json:"overflowed"`
	// Blocked counts the packets dropped by Cut and DropLargerThan.
	Blocked int64 `json:"blocked"`
}

type state int

const (
	running state = iota
	stalled
	cut
)

type packet struct {
	bytes   []byte
	arrival time.Duration
}

// queue is one direction of a link: random loss, then a drop-tail bottleneck, then the delay. It has
// no clock and does no I/O. Times count from any fixed moment, and packets keep their order.
type queue struct {
	path     Path
	largest  int // 0 allows any size
	state    state
	random   *rand.Rand
	counters Counters

	// idleAt is when the bottleneck will have sent all that it has accepted.
	idleAt time.Duration
	held   []packet
	// spare has the buffers of delivered packets, so it is no longer than held has been.
	spare [][]byte
}

func newQueue(path Path, seed, direction uint64) *queue {
	return &queue{path: path, random: rand.New(rand.NewPCG(seed, direction))}
}

// send copies a packet into the queue, or drops it.
func (q *queue) send(now time.Duration, bytes []byte) {
	q.counters.Sent++
	lost := q.random.Float64() < q.path.Loss
	start := max(now, q.idleAt)
	switch {
	case q.state == cut || q.largest > 0 && len(bytes) > q.largest:
		q.counters.Blocked++
	case lost:
		q.counters.Lost++
	case start-now > q.path.longestWait() || len(q.held) == maxHeld:
		q.counters.Overflowed++
	default:
		q.idleAt = start + q.timeToSend(len(bytes))
		q.held = append(q.held, packet{bytes: q.copyOf(bytes), arrival: q.idleAt + q.path.RTT/2})
	}
}

func (q *queue) timeToSend(size int) time.Duration {
	bitsPerNanosecond := q.path.Mbps / 1000
	return time.Duration(float64(8*size) / bitsPerNanosecond)
}

func (q *queue) copyOf(bytes []byte) []byte {
	var buffer []byte
	if last := len(q.spare) - 1; last >= 0 {
		buffer = q.spare[last]
		q.spare = q.spare[:last]
	}
	return append(buffer[:0], bytes...)
}

// nextArrival returns when receive will next have a packet, if it is going to.
func (q *queue) nextArrival() (at time.Duration, ok bool) {
	if len(q.held) == 0 || q.state == stalled {
		return 0, false
	}
	return q.held[0].arrival, true
}

// receive removes the first packet if it has arrived, and otherwise returns nil. The bytes are valid
// until the next send.
func (q *queue) receive(now time.Duration) []byte {
	at, ok := q.nextArrival()
	if !ok || at > now {
		return nil
	}
	bytes := q.held[0].bytes
	q.held = q.held[1:]
	q.spare = append(q.spare, bytes)
	q.counters.Delivered++
	q.counters.DeliveredBytes += int64(len(bytes))
	if now-at > LateAfter {
		q.counters.Late++
	}
	return bytes
}

func (q *queue) setState(next state) {
	q.state = next
	if next == cut {
		q.counters.Blocked += int64(len(q.held))
		q.held = nil
		q.idleAt = 0
	}
}
