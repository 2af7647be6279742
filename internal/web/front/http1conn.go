package front

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"os"
	"sync"
	"time"
)

// http1Conn is an HTTP/1 connection as net/http sees it, above TLS if there is any.
type http1Conn struct {
	net.Conn // the socket, or TLS on it
	socket   *socket
	// cancel ends the contexts of the connection's requests.
	cancel context.CancelFunc
	// spareHeader is an empty map for the next reply, or nil. Only the goroutine that runs handlers uses it.
	spareHeader http.Header

	mu    sync.Mutex
	state http.ConnState
	// readDeadline is what net/http has asked for. It does so five times a request, so the deadline is passed
	// on only when there is a read for it.
	readDeadline time.Time
	reading      bool
	// skippedRead is whether the last read of this request was answered with nothing.
	skippedRead bool
	// readsEnded is set when a handler has returned without the whole body.
	readsEnded bool
	watcher    *time.Timer // nil unless a call of watch is due

	writeMu sync.Mutex
	output  output
	// fields are lines for the head that net/http is about to write.
	fields []byte
}

func (c *http1Conn) setState(state http.ConnState) {
	if state == http.StateActive {
		c.expect(statusLine)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state = state
	c.skippedRead = false
	if state == http.StateActive && c.watcher == nil {
		c.watcher = time.AfterFunc(c.socket.timeouts.watch, c.watch)
	}
}

// Read drops a client that stops in the middle of a request's body.
//
// During each request, net/http reads one byte in the background and cancels the request at the end of input.
// That would cut off a client that has only finished sending, so such a read returns nothing at once, and
// watch does its job. Any other reader of one byte tries again, and is then served.
func (c *http1Conn) Read(p []byte) (int, error) {
	c.mu.Lock()
	c.skippedRead = len(p) == 1 && !c.skippedRead && c.state == http.StateActive
	if c.skippedRead {
		c.mu.Unlock()
		return 0, nil
	}
	c.reading = true
	c.applyReadDeadlineLocked()
	c.mu.Unlock()

	n, err := c.Conn.Read(p)

	c.mu.Lock()
	c.reading = false
	stalled := c.waitsForBodyLocked() && errors.Is(err, os.ErrDeadlineExceeded)
	c.mu.Unlock()
	switch {
	case n > 0:
		return n, nil // TLS may report the end of input with a request's last bytes. It will do so again.
	case stalled:
		c.socket.reset()
		return 0, errStalled
	}
	return 0, err
}

// waitsForBodyLocked reports whether a read is for a body, and has no deadline from net/http or the handler.
func (c *http1Conn) waitsForBodyLocked() bool {
	return c.state == http.StateActive && c.readDeadline.IsZero() && !c.readsEnded
}

func (c *http1Conn) applyReadDeadlineLocked() {
	deadline := c.readDeadline
	switch {
	case !c.reading:
		return
	case c.readsEnded:
		deadline = time.Unix(1, 0)
	case c.waitsForBodyLocked():
		deadline = time.Now().Add(c.socket.timeouts.stall)
	}
	_ = c.Conn.SetReadDeadline(deadline) // If the connection is closed, the read says so.
}

func (c *http1Conn) SetReadDeadline(deadline time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.readDeadline = deadline
	c.applyReadDeadlineLocked()
	return nil
}

func (c *http1Conn) SetDeadline(deadline time.Time) error {
	return errors.Join(c.SetReadDeadline(deadline), c.SetWriteDeadline(deadline))
}

// endReads makes the read in progress and all later ones fail, unless the connection has been upgraded.
func (c *http1Conn) endReads() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.readsEnded = c.state == http.StateActive
	c.applyReadDeadlineLocked()
}

// CloseWrite tells the client that nothing more will come.
func (c *http1Conn) CloseWrite() error {
	if secure, ok := c.Conn.(*tls.Conn); ok {
		c.socket.ignoreWriteDeadlines() // TLS would give a slow client only five seconds to take close_notify.
		if err := secure.CloseWrite(); err != nil {
			return err
		}
	}
	return c.socket.CloseWrite()
}

// Close lingers if it follows a request, since the client may still be sending.
func (c *http1Conn) Close() error {
	c.mu.Lock()
	afterRequest := c.state == http.StateActive
	c.state = http.StateClosed
	if c.watcher != nil {
		c.watcher.Stop()
	}
	c.mu.Unlock()
	defer c.cancel()
	c.socket.resetOnClose(false)
	if !afterRequest {
		return c.Conn.Close()
	}
	if c.CloseWrite() == nil {
		c.socket.discardInput()
	}
	return c.socket.Close()
}

// http1TLSConn is an http1Conn from which net/http can fill in Request.TLS.
type http1TLSConn struct{ *http1Conn }

func (c http1TLSConn) ConnectionState() tls.ConnectionState {
	return c.Conn.(*tls.Conn).ConnectionState()
}

// asHTTP1 returns the http1Conn of a connection that net/http was given, or nil if there is none.
func asHTTP1(conn net.Conn) *http1Conn {
	if secure, ok := conn.(http1TLSConn); ok {
		return secure.http1Conn
	}
	plain, _ := conn.(*http1Conn)
	return plain
}
