package front

import (
	"bufio"
	"context"
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/web/front/certs/certstest"
)

// patience is how long a test waits for something that must happen.
const patience = time.Minute

// The ways in which a client can speak to the server.
const (
	plain  = "plain"
	secure = "TLS"
	http2  = "HTTP2"
)

// rig is a server with one listener.
type rig struct {
	*testing.T
	server   *Server
	protocol string
	connect  func() (net.Conn, error)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// onBoth runs a test of HTTP/1 without and with TLS.
func onBoth(t *testing.T, name string, test func(t *testing.T, protocol string)) {
	for _, protocol := range []string{plain, secure} {
		t.Run(name+"/"+protocol, func(t *testing.T) {
			t.Parallel()
			test(t, protocol)
		})
	}
}

// eager returns timeouts under which the server looks and probes often, but never gives up on a client.
func eager() timeouts {
	const never = time.Hour
	return timeouts{
		head: never, idle: never, stall: never, halfClosed: never, linger: never, lingerSilence: never,
		retry: 5 * time.Millisecond, watch: time.Millisecond, probe: 2 * time.Millisecond,
	}
}

// onLoopback starts a server on a real socket.
func onLoopback(t *testing.T, protocol string, limits timeouts, handler http.HandlerFunc) *rig {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	r := &rig{T: t, protocol: protocol, connect: func() (net.Conn, error) { return net.Dial("tcp", listener.Addr().String()) }}
	r.serve(listener, limits, handler)
	return r
}

// onPipes starts a server with the real timeouts, for use in virtual time.
func onPipes(t *testing.T, protocol string, handler http.HandlerFunc) *rig {
	listener := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
	r := &rig{T: t, protocol: protocol, connect: listener.dial}
	r.serve(listener, defaultTimeouts, handler)
	return r
}

// panicReporter fails a test if the server logs a panic.
type panicReporter struct{ seen *atomic.Pointer[string] }

func (p panicReporter) Write(line []byte) (int, error) {
	if text := string(line); strings.Contains(text, "panic") {
		p.seen.Store(&text)
	}
	return len(line), nil
}

func (r *rig) serve(listener net.Listener, limits timeouts, handler http.Handler) {
	var panicked atomic.Pointer[string]
	r.server = newServer(handler, Options{MaxHeaderBytes: 16 << 10, ErrorLog: log.New(panicReporter{&panicked}, "", 0)}, limits)
	certificate, err := tls.X509KeyPair(certstest.Issue(r, "test"))
	must(r.T, err)
	var serving sync.WaitGroup
	serving.Go(func() {
		if r.protocol == plain {
			_ = r.server.Serve(listener)
		} else {
			_ = r.server.ServeTLS(listener, func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &certificate, nil })
		}
	})
	r.Cleanup(func() {
		_ = r.server.Close()
		serving.Wait()
		if text := panicked.Load(); text != nil {
			r.Error(*text)
		}
	})
}

func (r *rig) openSockets() int {
	r.server.mu.Lock()
	defer r.server.mu.Unlock()
	return len(r.server.sockets)
}

func (r *rig) eventually(what string, holds func() bool) {
	r.Helper()
	for giveUp := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(giveUp) {
			r.Fatal("gave up waiting for", what)
		}
	}
}

func (r *rig) await(what string, done <-chan struct{}) {
	r.Helper()
	select {
	case <-done:
	case <-time.After(patience):
		r.Fatal("gave up waiting for", what)
	}
}

// client returns an ordinary client. In HTTP/2 its window for a stream is 64 KiB.
func (r *rig) client() *http.Client {
	transport := &http.Transport{
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return r.connect() },
		TLSClientConfig:   &tls.Config{InsecureSkipVerify: true},
		ForceAttemptHTTP2: r.protocol == http2,
		HTTP2:             &http.HTTP2Config{MaxReceiveBufferPerStream: 64 << 10},
	}
	r.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport}
}

func (r *rig) url() string {
	if r.protocol == plain {
		return "http://site.test/"
	}
	return "https://site.test/"
}

// rawClient speaks HTTP/1 by hand.
type rawClient struct {
	net.Conn
	t   *testing.T
	tcp net.Conn
	in  *bufio.Reader
}

// send opens a connection and writes text to it.
func (r *rig) send(text string) *rawClient {
	r.Helper()
	tcp, err := r.connect()
	must(r.T, err)
	r.Cleanup(func() { _ = tcp.Close() })
	if _, isTCP := tcp.(*net.TCPConn); isTCP {
		must(r.T, tcp.SetDeadline(time.Now().Add(patience)))
	}
	c := &rawClient{Conn: tcp, t: r.T, tcp: tcp}
	if r.protocol != plain {
		c.Conn = tls.Client(tcp, &tls.Config{InsecureSkipVerify: true})
	}
	c.in = bufio.NewReader(c.Conn)
	c.write(text)
	return c
}

func (c *rawClient) write(text string) {
	c.t.Helper()
	_, err := io.WriteString(c, text)
	must(c.t, err)
}

func (c *rawClient) finishSending() {
	if encrypted, ok := c.Conn.(*tls.Conn); ok {
		must(c.t, encrypted.CloseWrite())
	}
	must(c.t, c.tcp.(*net.TCPConn).CloseWrite())
}

// head reads the head of a reply.
func (c *rawClient) head() *http.Response {
	c.t.Helper()
	response, err := http.ReadResponse(c.in, nil)
	must(c.t, err)
	return response
}

// expect reads a whole reply and checks it. It reports whether the reply closes the connection.
func (c *rawClient) expect(status int, want string) (closes bool) {
	c.t.Helper()
	response := c.head()
	defer response.Body.Close()
	got, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != status || string(got) != want {
		c.t.Fatalf("got %d and %d bytes (%.60q), %v; want %d and %d bytes", response.StatusCode, len(got), got, err, status, len(want))
	}
	return response.Close
}

// skipTo reads up to the end of a text.
func (c *rawClient) skipTo(text string) {
	c.t.Helper()
	var seen []byte
	for !strings.HasSuffix(string(seen), text) {
		b, err := c.in.ReadByte()
		must(c.t, err)
		seen = append(seen, b)
	}
}

type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
}

func (l *pipeListener) dial() (net.Conn, error) {
	near, far := net.Pipe()
	l.conns <- far
	return near, nil
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	close(l.closed)
	return nil
}

func (l *pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

const get = "GET / HTTP/1.1\r\nHost: a\r\n\r\n"

func flush(w http.ResponseWriter, text string) {
	_, _ = io.WriteString(w, text)
	_ = http.NewResponseController(w).Flush()
}
