package face

import (
	"errors"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	acceptRetry = 50 * time.Millisecond
	// tlsHandshake is the first byte of a TLS connection, and of no NDN packet.
	tlsHandshake = 22
	// firstByteWait is how long a connection to a port for both TLS and TCP may be silent before it counts as plain.
	firstByteWait = 2 * time.Second
)

// streamListener is a Unix or TCP socket that accepts plain connections, TLS ones, or both.
type streamListener struct {
	net.Listener
	plain, secure atomic.Bool
}

// enable adds the connections of a scheme.
func (l *streamListener) enable(scheme string) {
	if scheme == "tls" {
		l.secure.Store(true)
	} else {
		l.plain.Store(true)
	}
}

func (h *Hub) acceptStreams(listener *streamListener) {
	for {
		conn, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			h.options.Log.Warn("cannot accept a connection", "error", err)
			h.sleep(acceptRetry)
		default:
			h.workers.Go(func() { h.serveAccepted(listener, h.newStream(conn)) })
		}
	}
}

func (h *Hub) serveAccepted(listener *streamListener, s *stream) {
	defer s.close()
	source, _ := netip.ParseAddrPort(s.conn.RemoteAddr().String()) // A Unix socket has none.
	if listener.secure.Load() && (!listener.plain.Load() || s.beginsWithTLS()) {
		h.acceptTLS(s, source.Addr())
	} else {
		h.servePlain(s, source.Addr())
	}
}

// beginsWithTLS looks at the first byte without taking it.
func (s *stream) beginsWithTLS() bool {
	var first [1]byte
	_ = s.conn.SetReadDeadline(time.Now().Add(firstByteWait)) // If it is closed, the next read says so.
	_ = s.raw.Read(func(fd uintptr) bool {
		_, _, err := syscall.Recvfrom(int(fd), first[:], syscall.MSG_PEEK)
		return !errors.Is(err, syscall.EAGAIN)
	})
	_ = s.conn.SetReadDeadline(time.Time{})
	return first[0] == tlsHandshake
}

func (h *Hub) servePlain(s *stream, source netip.Addr) {
	var e *Endpoint
	remote, local, isLocal := describe(s)
	h.Do(func() {
		e = h.accept(source, remote, local, isLocal)
		if e == nil {
			return
		}
		if s.distant {
			e.takeTurns()
		}
		e.onClose = func() { go s.close() }
		e.attachStream(s)
		h.emit(Created, e)
	})
	if e != nil {
		err := h.readStream(e, s, nil)
		h.options.Log.Debug("face closed", "face", e.Face.ID(), "remote", e.Remote, "cause", err)
		h.Do(e.Close)
	}
}
