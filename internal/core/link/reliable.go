package link

import (
	"time"

	"github.com/icdn-go/icdn/internal/support/ring"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/internal/support/window"
	"github.com/icdn-go/icdn/ndn"
)

// Reliable is one end of a datagram link with NDNLPv2's link reliability. Each frame goes out with a new
// TxSequence, which the other end sends back as an Ack. A frame that later ones have overtaken is sent again.
//
// It is in one of two states:
//
//	active    packets wait in a Queue, and leave as a window.Flight allows
//	inactive  packets go out plainly, but for one each second that asks for an Ack
//
// An Ack makes it active. It becomes inactive if the other end is heard but acknowledges nothing, as
// a forwarder without reliability does, so that such a link still works.
//
// Its owner calls Send and Receive, then Transmit after either and at WakeAt.
type Reliable struct {
	// Queue holds the packets that have not begun to leave.
	Queue Queue

	encoder *Encoder
	flight  *window.Flight[piece]
	// again holds the lost frames, and next is the rest of the packet that is leaving.
	again ring.Queue[piece]
	next  piece
	receiver

	active bool
	// offerAt is when an inactive link may next ask for an Ack.
	offerAt time.Duration
	// heard is true if a frame without reliability's headers has come since the last Ack or timeout.
	heard bool
	// ignored counts the timeouts in a row during which it was heard.
	ignored int
	counts  Counts
}

// piece is one frame of a packet.
type piece struct {
	packet *Packet
	index  int
	sends  int
}

// Counts are a reliable link's totals.
type Counts struct {
	// Sent counts frames, and Resent those among them that were sent again.
	Sent, Resent uint64
	// Abandoned counts the frames and packets that were given up.
	Abandoned uint64
}

const (
	// A frame is sent at most maxSends times, and none is sent once its packet is maxAge old, which is
	// an Interest's usual lifetime.
	maxSends = 8
	maxAge   = 4 * time.Second

	offerInterval = time.Second
	// maxIgnored timeouts in a row, with the other end heard during each, make the link inactive.
	maxIgnored = 2
	// maxUrgentExcess is how far urgent packets may go beyond a full window.
	maxUrgentExcess = 256 << 10
)

// NewReliable returns an inactive link that numbers its frames with an encoder's sequence and
// follows its MTU. Its TxSequences start at firstID, which should be random and below 1<<63, so that
// nobody who is off the path can forge an Ack.
func NewReliable(encoder *Encoder, firstID uint64) *Reliable {
	config := window.Config{Least: max(8<<10, 4*encoder.MTU), First: 64 << 10, Most: 32 << 20, Burst: 3 * time.Millisecond}
	timeouts := window.Timeouts{First: 300 * time.Millisecond, Least: 30 * time.Millisecond, Most: time.Second, InOrder: true}
	return &Reliable{encoder: encoder, flight: window.NewFlight[piece](config, timeouts, firstID)}
}

// Active reports whether the other end acknowledges frames.
func (r *Reliable) Active() bool { return r.active }

// Activate takes it for granted that the other end acknowledges frames, until that proves wrong.
func (r *Reliable) Activate() {
	r.active = true
	r.ignored = 0
}

// Counts returns the totals so far.
func (r *Reliable) Counts() Counts { return r.counts }

// Path returns the smoothed RTT and the bytes a second that the link is known to carry, or zeros.
func (r *Reliable) Path() (rtt time.Duration, rate float64) { return r.flight.RTT(), r.flight.Rate() }

// Send takes a frame of a flow. An inactive link appends it to out at once.
func (r *Reliable) Send(out *Batch, flow Flow, frame *ndn.Frame, now time.Duration) {
	if !r.active && now < r.offerAt {
		r.encoder.Encode(out, frame)
		return
	}
	p := r.Queue.NewPacket(len(frame.Payload))
	r.encoder.encodeNumbered(&p.Batch, frame)
	p.unsettled = len(p.Ends)
	if r.active {
		r.Queue.Push(flow, p, now)
		return
	}
	r.offerAt = now + offerInterval
	p.QueuedAt = now
	r.transmitWhole(out, p, now)
}

// IsNumbered reports whether a frame from the wire asks for an Ack.
func IsNumbered(wire []byte) bool {
	if len(wire) == 0 || wire[0] != typeLpPacket {
		return false
	}
	_, elements, _ := tlv.Read(wire)
	return len(tlv.Find(elements, typeTxSequence)) == 8
}

// Receive reads a frame's reliability headers. It returns false if nothing more is to be done with the
// frame, because it holds only Acks or has been received before.
func (r *Reliable) Receive(wire []byte, now time.Duration) bool {
	var sequence, txSequence []byte
	outer, elements, _ := tlv.Read(wire)
	hasPayload, hasAck := outer != typeLpPacket, false
	if outer == typeLpPacket {
		for typ, value := range tlv.Elements(elements) {
			switch {
			case typ == typeFragment:
				hasPayload = true
			case len(value) != 8:
			case typ == typeSequence:
				sequence = value
			case typ == typeTxSequence:
				txSequence = value
			case typ == typeAck:
				hasAck = true
				r.onAck(number(value), now)
			}
		}
	}
	if txSequence == nil {
		r.heard = r.heard || !hasAck
		return hasPayload || !hasAck
	}
	r.owe(number(txSequence), now)
	if !r.active && r.flight.InFlight() == 0 {
		r.offerAt = now // The other end has reliability, so there is no need to wait.
	}
	return sequence == nil || !r.isRepeat(number(sequence), now)
}

