package front

import (
	"bytes"
	"net/http"
	"time"
)

// A client that has closed its connection and one that has only finished sending look the same until they
// are sent something: the first answers with a reset. So if a handler is silent, the connection sends a byte
// that leaves the reply's meaning as it is. This file has that probe and the watch on the socket.

// position is where the reply stands, as far as a probe is concerned.
type position int

const (
	// elsewhere has no room for a probe.
	elsewhere position = iota
	// statusLine begins with "H", which can be sent early.
	statusLine
	// chunkSize may have a leading zero.
	chunkSize
)

// output is what an http1Conn knows of the bytes that it has sent.
type output struct {
	next position
	// sentEarly is whether the first byte of the next write has been sent as a probe.
	sentEarly bool
	// silence is how long nothing has been written since the client finished sending.
	silence time.Duration
}

// peerState is what the kernel knows of the client.
type peerState int

const (
	peerOpen peerState = iota
	peerFinishedSending
	peerGone
)

// expect says what net/http will write next. All before that must have been flushed.
func (c *http1Conn) expect(next position) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	c.output.next = next
}

func (c *http1Conn) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	before := c.output
	c.output = output{}
	if before.next == statusLine && isInterimReply(p) {
		c.output.next = statusLine
	}
	if before.sentEarly {
		n, err := c.writeLocked(p[1:])
		return n + 1, err
	}
	return c.writeLocked(p)
}

func (c *http1Conn) writeLocked(p []byte) (int, error) {
	if len(c.fields) > 0 {
		return c.writeHeadLocked(p)
	}
	return c.Conn.Write(p)
}

func isInterimReply(p []byte) bool {
	return bytes.HasPrefix(p, []byte("HTTP/1.1 1")) && bytes.HasSuffix(p, []byte("\r\n\r\n"))
}

// watch runs at intervals while a request is in progress, and ends it if the client has gone.
func (c *http1Conn) watch() {
	if c.inRequest() && c.clientHasGone() {
		c.socket.reset()
		c.cancel()
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state == http.StateActive {
		c.watcher.Reset(c.socket.timeouts.watch)
	} else {
		c.watcher = nil
	}
}

func (c *http1Conn) inRequest() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state == http.StateActive
}

func (c *http1Conn) clientHasGone() bool {
	peer := c.socket.peerState()
	if peer != peerFinishedSending {
		return peer == peerGone
	}
	idle := c.writeMu.TryLock()
	if !idle {
		return false // The write in progress will find out.
	}
	defer c.writeMu.Unlock()
	limits := c.socket.timeouts
	silence := c.output.silence
	c.output.silence += limits.watch
	if silence >= limits.halfClosed {
		return true
	}
	return silence >= limits.probe && c.probeLocked() != nil
}

// probeLocked sends a byte if the reply has room for one. It sends at most one between two writes.
func (c *http1Conn) probeLocked() (err error) {
	switch {
	case c.output.next == statusLine && !c.output.sentEarly:
		c.output.sentEarly = true
		_, err = c.Conn.Write([]byte("H"))
	case c.output.next == chunkSize:
		c.output.next = elsewhere
		_, err = c.Conn.Write([]byte("0"))
	}
	return err
}

// peerState asks the kernel, which knows of the client's close even behind input that has not been read.
func (s *socket) peerState() peerState {
	if s.raw == nil {
		return peerOpen
	}
	state := peerGone // It stays so if the socket has been closed here.
	_ = s.raw.Control(func(fd uintptr) { state = peerStateOf(int(fd), s.timeouts.stall) })
	return state
}
