package link_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

const ms = time.Millisecond

// end is one end of a link in virtual time. Without reliable it is a forwarder that ignores the headers.
type end struct {
	encoder     link.Encoder
	reliable    *link.Reliable
	reassembler link.Reassembler
	out         link.Batch
	busyUntil   time.Duration
	arriving    []datagram
	got         map[string]int
	gotAt       map[string]time.Duration
}

type datagram struct {
	at   time.Duration
	wire []byte
}

// wire joins two ends by 50 Mbit/s with a queue of 30 ms.
type wire struct {
	*testing.T
	now, rtt time.Duration
	loss     float64
	random   *rand.Rand
	a, b     *end
}

func newWire(t *testing.T, rtt time.Duration, loss float64, mtu int) *wire {
	w := &wire{T: t, now: ms, rtt: rtt, loss: loss, random: rand.New(rand.NewPCG(1, 1))}
	for i, place := range []**end{&w.a, &w.b} {
		e := &end{encoder: link.Encoder{MTU: mtu}, got: map[string]int{}, gotAt: map[string]time.Duration{}}
		e.reliable = link.NewReliable(&e.encoder, uint64(i)<<40)
		e.reassembler.Reliable = true
		*place = e
	}
	return w
}

func (w *wire) send(from *end, name string, size int) {
	frame := &ndn.Frame{Payload: dataNamed(name, size), Tag: uint64(size % 2)}
	if from.reliable == nil {
		from.encoder.Encode(&from.out, frame)
	} else {
		from.reliable.Send(&from.out, link.FlowOf(frame.Payload), frame, w.now)
	}
}

func (w *wire) run(duration time.Duration) {
	for until := w.now + duration; w.now < until; w.now += ms {
		w.step(w.a, w.b)
		w.step(w.b, w.a)
	}
}

func (w *wire) step(e, other *end) {
	for len(e.arriving) > 0 && e.arriving[0].at <= w.now {
		w.receive(e, e.arriving[0].wire)
		e.arriving = e.arriving[1:]
	}
	if e.reliable != nil {
		e.reliable.Transmit(&e.out, w.now)
	}
	for i := range e.out.Ends {
		frame := e.out.Frame(i)
		if len(frame) > e.encoder.MTU {
			w.Fatalf("a datagram has %d bytes", len(frame))
		}
		if w.random.Float64() >= w.loss && e.busyUntil < w.now+30*ms {
			e.busyUntil = max(e.busyUntil, w.now) + time.Duration(len(frame))*160
			other.arriving = append(other.arriving, datagram{e.busyUntil + w.rtt/2, bytes.Clone(frame)})
		}
	}
	e.out.Reset()
}

func (w *wire) receive(e *end, wire []byte) {
	var frame ndn.Frame
	if err := frame.Decode(wire); err != nil {
		w.Fatalf("%x: %v", wire, err)
	}
	if e.reliable != nil && !e.reliable.Receive(wire, w.now) {
		return
	}
	complete := frame.FragCount <= 1
	if !complete {
		complete, _ = e.reassembler.Add(&frame, w.now)
	}
	var data ndn.Data
	if complete && data.Decode(frame.Payload) == nil {
		e.got[data.Name.String()]++
		e.gotAt[data.Name.String()] = w.now
	}
}

func (w *wire) sendFile(count, size int) {
	for i := range count {
		w.send(w.a, fmt.Sprint("/file/", i), size)
	}
}

func (w *wire) expectFile(count int) (finished time.Duration) {
	w.Helper()
	for i := range count {
		name := fmt.Sprint("/file/", i)
		if w.b.got[name] != 1 {
			w.Fatalf("packet %d arrived %d times", i, w.b.got[name])
		}
		finished = max(finished, w.b.gotAt[name])
	}
	return finished
}

func TestALossyLinkDeliversEachPacketOnceAndFast(t *testing.T) {
	for _, loss := range []float64{0, 0.02, 0.05} {
		w := newWire(t, 100*ms, loss, 1232)
		w.a.reliable.Activate()
		w.sendFile(1000, 8000)
		w.run(5 * time.Second)
		finished, counts := w.expectFile(1000), w.a.reliable.Counts()
		resent := float64(counts.Resent) / float64(counts.Sent)
		// The bytes alone take 1.35 s. The start overshoots the short queue by a round trip or two of frames.
		if finished > 2500*ms || resent > 0.15+2*loss || counts.Abandoned > 0 {
			t.Errorf("at a loss of %v it took %v, with %+v", loss, finished, counts)
		}
	}
}

