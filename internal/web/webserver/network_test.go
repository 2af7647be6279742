package webserver

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/icdn-go/icdn/directory"
)

const timeout = 30 * time.Second

// certificate is for example.com and the names below it.
var certificate = sync.OnceValue(func() tls.Certificate {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	return server.TLS.Certificates[0]
})

// protocol is a way in which a web server can be spoken to.
type protocol struct{ name, scheme, alpn string }

var (
	plainHTTP = protocol{"plain", "http", ""}
	http1     = protocol{"HTTP1", "https", "http/1.1"}
)

// network joins a client to web servers by pipes, in virtual time. A host without a server refuses connections,
// and unreachable.example.com never answers.
type network struct {
	*testing.T
	protocol
	client *Client

	mu        sync.Mutex
	listeners map[string]*listener
	logged    strings.Builder
}

func simulate(t *testing.T, p protocol, test func(*network)) {
	roots := x509.NewCertPool()
	roots.AddCert(certificate().Leaf)
	synctest.Test(t, func(t *testing.T) {
		n := &network{T: t, protocol: p, listeners: map[string]*listener{}}
		n.client = NewClient(timeout, slog.New(slog.NewTextHandler(n, nil)))
		n.client.open = n.open
		n.client.roots = roots
		test(n)
		n.client.Close()
		time.Sleep(24 * time.Hour) // lets the handlers finish
	})
}

func simulateEach(t *testing.T, test func(*network)) {
	for _, p := range []protocol{plainHTTP, http1} {
		t.Run(p.name, func(t *testing.T) { simulate(t, p, test) })
	}
}

func (n *network) Write(line []byte) (int, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.logged.Write(line)
}

func (n *network) timesLogged(words string) int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return strings.Count(n.logged.String(), words)
}

type pipe struct{ net.Conn }

func (pipe) CloseWrite() error { return errors.ErrUnsupported }

func (n *network) open(ctx context.Context, address string) (halfCloser, error) {
	host, _ := splitAuthority(address)
	if host == "unreachable.example.com" {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	n.mu.Lock()
	l := n.listeners[host]
	n.mu.Unlock()
	if l == nil {
		return nil, syscall.ECONNREFUSED
	}
	near, far := net.Pipe()
	l.conns <- far
	return pipe{near}, nil
}

type listener struct {
	conns  chan net.Conn
	closed chan struct{}
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error { close(l.closed); return nil }
func (*listener) Addr() net.Addr { return &net.TCPAddr{} }

func (n *network) serve(host string, handler http.HandlerFunc) {
	pipes := &listener{make(chan net.Conn), make(chan struct{})}
	var l net.Listener = pipes
	if n.scheme == "https" {
		l = tls.NewListener(l, &tls.Config{Certificates: []tls.Certificate{certificate()}, NextProtos: []string{n.alpn, "http/1.1"}, SessionTicketsDisabled: true})
	}
	server := &http.Server{Handler: handler, ErrorLog: log.New(io.Discard, "", 0)}
	go func() { _ = server.Serve(l) }()
	n.Cleanup(func() { _ = server.Close() })
	n.mu.Lock()
	defer n.mu.Unlock()
	n.listeners[host] = pipes
}

// site takes base URLs without their scheme.
func (n *network) site(first string, backups ...string) *directory.Origin {
	site := &directory.Origin{Host: "shop.example", HTTP: n.scheme + "://" + first}
	for _, backup := range backups {
		site.Backups = append(site.Backups, n.scheme+"://"+backup)
	}
	return site
}

// only starts a site's one web server.
func (n *network) only(handler http.HandlerFunc) *directory.Origin {
	n.serve("a.example.com", handler)
	return n.site("a.example.com")
}

func get(site *directory.Origin, target string) Request {
	return Request{Site: site, Method: http.MethodGet, Target: target}
}

func post(site *directory.Origin, body string) Request {
	return Request{Site: site, Method: http.MethodPost, Target: "/", Body: strings.NewReader(body), Length: int64(len(body))}
}

func fetch(ctx context.Context, c *Client, r Request) (string, error) {
	response, err := c.Do(ctx, r)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), err
}

// expect checks the body of a request's reply, and returns how long that took.
func (n *network) expect(r Request, want string) time.Duration {
	n.Helper()
	began := time.Now()
	got, err := fetch(n.Context(), n.client, r)
	if got != want || err != nil {
		n.Errorf("%s %s gave %q, %v; want %q", r.Method, r.Target, got, err, want)
	}
	return time.Since(began)
}

func (n *network) expectError(r Request, words string) {
	n.Helper()
	_, err := fetch(n.Context(), n.client, r)
	if err == nil || !strings.Contains(err.Error(), words) {
		n.Errorf("%s %s gave the error %v, want one with %q", r.Method, r.Target, err, words)
	}
}

func (n *network) expectTimeout(r Request) {
	n.Helper()
	began := time.Now()
	_, err := fetch(n.Context(), n.client, r)
	cause, found := errors.AsType[net.Error](err)
	if !found || !cause.Timeout() || !strings.Contains(err.Error(), "timeout") || !strings.Contains(err.Error(), "30s") {
		n.Errorf("the error is %v, want a timeout of 30s", err)
	}
	// Closing TLS may wait 5 s for a pipe that is not being read.
	if took := time.Since(began); took < timeout || took > timeout+5*time.Second {
		n.Errorf("it took %v", took)
	}
}

// echo answers with a name, the target and the request's body.
func echo(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = io.WriteString(w, name+r.RequestURI+string(body))
	}
}

func hang(http.ResponseWriter, *http.Request) { time.Sleep(time.Hour) }

func sendNow(w http.ResponseWriter, text string) {
	_, _ = io.WriteString(w, text)
	w.(http.Flusher).Flush()
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }
