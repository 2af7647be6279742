package mesh

// A request may be sent again only if the far end cannot have got its start. Pieces are delivered in
// order, so it is enough that one piece up to the request's first was certainly not taken:
//
//   - it was never sent, or
//   - every copy that was sent has been answered with unknown, which is what a restarted node says.
//
// A copy without an answer may have reached the node just before it died. Link reliability makes copies
// that a stream does not see, so an answer counts only if the link has repeated nothing in the meantime.

import (
	"net"
	"time"

	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/ndn"
)

// lingerTime is how long, beside two round trips, a stream that the far end has forgotten waits for the
// next answer, which could complete a proof.
const lingerTime = 300 * time.Millisecond

// untracked stands for the copies whose answers are not told apart. Its bit is never cleared.
const untracked = 63

// sentPiece is a piece that has not been taken.
type sentPiece struct {
	wire []byte
	// copies counts its transmissions. Bit n of unanswered is set until copy n is answered with unknown.
	copies     uint64
	unanswered uint64
	// link is from its first transmission.
	link linkRecord
}

// linkRecord changes whenever a link may have sent a packet twice.
type linkRecord struct {
	resent uint64
	lossAt time.Duration
}

// start is where a request begins in a stream, at the earliest.
type start struct {
	stream *stream
	piece  uint64
	// onTaken is called, with the node's lock held, once no proof is possible any more.
	onTaken func()
}

// markStart must be called before a request is written to the connection under its TLS. It returns nil
// for a node's connection to itself.
func (m *Mesh) markStart(conn net.Conn, onTaken func()) *start {
	user, isStream := conn.(streamConn)
	if !isStream {
		return nil
	}
	mark := &start{stream: user.stream, onTaken: onTaken}
	m.node.Do(func() {
		mark.piece = user.stream.nextPiece
		user.stream.starts.Push(mark)
	})
	return mark
}

// neverArrived reports whether the far end has certainly not got the request, and never will.
func (mark *start) neverArrived() (certain bool) {
	s := mark.stream
	s.mesh.node.Do(func() { certain = !s.isOpen() && s.firstUndelivered() <= mark.piece })
	return certain
}

// firstUndelivered returns a number from which on the far end has certainly delivered nothing.
func (s *stream) firstUndelivered() uint64 { return min(s.firstUnsent, s.firstRefused) }

func (s *stream) passStarts() {
	for s.starts.Len() > 0 && (*s.starts.At(0)).piece < s.firstUnacked {
		s.starts.Pop().onTaken()
	}
}

func (s *stream) linkRecord() linkRecord {
	endpoint := face.EndpointOf(s.face)
	if endpoint == nil || endpoint.Encoder.MTU == 0 {
		return linkRecord{} // A connection delivers a packet at most once.
	}
	return linkRecord{endpoint.Stats().Resent, s.face.LossAt}
}

// nextCopy returns the packet for a piece's next transmission. While a request may need a proof, a repeat
// has its own number in its name, which the receipt echoes. An answer that the network has doubled then
// cannot pass for two.
func (s *stream) nextCopy(number uint64) []byte {
	piece := s.unacked[number]
	index := piece.copies
	piece.copies++
	switch {
	case index == 0:
		piece.link = s.linkRecord()
		piece.unanswered = 1
		return piece.wire
	case index >= untracked || s.starts.Len() == 0:
		piece.unanswered |= 1 << untracked
		return piece.wire
	}
	piece.unanswered |= 1 << index
	var first ndn.Interest
	_ = first.Decode(piece.wire) // This node has encoded it.
	repeat := ndn.Interest{Name: s.nameOf(number).Append(ndn.NumberComponent(ndn.TypeSegment, index)), Nonce: first.Nonce}
	repeat.SetParameters(first.Parameters())
	return repeat.Append(nil)
}

// copyIn returns the number of the copy that a receipt's name answers.
func copyIn(name ndn.Name) uint64 {
	_, afterLabel := name[len(streamPrefix):].Cut()
	component, _ := afterLabel.Cut()
	index, isRepeat := component.Number(ndn.TypeSegment)
	if !isRepeat {
		return 0
	}
	return index
}

// onUnknown stops sending. It closes the stream, unless further answers could still help a request.
func (s *stream) onUnknown(number, copyIndex uint64) {
	piece := s.unacked[number]
	isNews := copyIndex < untracked && piece.unanswered&(1<<copyIndex) != 0
	if isNews {
		piece.unanswered &^= 1 << copyIndex
	}
	if piece.unanswered == 0 && piece.link == s.linkRecord() {
		s.firstRefused = min(s.firstRefused, number)
	}
	if s.starts.Len() == 0 || s.firstUndelivered() <= (*s.starts.At(0)).piece {
		s.close()
		return
	}
	if isNews || !s.forgotten {
		s.forgotten = true
		s.timer.Reset(lingerTime + 2*s.fetcher.RTT())
	}
}
