package front

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"
)

// A small send buffer makes the kernel take parts of writes, so that they stop at all kinds of places.
func TestWritesOfAnySizeArriveWhole(t *testing.T) {
	content := make([]byte, 2<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	for name, sized := range map[string]bool{"a length": true, "chunks": false} {
		onBoth(t, name, func(t *testing.T, protocol string) {
			r := onLoopback(t, protocol, eager(), func(w http.ResponseWriter, r *http.Request) {
				conn := r.Context().Value(connKey{}).(*http1Conn)
				_ = conn.socket.Conn.(*net.TCPConn).SetWriteBuffer(48 << 10)
				if sized {
					w.Header().Set("Content-Length", strconv.Itoa(len(content)))
				}
				random := rand.New(rand.NewPCG(1, 2))
				for rest := bytes.NewBuffer(content); rest.Len() > 0; {
					_, _ = w.Write(rest.Next(random.IntN(1 << (8 + random.IntN(11)))))
				}
			})
			client := r.send(get)
			client.expect(200, string(content))
			client.write(get)
			client.expect(200, string(content))
		})
	}
}

// grudgingConn takes one byte of each write and then lets the deadline pass, as a full socket may.
type grudgingConn struct {
	net.Conn
	got bytes.Buffer
}

func (c *grudgingConn) Write(p []byte) (int, error) {
	c.got.WriteByte(p[0])
	if len(p) > 1 {
		return 1, os.ErrDeadlineExceeded
	}
	return 1, nil
}

func (c *grudgingConn) SetWriteDeadline(time.Time) error { return nil }

func TestGatheredBytesWaitForALargeWriteOrRelease(t *testing.T) {
	conn := &grudgingConn{}
	limits := eager()
	s := newSocket(conn, &limits, func(*socket) {})
	large := strings.Repeat("large", gatherSize)
	s.gather()
	for _, step := range []struct{ write, sent string }{{"head", ""}, {large, "head" + large}, {"tail", "head" + large}} {
		n, err := io.WriteString(s, step.write)
		if n != len(step.write) || err != nil || conn.got.String() != step.sent {
			t.Fatalf("%.5s: wrote %d bytes, %v; %d have been sent, want %d", step.write, n, err, conn.got.Len(), len(step.sent))
		}
	}
	must(t, s.release())
	if conn.got.String() != "head"+large+"tail" {
		t.Errorf("%d bytes were sent in all", conn.got.Len())
	}
}
