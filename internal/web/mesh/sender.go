package mesh

import (
	"math"
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/support/ring"
	"github.com/icdn-go/icdn/internal/support/window"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// maxUnsent is how many pieces may wait for the window before the user's writes are held back.
	// Whatever waits here delays every other request on the connection.
	maxUnsent = 4
	// checkInterval is how often a stream with unacknowledged pieces looks for a broken link.
	checkInterval = 100 * time.Millisecond
)

var (
	datagramTimeouts = window.Timeouts{First: 300 * time.Millisecond, Least: 100 * time.Millisecond, Most: 500 * time.Millisecond, InOrder: true}
	// On a reliable link a late receipt is no reason to send a piece again.
	reliableTimeouts = window.Timeouts{First: time.Second, Least: time.Second, Most: time.Second}
)

// sender is the half of a stream that sends pieces until they have a receipt.
type sender struct {
	fetcher *window.Fetcher[struct{}]
	job     window.Job[struct{}]
	timer   *fw.Timer

	// unacked holds the pieces that have not been taken. The numbers below firstUnacked have a receipt, those below
	// firstUnsent have been sent, and those below nextPiece exist.
	unacked                              map[uint64]*sentPiece
	firstUnacked, firstUnsent, nextPiece uint64
	// creditEnd is the first number for which the other end has no room, or 0 if it has not said.
	creditEnd uint64
	ending    bool
	lossSeen  time.Duration

	// starts holds, in order, those of the requests whose first piece has not been taken.
	starts ring.Queue[*start]
	// forgotten is set once the far end has said that it does not know the stream. Nothing is sent from
	// then on. firstRefused is the lowest number that it has certainly not taken.
	forgotten    bool
	firstRefused uint64

	// room wakes pumpOut, which waits either for the link or, if awaitsWindow is set, for transmit.
	room         chan struct{}
	awaitsWindow bool
}

func (s *stream) startSending() {
	config := window.Config{Least: 4 * pieceSize, First: 16 * pieceSize, Most: maxPieces * pieceSize, Burst: 3 * time.Millisecond}
	if s.face.Reliable {
		config.First = 256 * pieceSize // The link holds the stream back by itself.
	}
	s.fetcher = window.NewFetcher[struct{}](config, datagramTimeouts)
	s.fetcher.Add(&s.job)
	s.timer = s.mesh.node.Engine.NewTimer(s.onTimer)
	s.unacked = map[uint64]*sentPiece{}
	s.firstRefused = math.MaxUint64
	s.lossSeen = s.face.LossAt
	s.room = make(chan struct{}, 1)
	s.mesh.workers.Go(s.pumpOut)
}

// pumpOut turns the user's writes into pieces. It hashes them without the lock.
func (s *stream) pumpOut() {
	buffer := make([]byte, 2*pieceSize)
	var number uint64
	for {
		size, err := s.pipe.Read(buffer)
		var wires [][]byte
		for bytes := range slices.Chunk(buffer[:size], pieceSize) {
			wires = append(wires, s.encodePiece(number, bytes))
			number++
		}
		if err != nil {
			wires = append(wires, s.encodePiece(number, nil))
		}
		var hasRoom bool
		s.mesh.node.Do(func() {
			s.add(wires, err != nil)
			hasRoom = s.hasRoom()
		})
		if err != nil || !hasRoom && !s.awaitRoom() {
			return
		}
	}
}

func (s *stream) encodePiece(number uint64, bytes []byte) []byte {
	// The nonce is of no use to a handler, but an Interest must have one.
	interest := ndn.Interest{Name: s.nameOf(number), Nonce: uint32(s.id + number)}
	interest.SetParameters(bytes)
	return interest.Append(make([]byte, 0, len(bytes)+128))
}

// hasRoom reports whether the user may write more. If not, room is signalled later.
func (s *stream) hasRoom() bool {
	s.awaitsWindow = s.nextPiece-s.firstUnsent > maxUnsent
	if s.awaitsWindow {
		return false
	}
	endpoint := face.EndpointOf(s.face)
	return endpoint == nil || endpoint.HasRoom(link.Streams, func() { signal(s.room) })
}