func TestEverySizeFitsTheMTU(t *testing.T) {
	for _, mtu := range []int{link.MinMTU, 1232, ndn.MaxPacketSize} {
		w := newWire(t, 2*ms, 0, mtu)
		w.a.reliable.Activate()
		for i := range 200 {
			w.send(w.a, fmt.Sprint("/file/", i), min(mtu-200+i, 8730))
			w.a.reliable.Queue.MarkFirst(link.FlowOf(dataNamed("/file/0", 0)))
			w.run(3 * ms)
		}
		w.run(2 * time.Second)
		w.expectFile(200)
	}
}

func TestFramesHaveTheHeadersOfTheSpecificationInOrder(t *testing.T) {
	types := func(wire []byte) (found []uint64) {
		_, elements, _ := tlv.Read(wire)
		for typ := range tlv.Elements(elements) {
			found = append(found, typ)
		}
		return found
	}
	w := newWire(t, 0, 0, 1232)
	w.a.reliable.Activate()
	w.send(w.a, "/small", 1)
	w.a.reliable.Transmit(&w.a.out, w.now)
	sent := w.a.out.Frame(0)
	if got, want := types(sent), []uint64{81, 840, 952, 80}; !slices.Equal(got, want) || !link.IsNumbered(sent) {
		t.Errorf("a frame has %v, want Sequence, TxSequence, our tag and Fragment", got)
	}
	w.b.reliable.Receive(sent, w.now)
	w.b.reliable.Transmit(&w.b.out, w.b.reliable.WakeAt())
	if want := "\x64\x0c\xfd\x03\x44\x08\x00\x00\x00\x00\x00\x00\x00\x00"; string(w.b.out.Bytes) != want {
		t.Errorf("the Ack is %x", w.b.out.Bytes)
	}
}

func TestAnOfferIsTakenUpOnlyByAnEndThatHasReliability(t *testing.T) {
	for _, shared := range []bool{true, false} {
		w := newWire(t, 20*ms, 0, 1232)
		if !shared {
			w.b.reliable = nil
		}
		for i := range 30 {
			w.send(w.a, fmt.Sprint("/file/", i), 3000)
			w.run(100 * ms)
		}
		if w.expectFile(30); w.a.reliable.Active() != shared {
			t.Errorf("shared %v, active %v", shared, !shared)
		}
	}
}

func TestAnEndThatNeverAcknowledgesStillGetsItsPackets(t *testing.T) {
	w := newWire(t, 20*ms, 0, 1232)
	w.b.reliable = nil
	w.a.reliable.Activate()
	w.sendFile(20, 8000)
	for range 30 {
		w.send(w.b, "/hello", 1)
		w.run(100 * ms)
	}
	if w.expectFile(20); w.a.reliable.Active() {
		t.Error("the link still waits for Acks")
	}
}

func TestAnOutage(t *testing.T) {
	for outage, mended := range map[time.Duration]bool{time.Second: true, 10 * time.Second: false} {
		w := newWire(t, 20*ms, 0, 1232)
		w.a.reliable.Activate()
		w.sendFile(500, 8000)
		w.run(200 * ms)
		w.loss = 1
		before := w.a.reliable.Counts().Sent
		w.run(outage)
		if sent := w.a.reliable.Counts().Sent - before; sent > 300 {
			t.Errorf("%d frames went into a dead link", sent)
		}
		w.loss = 0
		w.send(w.a, "/localhop/heartbeat", 10)
		w.run(50 * ms)
		heard := w.b.got["/localhop/heartbeat"] == 1
		w.run(3 * time.Second)
		if abandoned := w.a.reliable.Counts().Abandoned; !heard || (abandoned == 0) != mended || w.a.reliable.Queue.Bytes() > 0 {
			t.Errorf("after %v: heartbeat heard %v, %d frames abandoned, %d bytes queued", outage, heard, abandoned, w.a.reliable.Queue.Bytes())
		}
		if mended {
			w.expectFile(500)
		}
	}
}

func FuzzReliable(f *testing.F) {
	f.Add([]byte("\x64\x0c\xfd\x03\x44\x08\x00\x00\x00\x00\x00\x00\x00\x00"))
	f.Add([]byte("\x64\x19\x51\x08\x00\x00\x00\x00\x00\x00\x00\x01\xfd\x03\x48\x08\x00\x00\x00\x00\x00\x00\x00\x01\x50\x01x"))
	f.Fuzz(func(t *testing.T, received []byte) {
		w := newWire(t, 2*ms, 0, 1232)
		w.a.reliable.Activate()
		w.sendFile(2, 3000)
		w.run(ms)
		w.a.reliable.Receive(received, w.now)
		w.a.reliable.Receive(received, w.now)
		w.run(100 * ms)
		w.expectFile(2)
	})
}