func number(value []byte) uint64 {
	n, _ := tlv.Number(value)
	return n
}

func (r *Reliable) onAck(txSequence uint64, now time.Duration) {
	acked, known := r.flight.Delivered(now, txSequence, window.Reply{})
	if !known {
		return
	}
	r.settle(acked)
	r.heard = false
	r.Activate()
}

// settle ends a frame, and with the last one its packet.
func (r *Reliable) settle(done piece) {
	done.packet.unsettled--
	if done.packet.unsettled == 0 {
		r.Queue.Recycle(done.packet)
	}
}

// Transmit appends to out whatever may be sent now.
func (r *Reliable) Transmit(out *Batch, now time.Duration) {
	before := len(out.Ends)
	r.collectLosses(out, now)
	for r.flight.InFlight() < r.flight.Limit()+maxUrgentExcess {
		p := r.Queue.PopUrgent()
		if p == nil {
			break
		}
		r.transmitWhole(out, p, now)
	}
	for now >= r.flight.Due() {
		next, ok := r.takeNext(now)
		if !ok {
			r.flight.Idle()
			break
		}
		r.transmit(out, next, now)
	}
	r.appendAcks(out, r.encoder.MTU, now, len(out.Ends) > before)
}

func (r *Reliable) collectLosses(out *Batch, now time.Duration) {
	for {
		lost, probe, ok := r.flight.TakeLost(now)
		switch {
		case !ok:
			return
		case !r.active:
			r.settle(lost)
		case !probe:
			r.again.Push(lost)
		case r.noteTimeout():
			r.again.Push(lost)
			r.Deactivate(out, now)
		case r.worthSending(lost, now):
			r.transmit(out, lost, now)
		}
	}
}

// noteTimeout reports whether the other end has by now shown that it does not acknowledge.
func (r *Reliable) noteTimeout() bool {
	if r.heard {
		r.ignored++
	}
	r.heard = false
	return r.ignored >= maxIgnored
}

// Deactivate appends everything that waits to out, unpaced, and forgets what is in flight.
func (r *Reliable) Deactivate(out *Batch, now time.Duration) {
	r.active = false
	for waiting, ok := r.takeNext(now); ok; waiting, ok = r.takeNext(now) {
		out.Append(waiting.packet.Frame(waiting.index))
		r.settle(waiting)
	}
	for sent, ok := r.flight.CancelOldest(); ok; sent, ok = r.flight.CancelOldest() {
		r.settle(sent)
	}
}

// worthSending gives up a frame that is too old or has been sent too often.
func (r *Reliable) worthSending(p piece, now time.Duration) bool {
	if p.sends < maxSends && now-p.packet.QueuedAt < maxAge {
		return true
	}
	r.counts.Abandoned++
	r.settle(p)
	return false
}

// takeNext returns the frame whose turn it is: a lost one, or else the next new one.
func (r *Reliable) takeNext(now time.Duration) (piece, bool) {
	for {
		var next piece
		switch {
		case r.again.Len() > 0:
			next = r.again.Pop()
		case r.next.packet != nil:
			next = r.next
			r.next.index++
			if r.next.index == len(next.packet.Ends) {
				r.next = piece{}
			}
		case r.Queue.Bytes() > 0:
			r.next = piece{packet: r.Queue.Pop()}
			continue
		default:
			return piece{}, false
		}
		if r.worthSending(next, now) {
			return next, true
		}
	}
}

func (r *Reliable) transmitWhole(out *Batch, p *Packet, now time.Duration) {
	for index := range p.Ends {
		r.transmit(out, piece{packet: p, index: index}, now)
	}
}

func (r *Reliable) transmit(out *Batch, p piece, now time.Duration) {
	r.counts.Sent++
	if p.sends > 0 {
		r.counts.Resent++
	}
	p.sends++
	wire := p.packet.Frame(p.index)
	var scratch [ackSize]byte
	header := appendFixedNumber(scratch[:0], typeTxSequence, r.flight.Send(now, len(wire)+ackSize, p))
	out.Bytes = appendWithHeader(out.Bytes, wire, typeTxSequence, header)
	out.Ends = append(out.Ends, len(out.Bytes))
}

// WakeAt returns when Transmit is next needed even if nothing is sent or received, or window.Never.
func (r *Reliable) WakeAt() time.Duration {
	at := r.flight.Deadline()
	if len(r.owed) > 0 {
		at = min(at, r.ackAt)
	}
	if r.again.Len() > 0 || r.next.packet != nil || r.Queue.Bytes() > 0 {
		at = min(at, r.flight.Due())
	}
	return at
}