// awaitRoom returns false if the stream has closed.
func (s *stream) awaitRoom() bool {
	for hasRoom := false; !hasRoom; {
		select {
		case <-s.room:
		case <-s.closed:
			return false
		}
		s.mesh.node.Do(func() { hasRoom = s.hasRoom() })
	}
	return true
}

func (s *stream) add(wires [][]byte, ending bool) {
	if !s.isOpen() || len(wires) == 0 {
		return
	}
	if len(s.unacked) == 0 {
		s.heard = s.mesh.node.Engine.Now()
		s.lossSeen = s.face.LossAt // An earlier loss took nothing of this stream's.
	}
	for _, wire := range wires {
		s.unacked[s.nextPiece] = &sentPiece{wire: wire}
		s.nextPiece++
	}
	s.job.Size = len(wires[0])
	s.ending = ending
	s.transmit()
}

// transmit sends what the window and the credit allow, and sets the timer.
func (s *stream) transmit() {
	if s.forgotten {
		return
	}
	now := s.mesh.node.Engine.Now()
	s.followLink()
	creditEnd := s.creditEnd
	if creditEnd == 0 {
		creditEnd = s.firstUnacked + basePieces
	}
	// The oldest piece may always go, in case the news of more credit has been lost.
	s.job.End = min(s.nextPiece, max(creditEnd, s.firstUnacked+1))
	for {
		request, ok := s.fetcher.Next(now)
		if !ok {
			break
		}
		s.firstUnsent = max(s.firstUnsent, request.Number+1)
		s.face.Send(ndn.Frame{Payload: s.nextCopy(request.Number)})
	}
	if s.awaitsWindow && s.nextPiece-s.firstUnsent <= maxUnsent {
		s.awaitsWindow = false
		signal(s.room)
	}
	if len(s.unacked) > 0 {
		s.timer.Reset(min(s.fetcher.WakeAt()-now, checkInterval))
	}
}

// followLink suits the window to the face. A node that gives no credit refuses pieces whenever its
// reader lags, so they have to be sent again soon even on a reliable link.
func (s *stream) followLink() {
	s.fetcher.Lossless = s.face.Reliable && s.creditEnd != 0
	if s.fetcher.Lossless {
		s.fetcher.SetTimeouts(reliableTimeouts)
	} else {
		s.fetcher.SetTimeouts(datagramTimeouts)
	}
}

func (s *stream) onTimer() {
	if len(s.unacked) == 0 && !s.forgotten {
		return
	}
	if s.forgotten || s.face.Removed() || s.isSilent() && !s.isWorthWaitingFor() {
		s.close()
		return
	}
	if s.isSilent() && s.dialled != nil {
		s.mesh.reportSilence(s.dialled.Name)
	}
	if s.face.LossAt > s.lossSeen {
		s.lossSeen = s.face.LossAt
		s.fetcher.RepeatAll()
	}
	if s.isOverdue() {
		s.mesh.node.View.Poll(s.face)
	}
	s.transmit()
}

func (s *stream) isWorthWaitingFor() bool {
	return s.proved.Load() && s.quiet() <= giveUpAfter && !s.hasMoved()
}

func (s *stream) onReceipt(number uint64, receipt *ndn.Data) {
	if last, given := receipt.FinalBlockID.Number(ndn.TypeSegment); given {
		s.creditEnd = max(s.creditEnd, min(last, s.nextPiece+maxPieces)+1)
	}
	verdict := receipt.Content[0]
	switch {
	case !s.job.Waits(number) || verdict == busy:
	case verdict == taken:
		s.onTaken(number)
	case number > 0 && s.firstUnacked == 0 && s.dialled != nil:
		// This piece has overtaken the one that opens the stream.
	default:
		s.onUnknown(number, copyIn(receipt.Name))
		return
	}
	if s.ending && len(s.unacked) == 0 {
		s.close()
		return
	}
	s.transmit()
}

func (s *stream) onTaken(number uint64) {
	s.fetcher.Received(s.mesh.node.Engine.Now(), &s.job, number, window.Reply{Size: len(s.unacked[number].wire)})
	delete(s.unacked, number)
	for s.firstUnacked < s.nextPiece && s.unacked[s.firstUnacked] == nil {
		s.firstUnacked++
	}
	s.passStarts()
}
