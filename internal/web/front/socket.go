package front

import (
	"errors"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// gatherSize has room for net/http's write buffer of 4 KiB and a head's own fields, as TLS records.
const gatherSize = 5<<10 + maxOwnFields

var (
	gatherBuffers = sync.Pool{New: func() any { return new([gatherSize]byte) }}

	errStalled = errors.New("the client has stopped reading or sending")
)

// socket is a client's TCP connection, below TLS. A write to it waits for as long as the client makes progress.
type socket struct {
	net.Conn
	raw      syscall.RawConn // nil if the connection has no descriptor
	direct   *directIO
	timeouts *timeouts
	onClose  func(*socket)
	// waits counts the intervals of timeouts.retry for which a write has been blocked.
	waits atomic.Uint64
	// resets is whether closing the socket resets the connection.
	resets atomic.Bool

	deadlineMu     sync.Mutex
	deadline       time.Time // for writes, as the layers above have set it
	ignoreDeadline bool

	writeMu  sync.Mutex
	gathered []byte // nil outside gather and release
}

func newSocket(conn net.Conn, limits *timeouts, onClose func(*socket)) *socket {
	s := &socket{Conn: conn, timeouts: limits, onClose: onClose}
	if tcp, ok := conn.(syscall.Conn); ok {
		s.raw, _ = tcp.SyscallConn() // It fails only on a nil connection.
	}
	s.direct = newDirectIO(conn, s.raw)
	s.scheduleRetry()
	return s
}

func (s *socket) Read(p []byte) (int, error) { return s.direct.read(p) }

// gather holds back small writes until a large one or release, so that they share a system call.
func (s *socket) gather() {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.gathered = gatherBuffers.Get().(*[gatherSize]byte)[:0]
}

// release sends what has been held back since gather.
func (s *socket) release() error {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	_, err := s.sendLocked(nil)
	gatherBuffers.Put((*[gatherSize]byte)(s.gathered[:gatherSize]))
	s.gathered = nil
	return err
}

func (s *socket) Write(p []byte) (int, error) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if len(s.gathered)+len(p) <= cap(s.gathered) {
		s.gathered = append(s.gathered, p...)
		return len(p), nil
	}
	return s.sendLocked(p)
}

// sendLocked writes what is gathered and then p. It returns how much of p was written.
func (s *socket) sendLocked(p []byte) (int, error) {
	held := len(s.gathered)
	if held+len(p) == 0 {
		return 0, nil
	}
	sent := s.direct.tryWrite(s.gathered, p)
	rest, err := s.sendPatiently(s.gathered[min(sent, held):], p[max(sent-held, 0):])
	sent += rest
	s.gathered = s.gathered[:0]
	if sent < held {
		s.reset() // The layers above believe that these bytes have been sent.
		return 0, err
	}
	if err != nil && s.resets.Load() {
		s.reset() // The reply can no longer be whole, even if its handler returns as usual.
	}
	return sent - held, err
}

// sendPatiently tries again at intervals. The kernel wakes a writer only when a third of the send buffer
// is free, which may be megabytes, but it takes more bytes as soon as the client has read some.
func (s *socket) sendPatiently(first, second []byte) (sent int, err error) {
	if len(first)+len(second) == 0 {
		return 0, nil
	}
	unsent := slices.DeleteFunc(net.Buffers{first, second}, func(part []byte) bool { return len(part) == 0 })
	var progress time.Time
	for {
		n, err := unsent.WriteTo(s.Conn)
		sent += int(n)
		if !errors.Is(err, os.ErrDeadlineExceeded) || !s.scheduleRetry() {
			return sent, err
		}
		if !progress.IsZero() {
			s.waits.Add(1)
		}
		if n > 0 || progress.IsZero() {
			progress = time.Now()
		}
		if time.Since(progress) >= s.timeouts.stall {
			s.reset()
			return sent, errStalled
		}
	}
}

// scheduleRetry sets the connection's write deadline to the next retry. It reports false if the deadline of
// the layers above has passed.
func (s *socket) scheduleRetry() bool {
	s.deadlineMu.Lock()
	defer s.deadlineMu.Unlock()
	now := time.Now()
	next := now.Add(s.timeouts.retry)
	if !s.deadline.IsZero() && s.deadline.Before(next) {
		next = s.deadline
	}
	_ = s.Conn.SetWriteDeadline(next) // If the connection is closed, the write says so.
	return next.After(now)
}

func (s *socket) SetWriteDeadline(deadline time.Time) error {
	s.deadlineMu.Lock()
	changed := !s.ignoreDeadline && !deadline.Equal(s.deadline)
	if changed {
		s.deadline = deadline
	}
	s.deadlineMu.Unlock()
	if changed {
		s.scheduleRetry()
	}
	return nil
}

func (s *socket) SetDeadline(deadline time.Time) error {
	return errors.Join(s.SetReadDeadline(deadline), s.SetWriteDeadline(deadline))
}

// ignoreWriteDeadlines leaves later writes to be bounded by the client's progress alone.
func (s *socket) ignoreWriteDeadlines() {
	s.deadlineMu.Lock()
	defer s.deadlineMu.Unlock()
	s.deadline = time.Time{}
	s.ignoreDeadline = true
}

// resetOnClose says whether the connection is to end with a reset. That holds even if the process is killed.
func (s *socket) resetOnClose(resets bool) {
	was := s.resets.Swap(resets)
	tcp, ok := s.Conn.(interface{ SetLinger(int) error })
	if !ok || was == resets {
		return
	}
	seconds := -1
	if resets {
		seconds = 0
	}
	_ = tcp.SetLinger(seconds) // It fails only if the connection has ended.
}

// reset ends the connection and drops what the kernel has not sent.
func (s *socket) reset() {
	s.resetOnClose(true)
	_ = s.Close()
}

func (s *socket) CloseWrite() error {
	if tcp, ok := s.Conn.(closeWriter); ok {
		return tcp.CloseWrite()
	}
	return errors.ErrUnsupported
}

type closeWriter interface{ CloseWrite() error }

// discardInput reads until the client closes its side or falls silent. To close a socket with unread input
// would reset the connection, and a client that is still sending would never look at its reply.
func (s *socket) discardInput() {
	end := time.Now().Add(s.timeouts.linger)
	buffer := gatherBuffers.Get().(*[gatherSize]byte)
	defer gatherBuffers.Put(buffer)
	for left := s.timeouts.linger; left > 0; left = time.Until(end) {
		_ = s.SetReadDeadline(time.Now().Add(min(left, s.timeouts.lingerSilence)))
		if _, err := s.Read(buffer[:]); err != nil {
			return
		}
	}
}

func (s *socket) Close() error {
	s.onClose(s)
	return s.Conn.Close()
}
