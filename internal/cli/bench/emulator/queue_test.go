package emulator

import (
	"slices"
	"testing"
	"time"
)

const ms = time.Millisecond

// slowPath takes a millisecond to send 1,000 bytes.
var slowPath = Path{RTT: 20 * ms, Mbps: 8, Queue: 3 * ms}

// sendNumbered sends packets of 1,000 bytes that start with their number. They share one buffer.
func sendNumbered(q *queue, now time.Duration, numbers ...byte) {
	bytes := make([]byte, 1000)
	for _, number := range numbers {
		bytes[0] = number
		q.send(now, bytes)
	}
}

func wantReceived(t *testing.T, q *queue, now time.Duration, want ...byte) {
	t.Helper()
	var got []byte
	for bytes := q.receive(now); bytes != nil; bytes = q.receive(now) {
		got = append(got, bytes[0])
	}
	if !slices.Equal(got, want) {
		t.Errorf("at %v: received %v, want %v", now, got, want)
	}
}

func TestABurstIsSpacedAndItsTailDropped(t *testing.T) {
	q := newQueue(slowPath, 1, 0)
	sendNumbered(q, 0, 1, 2, 3, 4, 5, 6)
	wantReceived(t, q, 11*ms-1)
	wantReceived(t, q, 11*ms, 1)
	wantReceived(t, q, 13*ms, 2, 3)
	wantReceived(t, q, time.Second, 4)
	want := Counters{Sent: 6, Delivered: 4, DeliveredBytes: 4000, Late: 1, Overflowed: 2}
	if q.counters != want {
		t.Errorf("counted %+v, want %+v", q.counters, want)
	}

	// An idle bottleneck saves up no credit.
	sendNumbered(q, time.Second, 7, 8)
	wantReceived(t, q, time.Second+11*ms, 7)
}

func TestLossFollowsTheSeed(t *testing.T) {
	const packets = 20_000
	losses := func(seed, direction uint64) (lost []int) {
		q := newQueue(Path{Mbps: 8, Loss: 0.05}, seed, direction)
		for i := range packets {
			now := time.Duration(i) * ms
			sendNumbered(q, now, 0)
			if q.receive(now+ms) == nil {
				lost = append(lost, i)
			}
		}
		return lost
	}
	lost := losses(1, 0)
	if len(lost) < 900 || len(lost) > 1100 {
		t.Errorf("lost %d of %d packets, want about 5%%", len(lost), packets)
	}
	if !slices.Equal(lost, losses(1, 0)) {
		t.Error("the same seed lost other packets")
	}
	if slices.Equal(lost, losses(2, 0)) || slices.Equal(lost, losses(1, 1)) {
		t.Error("another seed or direction lost the same packets")
	}
}

func TestAStallKeepsPacketsAndACutDropsThem(t *testing.T) {
	q := newQueue(slowPath, 1, 0)
	sendNumbered(q, 0, 1)
	q.setState(stalled)
	sendNumbered(q, 50*ms, 2)
	wantReceived(t, q, 100*ms)
	q.setState(running)
	wantReceived(t, q, 100*ms, 1, 2)

	sendNumbered(q, 200*ms, 3)
	q.setState(cut)
	sendNumbered(q, 201*ms, 4)
	q.setState(running)
	sendNumbered(q, 202*ms, 5)
	wantReceived(t, q, 300*ms, 5)
	if q.counters.Blocked != 2 {
		t.Errorf("counted %d blocked packets, want 2", q.counters.Blocked)
	}
}

func TestAStallHoldsABoundedNumberOfPackets(t *testing.T) {
	q := newQueue(slowPath, 1, 0)
	q.setState(stalled)
	for i := range maxHeld + 5 {
		q.send(time.Duration(i)*ms, []byte{0})
	}
	if len(q.held) != maxHeld || q.counters.Overflowed != 5 {
		t.Errorf("holds %d packets and dropped %d, want %d and 5", len(q.held), q.counters.Overflowed, maxHeld)
	}
}
