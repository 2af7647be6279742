package mesh

import (
	"encoding/binary"
	"net"
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/support/rtt"
	"github.com/icdn-go/icdn/ndn"
)

// A stream is a reliable byte pipe between two nodes. Each side sends its bytes as the parameters of
// Interests named /localhop/icdn/stream/<id, sequence number>; the Data in reply is the receipt.
// An empty piece ends the stream. TLS on top protects the bytes.
const streamPrefix = "\x08\x08localhop\x08\x04icdn\x08\x06stream"

// The receipts.
const (
	taken byte = iota
	busy
	unknown
)

const (
	pieceSize = 7000
	// maxPieces bounds the pieces without a receipt, and those that wait to be read.
	maxPieces = 64
	minResend = 100 * time.Millisecond
	// giveUpAfter is how long a stream with something to send may hear nothing.
	giveUpAfter = 2 * time.Second
)

type streamKey struct {
	face *fw.Face
	id   uint64
}

// stream's fields are guarded by the node's lock, but for the channels and pipe.
type stream struct {
	streamKey
	mesh    *Mesh
	dialled bool
	pipe    net.Conn

	nextOut uint64
	unacked []piece
	room    chan struct{} // one token for each piece that may be sent
	rtt     rtt.Estimator
	heard   time.Duration
	timer   *fw.Timer
	ending  bool

	nextIn   uint64
	early    map[uint64][]byte
	received chan []byte
	closed   chan struct{}
}

type piece struct {
	sequence uint64
	wire     []byte
	sentAt   time.Duration
	resent   int
}

// newStream returns the stream's end for its user.
func (m *Mesh) newStream(key streamKey, dialled bool) net.Conn {
	user, pipe := net.Pipe()
	s := &stream{
		streamKey: key, mesh: m, dialled: dialled, pipe: pipe, early: map[uint64][]byte{},
		room: make(chan struct{}, maxPieces), received: make(chan []byte, maxPieces), closed: make(chan struct{}),
	}
	s.timer, m.streams[key] = m.node.Engine.NewTimer(s.resend), s
	m.workers.Go(s.pumpOut)
	m.workers.Go(s.pumpIn)
	return user
}

func (s *stream) pumpOut() {
	buffer := make([]byte, pieceSize)
	for {
		size, err := s.pipe.Read(buffer)
		select {
		case s.room <- struct{}{}:
		case <-s.closed:
			return
		}
		if size > 0 || err != nil {
			s.mesh.node.Do(func() { s.send(buffer[:size]) })
		} else {
			<-s.room
		}
		if err != nil {
			return
		}
	}
}

func (s *stream) pumpIn() {
	defer func() { _ = s.pipe.Close() }()
	for bytes := range s.received {
		if _, err := s.pipe.Write(bytes); err != nil || len(bytes) == 0 {
			return
		}
	}
}

func (s *stream) send(bytes []byte) {
	engine := s.mesh.node.Engine
	if s.mesh.streams[s.streamKey] != s {
		return
	}
	label := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, s.id), s.nextOut)
	interest := ndn.Interest{Name: ndn.Name(streamPrefix).Append(ndn.NewComponent(ndn.TypeGeneric, label)), Nonce: engine.Rand().Uint32()}
	interest.SetParameters(bytes)
	if len(s.unacked) == 0 {
		s.heard = engine.Now()
		s.timer.Reset(minResend)
	}
	s.unacked, s.ending = append(s.unacked, piece{sequence: s.nextOut, wire: interest.Append(nil), sentAt: engine.Now()}), len(bytes) == 0
	s.nextOut++
	s.face.Send(ndn.Frame{Payload: s.unacked[len(s.unacked)-1].wire})
}

func (s *stream) resend() {
	now := s.mesh.node.Engine.Now()
	if len(s.unacked) > 0 && now-s.heard > giveUpAfter+4*s.rtt.Mean {
		s.close()
		return
	}
	for i := range s.unacked {
		p := &s.unacked[i]
		if now-p.sentAt >= s.rtt.Timeout(3*minResend, minResend)<<min(p.resent, 1) {
			p.sentAt, p.resent = now, p.resent+1
			s.face.Send(ndn.Frame{Payload: p.wire})
			s.mesh.node.View.Poll(s.face)
		}
	}
	if len(s.unacked) > 0 {
		s.timer.Reset(minResend / 2)
	}
}

func (s *stream) onReceipt(sequence uint64, receipt byte) {
	at, now := slices.IndexFunc(s.unacked, func(p piece) bool { return p.sequence == sequence }), s.mesh.node.Engine.Now()
	switch s.heard = now; {
	case at < 0 || receipt == busy:
	case receipt != taken:
		// A later piece may have overtaken the one that opens the stream.
		if sequence == 0 || s.unacked[0].sequence != 0 || !s.dialled {
			s.close()
		}
	default:
		if s.unacked[at].resent == 0 {
			s.rtt.Add(now - s.unacked[at].sentAt)
		}
		s.unacked = slices.Delete(s.unacked, at, at+1)
		if <-s.room; s.ending && len(s.unacked) == 0 {
			s.close()
		}
	}
}

func (s *stream) onPiece(sequence uint64, bytes []byte) (receipt byte) {
	if sequence >= s.nextIn+uint64(maxPieces-len(s.received)) {
		return busy
	}
	if sequence >= s.nextIn {
		s.early[sequence] = append([]byte{}, bytes...)
	}
	for ; s.early[s.nextIn] != nil; s.nextIn++ {
		s.received <- s.early[s.nextIn]
		delete(s.early, s.nextIn)
	}
	return taken
}

// close lets the user read what has arrived, and then ends the pipe.
func (s *stream) close() {
	m := s.mesh
	delete(m.streams, s.streamKey)
	s.timer.Stop()
	close(s.received)
	close(s.closed)
	_ = s.pipe.SetDeadline(time.Now().Add(giveUpAfter))
	if s.dialled {
		m.node.Hangup(s.face)
	}
}

func (m *Mesh) onPacket(from *fw.Face, _ *ndn.Frame, interest *ndn.Interest, data *ndn.Data) {
	var name ndn.Name
	if data != nil {
		name = data.Name
	} else {
		name = interest.Name
	}
	component, _ := name[len(streamPrefix):].Cut()
	label := component.Value()
	if len(label) != 16 {
		return
	}
	key, sequence := streamKey{from, binary.BigEndian.Uint64(label)}, binary.BigEndian.Uint64(label[8:])
	if data != nil {
		if s := m.streams[key]; s != nil && len(data.Content) == 1 {
			s.onReceipt(sequence, data.Content[0])
		}
		return
	}
	// A stream is opened by the first piece of a TLS client's hello.
	bytes, receipt := interest.Parameters(), unknown
	if m.streams[key] == nil && sequence == 0 && len(bytes) > 5 && bytes[0] == 22 && bytes[5] == 1 && m.admits(from) {
		m.accepted <- m.newStream(key, false)
	}
	if s := m.streams[key]; s != nil {
		receipt = s.onPiece(sequence, bytes)
	}
	from.Send(ndn.Frame{Payload: (&ndn.Data{Name: name, Content: []byte{receipt}}).Append(nil, ndn.Signer{})})
}
