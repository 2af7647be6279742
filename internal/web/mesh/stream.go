package mesh

// A stream is a reliable byte pipe between two nodes. Each side sends its bytes in numbered pieces, as
// the parameters of Interests named /localhop/icdn/stream/<id, number>. The Data in reply is the receipt,
// and its FinalBlockId is the credit: the last number for which the receiver has room. An empty piece
// ends the stream. TLS on top protects the bytes.
//
//	the user's writes → pumpOut → unacked pieces → transmit, as the window and the credit allow
//	the user's reads  ← pumpIn  ← inbox          ← onPiece, which puts them in order
//
// A node that gives no credit has room for basePieces.

import (
	"encoding/binary"
	"net"
	"sync/atomic"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

const streamPrefix = "\x08\x08localhop\x08\x04icdn\x08\x06stream"

// The receipts.
const (
	taken byte = iota
	busy
	unknown
)

const (
	// pieceSize holds half a TLS record.
	pieceSize = 8400
	// A receiver holds basePieces for anyone. For a proved node it holds up to maxPieces, while all
	// streams together have less than maxHeldBytes.
	basePieces   = 64
	maxPieces    = 2048
	maxHeldBytes = 64 << 20

	// silenceLimit is how long a stream with something to send may hear nothing before its node
	// counts as silent. A stream that has not been proved then ends.
	silenceLimit = 2 * time.Second
	// giveUpAfter ends a proved one. It outlasts a link that is cut and mended.
	giveUpAfter = 30 * time.Second
)

type streamKey struct {
	face *fw.Face
	id   uint64
}

// stream's fields are guarded by the node's lock, unless they say otherwise.
type stream struct {
	streamKey
	mesh *Mesh
	// dialled is the node that this one opened the stream to, as the directory had it then, or nil if the other
	// end opened it.
	dialled *directory.Node
	pipe    net.Conn
	closed  chan struct{}
	// proved is set, without the lock, once TLS has shown who is at the other end.
	proved atomic.Bool
	heard  time.Duration
	// news is nil unless a request waits for it.
	news chan struct{}

	sender
	receiver
}

// streamConn is the user's end.
type streamConn struct {
	net.Conn
	stream *stream
}

func (m *Mesh) newStream(key streamKey, dialled *directory.Node) net.Conn {
	user, pipe := net.Pipe()
	s := &stream{streamKey: key, mesh: m, dialled: dialled, pipe: pipe, closed: make(chan struct{}), heard: m.node.Engine.Now()}
	s.startSending()
	s.startReceiving()
	m.streams[key] = s
	if dialled != nil {
		m.dialled[dialled.Name] = append(m.dialled[dialled.Name], s)
	}
	return streamConn{user, s}
}

// markProved takes the connection under a TLS handshake that has succeeded.
func markProved(conn net.Conn) {
	if user, ok := conn.(streamConn); ok {
		user.stream.proved.Store(true)
	}
}

func (s *stream) isOpen() bool { return s.mesh.streams[s.streamKey] == s }

// hasMoved reports whether the node that the stream was opened to is no longer at that address.
func (s *stream) hasMoved() bool {
	if s.dialled == nil {
		return false
	}
	node := s.mesh.node.Directory().Node(s.dialled.Name)
	return node == nil || node.Address != s.dialled.Address
}

func (s *stream) nameOf(number uint64) ndn.Name {
	label := binary.BigEndian.AppendUint64(make([]byte, 0, 16), s.id)
	label = binary.BigEndian.AppendUint64(label, number)
	return ndn.Name(streamPrefix).Append(ndn.NewComponent(ndn.TypeGeneric, label))
}

// close lets the user read what has arrived, and then ends the pipe.
func (s *stream) close() {
	m := s.mesh
	delete(m.streams, s.streamKey)
	s.timer.Stop()
	close(s.closed)
	s.announceNews()
	s.dropEarlyPieces()
	_ = s.pipe.SetDeadline(time.Now().Add(silenceLimit))
	if s.dialled != nil {
		m.forgetDialled(s)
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
	key := streamKey{from, binary.BigEndian.Uint64(label)}
	number := binary.BigEndian.Uint64(label[8:])
	if data == nil && number == 0 && m.streams[key] == nil && isClientHello(interest.Parameters()) && m.admits(from) {
		m.accepted <- m.newStream(key, nil)
	}
	s := m.streams[key]
	switch {
	case s == nil && data == nil:
		from.Send(ndn.Frame{Payload: (&ndn.Data{Name: name, Content: []byte{unknown}}).Append(nil, ndn.Signer{})})
	case s == nil:
	case data == nil:
		s.noteHeard()
		s.sendReceipt(name, s.onPiece(number, interest.Parameters()))
	case len(data.Content) == 1:
		s.noteHeard()
		s.onReceipt(number, data)
	}
}

func (s *stream) noteHeard() {
	s.heard = s.mesh.node.Engine.Now()
	s.announceNews()
}

// isClientHello reports whether a piece begins a TLS connection, which is what opens a stream.
func isClientHello(piece []byte) bool {
	const handshakeRecord, clientHello = 22, 1
	return len(piece) > 5 && piece[0] == handshakeRecord && piece[5] == clientHello
}

// signal wakes whoever waits on a channel with room for one value.
func signal(channel chan struct{}) {
	select {
	case channel <- struct{}{}:
	default:
	}
}
