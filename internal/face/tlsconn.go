package face

import (
	"bufio"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/icdn-go/icdn/internal/core/link"
)

const tlsReadBuffer = 64 << 10

// tlsConn is a TLS connection to another node. crypto/tls reads and writes one record at a time, so
// it works on buffers here, and the socket is read and written in batches as a plain stream's is.
type tlsConn struct {
	stream  *stream
	records *recordBuffer
	tls     *tls.Conn
	// sealed is the batch being written, as records. It belongs to the outbox's writer.
	sealed link.Batch

	// These are set by the handshake.
	key         ed25519.PublicKey
	dialledHere bool
	since       time.Time
}

// recordBuffer stands between crypto/tls and the socket.
type recordBuffer struct {
	net.Conn
	reader *bufio.Reader
	// onlyBuffered makes Read fail rather than wait. It belongs to the connection's reader.
	onlyBuffered bool

	// The reader writes too, when TLS has it answer a change of keys, so the rest has a lock.
	mu         sync.Mutex
	collecting bool
	collected  []byte
}

// errNoMoreBuffered is a temporary error, after which crypto/tls lets the connection be read again.
var errNoMoreBuffered error = syscall.EAGAIN

func (b *recordBuffer) Read(p []byte) (int, error) {
	if b.onlyBuffered && b.reader.Buffered() == 0 {
		return 0, errNoMoreBuffered
	}
	return b.reader.Read(p)
}

func (b *recordBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	collecting := b.collecting
	if collecting {
		b.collected = append(b.collected, p...)
	}
	b.mu.Unlock()
	if collecting {
		return len(p), nil
	}
	return b.Conn.Write(p)
}

// collect ends the handshake's direct writes.
func (b *recordBuffer) collect() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.collecting = true
}

// swap returns the records written so far, and takes a buffer for the next ones.
func (b *recordBuffer) swap(empty []byte) []byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	records := b.collected
	b.collected = empty[:0]
	return records
}

// newTLSConn takes tls.Client or tls.Server as its role.
func newTLSConn(s *stream, role func(net.Conn, *tls.Config) *tls.Conn, config *tls.Config) *tlsConn {
	records := &recordBuffer{Conn: s.conn, reader: bufio.NewReaderSize(s, tlsReadBuffer)}
	return &tlsConn{stream: s, records: records, tls: role(records, config)}
}

// Read waits for one record, and adds those that have arrived with it.
func (c *tlsConn) Read(room []byte) (int, error) {
	c.records.onlyBuffered = false
	filled, err := c.tls.Read(room)
	c.records.onlyBuffered = true
	for err == nil && filled < len(room) {
		var n int
		n, err = c.tls.Read(room[filled:])
		filled += n
	}
	if filled > 0 || errors.Is(err, errNoMoreBuffered) {
		return filled, nil // crypto/tls repeats any other error at the next call.
	}
	return 0, err
}

func (c *tlsConn) tryWrite(batch *link.Batch) bool {
	_, _ = c.tls.Write(batch.Bytes) // It fails only on a connection that has failed.
	c.sealed.Bytes = c.records.swap(c.sealed.Bytes)
	return c.stream.tryWrite(&c.sealed)
}

func (c *tlsConn) finishWrite(*link.Batch) { c.stream.finishWrite(&c.sealed) }

func (c *tlsConn) poll() socketState { return c.stream.poll() }

// retire ends the writing on a connection that another has replaced, and gives the other end a moment
// to do the same, so that what is on its way is still read.
func (c *tlsConn) retire() {
	_ = c.stream.conn.SetDeadline(time.Now().Add(dialTimeout))
	_ = c.stream.conn.CloseWrite()
}
