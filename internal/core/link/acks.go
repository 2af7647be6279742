package link

import (
	"encoding/binary"
	"time"

	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

// The elements of NDNLPv2 that link reliability reads and writes. Each number has eight bytes.
const (
	typeFragment   = 80
	typeSequence   = 81
	typeLpPacket   = 100
	typeAck        = 836
	typeTxSequence = 840

	// ackSize is that of an Ack or TxSequence element, and sequenceSize that of a Sequence.
	ackSize      = 3 + 1 + 8
	sequenceSize = 1 + 1 + 8
	// wrappingSize is the most that the heads of an LpPacket and of its Fragment take.
	wrappingSize = 2 * (1 + 3)
)

func appendFixedNumber(b []byte, typ, n uint64) []byte {
	return binary.BigEndian.AppendUint64(tlv.AppendHeader(b, typ, 8), n)
}

// encodeNumbered is Encode for a reliable link: every frame has a Sequence, by which the other end
// knows a repeat, and room for a TxSequence and a congestion mark.
func (e *Encoder) encodeNumbered(batch *Batch, frame *ndn.Frame) {
	start := len(batch.Bytes)
	limit := e.MTU - ackSize - sequenceSize - markSize
	if !batch.add(frame, limit-wrappingSize) {
		e.fragment(batch, frame, limit)
		if len(batch.Ends) > 1 {
			return
		}
		e.sequence-- // A single piece was written without its number.
	}
	e.sequence++
	var scratch [sequenceSize]byte
	number := appendFixedNumber(scratch[:0], typeSequence, e.sequence)
	// The numbered form is written after the plain one, and then moved over it.
	end := len(batch.Bytes)
	batch.Bytes = appendWithHeader(batch.Bytes, batch.Bytes[start:end], typeSequence, number)
	batch.Bytes = append(batch.Bytes[:start], batch.Bytes[end:]...)
	batch.Ends[len(batch.Ends)-1] = len(batch.Bytes)
}

// appendWithHeader appends an encoded frame with one more header, in the place that its type gives it.
func appendWithHeader(dst, wire []byte, typ uint64, header []byte) []byte {
	outer, elements, _ := tlv.Read(wire)
	if outer != typeLpPacket {
		dst = tlv.AppendHeader(dst, typeLpPacket, len(header)+tlv.Size(typeFragment, len(wire)))
		return tlv.Append(append(dst, header...), typeFragment, wire)
	}
	later := elements
	for len(later) > 0 {
		next, _, rest := tlv.Read(later)
		if next > typ || next == typeFragment {
			break
		}
		later = rest
	}
	dst = tlv.AppendHeader(dst, typeLpPacket, len(elements)+len(header))
	dst = append(dst, elements[:len(elements)-len(later)]...)
	dst = append(dst, header...)
	return append(dst, later...)
}

const (
	// Acks wait for up to ackDelay, or until there are ackBatch of them.
	ackDelay = time.Millisecond
	ackBatch = 16
	// A Sequence is remembered for one to two times repeatMemory, or until maxRepeatWords are in use.
	repeatMemory   = 2 * time.Second
	maxRepeatWords = 8192
)

// receiver is the half of a reliable link that acknowledges frames and discards repeats.
type receiver struct {
	owed  []uint64
	ackAt time.Duration

	// recent and older are bitmaps of the Sequences seen, in words of 64.
	recent, older map[uint64]uint64
	recentSince   time.Duration
}

func (r *receiver) owe(txSequence uint64, now time.Duration) {
	if len(r.owed) == 0 {
		r.ackAt = now + ackDelay
	}
	r.owed = append(r.owed, txSequence)
}

// appendAcks appends frames that hold only Acks, if they are due or if force is set.
func (r *receiver) appendAcks(batch *Batch, mtu int, now time.Duration, force bool) {
	if !force && len(r.owed) < ackBatch && now < r.ackAt {
		return
	}
	for owed := r.owed; len(owed) > 0; {
		count := min(len(owed), (mtu-wrappingSize)/ackSize)
		batch.Bytes = tlv.AppendHeader(batch.Bytes, typeLpPacket, count*ackSize)
		for _, txSequence := range owed[:count] {
			batch.Bytes = appendFixedNumber(batch.Bytes, typeAck, txSequence)
		}
		batch.Ends = append(batch.Ends, len(batch.Bytes))
		owed = owed[count:]
	}
	r.owed = r.owed[:0]
}

// isRepeat notes a Sequence, and reports whether it was seen lately.
func (r *receiver) isRepeat(sequence uint64, now time.Duration) bool {
	age := now - r.recentSince
	if r.recent == nil || age >= repeatMemory || len(r.recent) >= maxRepeatWords {
		r.older = r.recent
		if age >= 2*repeatMemory {
			r.older = nil
		}
		r.recent = map[uint64]uint64{}
		r.recentSince = now
	}
	word, bit := sequence/64, uint64(1)<<(sequence%64)
	seen := r.recent[word]
	r.recent[word] = seen | bit
	return (seen|r.older[word])&bit != 0
}
