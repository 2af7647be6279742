// Package link is the part of a link's work that needs no socket: fragments, congestion marks, a queue
// in which downloads take turns, and NDNLPv2's link reliability. Nothing here is safe for concurrent use.
package link

import (
	"slices"

	"github.com/icdn-go/icdn/ndn"
)

const (
	// MinMTU leaves room for payload beside the largest set of headers.
	MinMTU = 256

	maxFragments = 400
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

// Append adds a frame that is already encoded.
func (b *Batch) Append(wire []byte) {
	b.Bytes = append(b.Bytes, wire...)
	b.Ends = append(b.Ends, len(b.Bytes))
}

// add appends a frame if it has at most limit bytes.
func (b *Batch) add(frame *ndn.Frame, limit int) bool {
	start := len(b.Bytes)
	b.Bytes = frame.Append(b.Bytes)
	if len(b.Bytes)-start > limit {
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
	if !batch.add(frame, e.MTU) {
		e.fragment(batch, frame, e.MTU)
	}
	return true
}

// StartAt sets the next sequence number, from below 1<<63. A random one keeps the other end from taking
// a restarted sender's frames for repeats.
func (e *Encoder) StartAt(sequence uint64) { e.sequence = sequence }

// fragment appends a frame in numbered pieces of at most limit bytes.
func (e *Encoder) fragment(batch *Batch, frame *ndn.Frame, limit int) {
	// Every piece has all the headers, since ndnd reads them from whichever arrives last.
	piece := *frame
	piece.Payload, piece.FragIndex, piece.FragCount = nil, maxFragments, maxFragments
	const longerLengths = 4
	var scratch [MinMTU]byte
	room := limit - len(piece.Append(scratch[:0])) - longerLengths
	piece.FragIndex, piece.FragCount = 0, uint64((len(frame.Payload)+room-1)/room)
	for piece.Payload = range slices.Chunk(frame.Payload, room) {
		e.sequence++ // never 0, which ndnd takes for a free slot
		piece.Sequence = e.sequence
		batch.add(&piece, limit)
		piece.FragIndex++
	}
}
