package face

import (
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// A read buffer starts small and doubles whenever a read fills it.
	firstReadBuffer = 16 << 10
	maxReadBuffer   = 256 << 10
	// A reader lets go of the lock, and writes, after it has produced this much.
	flushBytes       = 128 << 10
	streamSendBuffer = 1 << 20
)

// streamConn is a Unix or TCP connection.
type streamConn interface {
	net.Conn
	syscall.Conn
	SetWriteBuffer(bytes int) error
	CloseWrite() error
}

type stream struct {
	conn streamConn
	raw  syscall.RawConn
	// distant is true for TCP to another host, whose queue is kept in the node.
	isTCP, distant bool
	unsentLimit    int // as last told to the kernel

	// The arguments and result of writeOnce, which is bound once so that a write allocates nothing.
	writeOnce func(fd uintptr) bool
	unsent    []byte

	// The same for readOnce.
	readOnce func(fd uintptr) bool
	room     []byte
	received int
	readErr  error
}

// newStream needs no lock.
func (h *Hub) newStream(conn net.Conn) *stream {
	s := &stream{conn: conn.(streamConn)}
	s.raw, _ = s.conn.SyscallConn() // fails only on a nil connection
	if remote, isTCP := conn.RemoteAddr().(*net.TCPAddr); isTCP {
		s.isTCP = true
		s.distant = !remote.IP.IsLoopback()
	} else {
		_ = s.conn.SetWriteBuffer(streamSendBuffer) // only a matter of speed
	}
	if s.distant {
		h.chooseBBR(s)
	}
	s.writeOnce = func(fd uintptr) bool {
		s.unsent = s.unsent[writeNow(fd, s.unsent):]
		return true
	}
	s.readOnce = func(fd uintptr) bool {
		s.received, s.readErr = readNow(fd, s.room)
		return !errors.Is(s.readErr, syscall.EAGAIN)
	}
	return s
}

func (h *Hub) chooseBBR(s *stream) {
	err := useBBR(s.raw)
	if err != nil && !h.warnedOfBBR.Swap(true) {
		h.options.Log.Warn("TCP cannot use BBR, so links that lose packets will be slow; on Linux, run `modprobe tcp_bbr` and add bbr "+
			"to the sysctl net.ipv4.tcp_allowed_congestion_control; elsewhere, use udp:// addresses", "cause", err)
	}
}

// Read bypasses the scheduler after a small read. An ordinary system call in an idle process first wakes
// the runtime's monitor, which delays the packet; but under load the monitor has to be awake to preempt.
func (s *stream) Read(room []byte) (n int, err error) {
	s.room = room
	if s.received < smallBatch && s.raw.Read(s.readOnce) == nil {
		if s.received > 0 {
			return s.received, nil
		}
		if s.readErr != nil && !errors.Is(s.readErr, syscall.EINTR) {
			return 0, s.readErr // The kernel reports it only once.
		}
	}
	s.received, err = s.conn.Read(room) // It also reports the end.
	return s.received, err
}

func (s *stream) tryWrite(batch *link.Batch) bool {
	s.unsent = batch.Bytes
	if len(s.unsent) > 0 {
		_ = s.raw.Write(s.writeOnce)
	}
	return len(s.unsent) == 0
}

func (s *stream) finishWrite(*link.Batch) { _, _ = s.conn.Write(s.unsent) }

func (s *stream) poll() socketState {
	if s.isTCP {
		return s.pollTCP()
	}
	return socketState{unsent: kernelQueue(s.raw)}
}

var errNotNDN = errors.New("the stream is not a sequence of NDN packets")

// readStream feeds a connection to the engine until it fails, or until admitted, which may be nil and
// is called with the lock held, returns false.
func (h *Hub) readStream(e *Endpoint, conn io.Reader, admitted func() bool) error {
	buffer, filled := make([]byte, firstReadBuffer), 0
	var spare []*Endpoint
	for first := true; ; first = false {
		n, err := conn.Read(buffer[filled:])
		if err != nil {
			return err
		}
		filled += n
		rest := buffer[:filled]
		// A web page can make a browser send HTTP here, with a management command in its body.
		if first && buffer[0] >= 'A' && buffer[0] <= 'Z' {
			err = errNotNDN
		}
		for more := true; more; {
			h.lock()
			if admitted != nil && !admitted() {
				h.unlock(spare)
				return net.ErrClosed
			}
			refusedBefore := e.Face.Counters.OutNacks
			if err == nil {
				rest, err = e.receiveFrames(rest)
			}
			more = h.produced >= flushBytes && err == nil
			if err != nil {
				h.engine.CountDrop(fw.DropMalformed)
			}
			refused := e.Face.Counters.OutNacks - refusedBefore
			spare = h.unlock(spare)
			h.slowDown(refused)
		}
		if err != nil {
			return err
		}
		if filled == len(buffer) && filled < maxReadBuffer {
			buffer = make([]byte, 2*filled)
		}
		filled = copy(buffer, rest)
	}
}

// receiveFrames takes whole frames from the start of a stream's bytes, and returns the rest.
func (e *Endpoint) receiveFrames(bytes []byte) ([]byte, error) {
	for e.hub.produced < flushBytes {
		_, length, width := tlv.ReadHeader(bytes)
		if length > uint64(ndn.MaxPacketSize-width) {
			return nil, errNotNDN
		}
		end := width + int(length)
		if width == 0 || end > len(bytes) {
			break
		}
		e.receive(bytes[:end])
		bytes = bytes[end:]
	}
	return bytes, nil
}

// describe returns a connection's URIs as NFD writes them, and whether it stays on this machine.
func describe(s *stream) (remote, local string, isLocal bool) {
	if tcp, ok := s.conn.RemoteAddr().(*net.TCPAddr); ok {
		own := s.conn.LocalAddr().(*net.TCPAddr)
		return address.Of("tcp", tcp.AddrPort()).String(), address.Of("tcp", own.AddrPort()).String(), tcp.IP.IsLoopback()
	}
	_ = s.raw.Control(func(fd uintptr) { remote = fmt.Sprintf("fd://%d", fd) }) // if closed, the reader ends the face
	return remote, "unix://" + s.conn.LocalAddr().String(), true
}

// attachStream gives a face its plain connection.
func (e *Endpoint) attachStream(s *stream) {
	if s.isTCP {
		e.tcp = s
	}
	e.outbox.connect(s)
}

// close waits for reads and writes to return, so it must not be called with the hub's lock held.
func (s *stream) close() { _ = s.conn.Close() }

// sleep ends early when the hub closes.
func (h *Hub) sleep(duration time.Duration) {
	select {
	case <-h.ctx.Done():
	case <-time.After(duration):
	}
}
