package link

import (
	"cmp"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

const (
	maxPartialPackets = 8
	reassemblyTimeout = 500 * time.Millisecond
	// On a reliable link a lost piece comes a round trip later, or several, while other packets go on.
	maxReliablePartialPackets = 1024
	reliableReassemblyTimeout = 10 * time.Second
)

// Reassembler joins one link's fragments. It holds each unfinished packet for 500 ms.
type Reassembler struct {
	// Limit bounds the unfinished packets. Zero means 8.
	Limit int
	// Reliable says that missing pieces will be sent again. It raises the bounds to 1,024 packets and 10 s.
	Reliable bool

	// partial is keyed by the sequence number of piece 0.
	partial map[uint64]*partialPacket
	spare   []*partialPacket // at most maxPartialPackets
	whole   []byte
}

type partialPacket struct {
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
	first := frame.Sequence - frame.FragIndex
	p := r.partial[first]
	if p == nil || p.expiry <= now {
		discarded = r.makeRoom(first)
		p = r.begin(first, int(frame.FragCount), now)
	}
	switch {
	case len(p.pieces) != int(frame.FragCount):
		return false, true
	case p.pieces[frame.FragIndex][1] != 0:
		return false, discarded
	case len(p.bytes)+len(frame.Payload) > ndn.MaxPacketSize:
		r.remove(first)
		return false, true
	}
	p.pieces[frame.FragIndex] = [2]uint16{uint16(len(p.bytes)), uint16(len(p.bytes) + len(frame.Payload))}
	p.bytes = append(p.bytes, frame.Payload...)
	if frame.FragIndex == 0 {
		p.headers = *frame
		p.token = append(p.token[:0], frame.PitToken...)
	}
	p.missing--
	if p.missing > 0 {
		return false, discarded
	}
	r.whole = r.whole[:0]
	for _, piece := range p.pieces {
		r.whole = append(r.whole, p.bytes[piece[0]:piece[1]]...)
	}
	*frame = p.headers
	frame.Payload, frame.PitToken, frame.FragCount = r.whole, p.token, 0
	r.remove(first)
	return true, discarded
}

// makeRoom removes an expired packet of the same number or, at the limit, the oldest. It reports whether it did.
func (r *Reassembler) makeRoom(first uint64) bool {
	if r.partial[first] != nil {
		r.remove(first)
		return true
	}
	limit := cmp.Or(r.Limit, maxPartialPackets)
	if r.Reliable {
		limit = max(limit, maxReliablePartialPackets)
	}
	if len(r.partial) < limit {
		return false
	}
	var oldest uint64
	var found *partialPacket
	for number, p := range r.partial {
		if found == nil || p.expiry < found.expiry || p.expiry == found.expiry && number < oldest {
			oldest, found = number, p
		}
	}
	r.remove(oldest)
	return true
}

func (r *Reassembler) begin(first uint64, pieces int, now time.Duration) *partialPacket {
	var p *partialPacket
	if last := len(r.spare) - 1; last >= 0 {
		p = r.spare[last]
		r.spare = r.spare[:last]
	} else {
		p = &partialPacket{}
	}
	p.expiry = now + reassemblyTimeout
	if r.Reliable {
		p.expiry = now + reliableReassemblyTimeout
	}
	p.missing = pieces
	p.bytes = p.bytes[:0]
	p.pieces = append(p.pieces[:0], make([][2]uint16, pieces)...)
	if r.partial == nil {
		r.partial = map[uint64]*partialPacket{}
	}
	r.partial[first] = p
	return p
}

func (r *Reassembler) remove(first uint64) {
	if len(r.spare) < maxPartialPackets {
		r.spare = append(r.spare, r.partial[first])
	}
	delete(r.partial, first)
}
