package mesh

import (
	"bytes"
	"sync"

	"github.com/icdn-go/icdn/internal/support/ring"
	"github.com/icdn-go/icdn/ndn"
)

// receiver is the half of a stream that puts pieces in order and gives credit.
type receiver struct {
	// nextIn is the first number that is missing, and early holds the pieces beyond it.
	nextIn uint64
	early  map[uint64][]byte
	inbox  inbox
	// toldEnd is the first number beyond the credit last given.
	toldEnd uint64
	scratch []byte
}

// inbox holds the pieces that are in order and not yet read. It has a lock of its own, for pumpIn.
type inbox struct {
	mu     sync.Mutex
	pieces ring.Queue[[]byte]
	filled chan struct{}
}

func (in *inbox) push(piece []byte) {
	in.mu.Lock()
	in.pieces.Push(piece)
	in.mu.Unlock()
	signal(in.filled)
}

func (in *inbox) pop() (piece []byte, ok bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.pieces.Len() == 0 {
		return nil, false
	}
	return in.pieces.Pop(), true
}

func (in *inbox) count() int {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.pieces.Len()
}

func (s *stream) startReceiving() {
	s.early = map[uint64][]byte{}
	s.inbox.filled = make(chan struct{}, 1)
	s.mesh.workers.Go(s.pumpIn)
}

// pumpIn hands the pieces to the user. Once the user has gone it discards them, until the stream closes.
func (s *stream) pumpIn() {
	defer func() { _ = s.pipe.Close() }()
	for read := 1; ; read++ {
		piece, ok := s.awaitPiece()
		if !ok {
			return
		}
		if len(piece) == 0 {
			_ = s.pipe.Close()
		} else if _, err := s.pipe.Write(piece); err != nil {
			_ = s.pipe.Close()
		}
		s.mesh.heldBytes.Add(-int64(len(piece)))
		if read%(basePieces/2) == 0 {
			s.mesh.node.Do(s.renewCredit)
		}
	}
}

// awaitPiece returns false once the stream has closed and the inbox is empty.
func (s *stream) awaitPiece() (piece []byte, ok bool) {
	for {
		piece, ok = s.inbox.pop()
		if ok {
			return piece, true
		}
		select {
		case <-s.inbox.filled:
		case <-s.closed:
			return s.inbox.pop()
		}
	}
}

// roomEnd returns the first number for which there is no room.
func (s *stream) roomEnd() uint64 {
	firstUnread := s.nextIn - uint64(s.inbox.count())
	if s.proved.Load() && s.mesh.heldBytes.Load() < maxHeldBytes {
		return firstUnread + maxPieces
	}
	return firstUnread + basePieces
}

func (s *stream) onPiece(number uint64, piece []byte) (receipt byte) {
	_, held := s.early[number]
	switch {
	case number < s.nextIn || held:
		return taken
	case number >= s.roomEnd():
		return busy
	}
	s.early[number] = bytes.Clone(piece)
	s.mesh.heldBytes.Add(int64(len(piece)))
	for {
		next, held := s.early[s.nextIn]
		if !held {
			return taken
		}
		s.inbox.push(next)
		delete(s.early, s.nextIn)
		s.nextIn++
	}
}

func (s *stream) sendReceipt(name ndn.Name, receipt byte) {
	s.toldEnd = s.roomEnd()
	data := ndn.Data{Name: name, Content: []byte{receipt}, FinalBlockID: ndn.NumberComponent(ndn.TypeSegment, s.toldEnd-1)}
	s.scratch = data.Append(s.scratch[:0], ndn.Signer{})
	s.face.Send(ndn.Frame{Payload: s.scratch})
}

// renewCredit repeats the latest receipt if the sender is running out of credit and there is more.
func (s *stream) renewCredit() {
	if s.isOpen() && s.toldEnd < s.nextIn+maxPieces/2 && s.roomEnd() >= s.toldEnd+basePieces/4 {
		s.sendReceipt(s.nameOf(s.nextIn-1), taken)
	}
}

func (s *stream) dropEarlyPieces() {
	for _, piece := range s.early {
		s.mesh.heldBytes.Add(-int64(len(piece)))
	}
	s.early = nil
}
