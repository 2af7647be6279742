// Package link is the part of a link's work that needs no socket: fragmentation, reassembly and
// congestion marking.
package link

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// MinMTU leaves room for payload beside the largest set of headers.
	MinMTU = 256

	maxFragments      = 400
	maxPartialPackets = 8
	reassemblyTimeout = 500 * time.Millisecond
)

// Batch is a run of encoded frames.
type Batch struct {
	Bytes []byte
	Ends  []int // where each frame ends
}

// Reset empties the batch and keeps its memory.
func (b *Batch) Reset() { b.Bytes, b.Ends = b.Bytes[:0], b.Ends[:0] }

// Start returns where frame i begins.
func (b *Batch) Start(i int) int {
	if i == 0 {
		return 0
	}
	return b.Ends[i-1]
}

// Frame returns frame i.
func (b *Batch) Frame(i int) []byte { return b.Bytes[b.Start(i):b.Ends[i]] }

// add appends a frame if it has at most limit bytes.
func (b *Batch) add(frame *ndn.Frame, limit int) bool {
	start := len(b.Bytes)
	if b.Bytes = frame.Append(b.Bytes); len(b.Bytes)-start > limit {
		b.Bytes = b.Bytes[:start]
		return false
	}
	b.Ends = append(b.Ends, len(b.Bytes))
	return true
}

// Encoder writes one link's frames.
type Encoder struct {
	// MTU is the largest datagram. It is 0 on a stream, where the other end may be unable to reassemble.
	MTU      int
	sequence uint64
}

// Encode appends a frame to the batch: in pieces if it is over the MTU, or on a stream without its
// optional headers if they would make it too large. It returns false if the frame cannot be sent.
func (e *Encoder) Encode(batch *Batch, frame *ndn.Frame) bool {
	if e.MTU == 0 {
		return batch.add(frame, ndn.MaxPacketSize) ||
			batch.add(&ndn.Frame{Payload: frame.Payload, Nack: frame.Nack, NackReason: frame.NackReason, PitToken: frame.PitToken}, ndn.MaxPacketSize) ||
			!frame.Nack && batch.add(&ndn.Frame{Payload: frame.Payload}, ndn.MaxPacketSize)
	}
	if batch.add(frame, e.MTU) {
		return true
	}
	// Every piece has all the headers, since ndnd reads them from whichever arrives last.
	piece := *frame
	piece.Payload, piece.FragIndex, piece.FragCount = nil, maxFragments, maxFragments
	const longerLengths = 4
	var scratch [MinMTU]byte
	room := e.MTU - len(piece.Append(scratch[:0])) - longerLengths
	piece.FragIndex, piece.FragCount = 0, uint64((len(frame.Payload)+room-1)/room)
	for piece.Payload = range slices.Chunk(frame.Payload, room) {
		e.sequence++ // never 0, which ndnd takes for a free slot
		piece.Sequence = e.sequence
		batch.add(&piece, e.MTU)
		piece.FragIndex++
	}
	return true
}

// Reassembler joins one link's fragments. It holds each unfinished packet for 500 ms.
type Reassembler struct {
	// Limit bounds the unfinished packets. Zero means 8.
	Limit int

	partial []partialPacket
	whole   []byte
}

type partialPacket struct {
	first   uint64 // the sequence number of piece 0
	expiry  time.Duration
	missing int
	pieces  [][2]uint16 // start and end in bytes; end is 0 until the piece arrives
	bytes   []byte
	headers ndn.Frame
	token   []byte
}

// Accept decodes bytes from the wire into frame, and reports whether that is now a whole frame for the
// engine. It counts what it has to discard.
func (r *Reassembler) Accept(wire []byte, frame *ndn.Frame, engine *fw.Engine) bool {
	if len(wire) > ndn.MaxPacketSize || frame.Decode(wire) != nil {
		engine.CountDrop(fw.DropMalformed)
		return false
	}
	if frame.FragCount <= 1 {
		return true
	}
	complete, discarded := r.Add(frame, engine.Now())
	if discarded {
		engine.CountDrop(fw.DropReassembly)
	}
	return complete
}

// Add takes a frame with FragCount above 1. If that completes a packet, it turns the frame into the
// whole one, valid until the next call. It also reports whether anything had to be discarded.
func (r *Reassembler) Add(frame *ndn.Frame, now time.Duration) (complete, discarded bool) {
	if frame.FragCount > maxFragments || len(frame.Payload) == 0 {
		return false, true
	}
	p, discarded := r.find(frame, now)
	switch {
	case len(p.pieces) != int(frame.FragCount):
		return false, true
	case p.pieces[frame.FragIndex][1] != 0:
		return false, discarded
	case len(p.bytes)+len(frame.Payload) > ndn.MaxPacketSize:
		p.missing = 0
		return false, true
	}
	p.pieces[frame.FragIndex] = [2]uint16{uint16(len(p.bytes)), uint16(len(p.bytes) + len(frame.Payload))}
	p.bytes = append(p.bytes, frame.Payload...)
	if frame.FragIndex == 0 {
		p.headers, p.token = *frame, append(p.token[:0], frame.PitToken...)
	}
	if p.missing--; p.missing > 0 {
		return false, discarded
	}
	r.whole = r.whole[:0]
	for _, piece := range p.pieces {
		r.whole = append(r.whole, p.bytes[piece[0]:piece[1]]...)
	}
	*frame = p.headers
	frame.Payload, frame.PitToken, frame.FragCount = r.whole, p.token, 0
	return true, discarded
}

func (r *Reassembler) find(frame *ndn.Frame, now time.Duration) (p *partialPacket, discarded bool) {
	first := frame.Sequence - frame.FragIndex
	for i := range r.partial {
		switch other := &r.partial[i]; {
		case other.missing > 0 && other.first == first && other.expiry > now:
			return other, false
		case p == nil || other.missing == 0 || p.missing > 0 && other.expiry < p.expiry:
			p = other
		}
	}
	if len(r.partial) < cmp.Or(r.Limit, maxPartialPackets) && (p == nil || p.missing > 0 && p.expiry > now) {
		r.partial = append(r.partial, partialPacket{})
		p = &r.partial[len(r.partial)-1]
	}
	discarded = p.missing > 0
	p.first, p.expiry, p.missing, p.bytes = first, now+reassemblyTimeout, int(frame.FragCount), p.bytes[:0]
	p.pieces = append(p.pieces[:0], make([][2]uint16, frame.FragCount)...)
	return p, discarded
}

// Marker sets congestion marks as NFD does: one when the send queue has stayed above the threshold
// for an interval, and then at intervals that shrink with the square root of their number.
type Marker struct {
	Enabled   bool
	Interval  time.Duration
	Threshold uint64

	next  time.Duration
	marks int
}

// NewMarker returns a Marker with NFD's defaults.
func NewMarker() Marker {
	return Marker{Enabled: true, Interval: 100 * time.Millisecond, Threshold: 64 << 10}
}

// Due reports whether the packet now being sent is to be marked.
func (m *Marker) Due(queuedBytes int, now time.Duration) bool {
	switch {
	case !m.Enabled || uint64(queuedBytes) <= m.Threshold:
		m.next, m.marks = 0, 0
	case m.next == 0:
		m.next = now + m.Interval
	case now >= m.next:
		m.marks++
		m.next += time.Duration(float64(m.Interval) / math.Sqrt(float64(m.marks+1)))
		return true
	}
	return false
}
