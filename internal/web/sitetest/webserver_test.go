package sitetest

import (
	"context"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// Header lines that many tests use.
const (
	fresh   = "Cache-Control: max-age=600"
	private = "Cache-Control: private"
	noStore = "Cache-Control: no-store"
	// aged makes a reply that is fresh for 600 s stale from the start.
	aged = "Age: 700"
	// These two let a stale reply be used for an hour.
	whileRevalidating = "Cache-Control: stale-while-revalidate=3600"
	ifError           = "Cache-Control: stale-if-error=3600"

	firstTag  = `ETag: "1"`
	secondTag = `ETag: "2"`
	inMarch   = "Last-Modified: Mon, 03 Mar 2025 10:00:00 GMT"
	inApril   = "Last-Modified: Thu, 03 Apr 2025 10:00:00 GMT"
)

// webServer runs a site that the test can replace, and records what it is asked.
type webServer struct {
	t       *testing.T
	url     string
	address string
	// sent counts the bytes of bodies.
	sent atomic.Int64
	// busy counts the requests that are being answered.
	busy atomic.Int64

	mu       sync.Mutex
	site     http.HandlerFunc
	requests []*http.Request
}

func startWebServer(t *testing.T, site http.HandlerFunc) *webServer {
	t.Helper()
	return startWebServerAt(t, "127.0.0.1:0", site)
}

func startWebServerAt(t *testing.T, address string, site http.HandlerFunc) *webServer {
	t.Helper()
	listener, err := net.Listen("tcp", address)
	daemontest.Must(t, err)
	web := &webServer{t: t, address: listener.Addr().String(), site: site}
	// The context of every request ends with the test, so no handler stays at a gate.
	config := &http.Server{Handler: web, BaseContext: func(net.Listener) context.Context { return t.Context() }}
	server := &httptest.Server{Listener: listener, Config: config}
	server.Start()
	t.Cleanup(server.Close)
	web.url = server.URL
	return web
}

func (s *webServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.busy.Add(1)
	defer s.busy.Add(-1)
	s.mu.Lock()
	s.requests = append(s.requests, r.Clone(r.Context()))
	site := s.site
	s.mu.Unlock()
	site(countingWriter{w, &s.sent}, r)
}

// become replaces the site for the requests that are yet to come.
func (s *webServer) become(site http.HandlerFunc) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.site = site
}

func (s *webServer) asked() []*http.Request {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.requests)
}

func (s *webServer) last() *http.Request {
	s.t.Helper()
	requests := s.asked()
	if len(requests) == 0 {
		s.t.Fatal("the web server was not asked")
	}
	return requests[len(requests)-1]
}

func (s *webServer) awaitRequests(count int) {
	s.t.Helper()
	daemontest.Eventually(s.t, fmt.Sprint(count, " requests at the web server"), func() bool { return len(s.asked()) >= count })
}

func (s *webServer) awaitIdle() {
	s.t.Helper()
	daemontest.Eventually(s.t, "the web server's replies to end", func() bool { return s.busy.Load() == 0 })
}

func (s *webServer) wantRequests(count int) {
	s.t.Helper()
	got := len(s.asked())
	if got != count {
		s.t.Fatalf("the web server had %d requests, want %d", got, count)
	}
}

func (s *webServer) wantAtMostRequests(count int) {
	s.t.Helper()
	got := len(s.asked())
	if got > count {
		s.t.Fatalf("the web server had %d requests, want at most %d", got, count)
	}
}

func (s *webServer) wantAtMostBytes(count int) {
	s.t.Helper()
	got := s.sent.Load()
	if got > int64(count) {
		s.t.Fatalf("the web server sent %d bytes in %d replies, want at most %d", got, len(s.asked()), count)
	}
}

type countingWriter struct {
	http.ResponseWriter
	sent *atomic.Int64
}

func (w countingWriter) Write(data []byte) (int, error) {
	n, err := w.ResponseWriter.Write(data)
	w.sent.Add(int64(n))
	return n, err
}

func (w countingWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func setHeaders(w http.ResponseWriter, lines ...string) { maps.Copy(w.Header(), headerOf(lines)) }

// push sends a part of a body at once, and reports whether it could.
func push(w http.ResponseWriter, part string) bool {
	_, err := io.WriteString(w, part)
	return err == nil && http.NewResponseController(w).Flush() == nil
}

// hangUp breaks the connection, whatever has been sent.
func hangUp(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }

func lengthOf(body string) string { return fmt.Sprint("Content-Length: ", len(body)) }

// answer is a site that gives one reply, whatever conditions and ranges the request has.
func answer(status int, body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		setHeaders(w, with(headers, lengthOf(body))...)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func page(body string, headers ...string) http.HandlerFunc {
	return answer(http.StatusOK, body, headers...)
}

// pageOf is a site whose page is made from the request.
func pageOf(body func(*http.Request) string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { page(body(r), headers...)(w, r) }
}

// echoHeader is a site whose page is the value of one of the request's headers.
func echoHeader(name string, headers ...string) http.HandlerFunc {
	return pageOf(func(r *http.Request) string { return strings.Join(r.Header.Values(name), ", ") }, headers...)
}

func echoTarget(headers ...string) http.HandlerFunc {
	return pageOf(func(r *http.Request) string { return r.RequestURI }, headers...)
}

// file is a server of static files, which honours conditions and ranges.
func file(body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		setHeaders(w, with(headers, "Content-Type: application/octet-stream")...)
		modified, _ := http.ParseTime(w.Header().Get("Last-Modified")) // The zero time stands for none.
		http.ServeContent(w, r, "", modified, strings.NewReader(body))
	}
}

// inTurn gives each request to the next of some sites. The last one gets all that remain.
func inTurn(sites ...http.HandlerFunc) http.HandlerFunc {
	var served atomic.Int64
	return func(w http.ResponseWriter, r *http.Request) {
		turn := int(served.Add(1)) - 1
		sites[min(turn, len(sites)-1)](w, r)
	}
}

// gate holds a web server's handlers until the test opens it.
type gate chan struct{}

func (g gate) open() { close(g) }

// wait breaks the connection if the request ends before the gate opens.
func (g gate) wait(r *http.Request) {
	select {
	case <-g:
	case <-r.Context().Done():
		panic(http.ErrAbortHandler)
	}
}

// before is a site that answers only once the gate is open.
func (g gate) before(site http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		g.wait(r)
		site(w, r)
	}
}

// within is a site that sends the first bytes of a body, and the rest once the gate is open.
func (g gate) within(body string, first int, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		setHeaders(w, headers...)
		push(w, body[:first])
		g.wait(r)
		push(w, body[first:])
	}
}

var randomBytes = sync.OnceValue(func() string {
	pool := make([]byte, 25*mib)
	_, _ = rand.NewChaCha8([32]byte{}).Read(pool) // It never fails.
	return string(pool)
})

// noise returns up to 24 MiB of random bytes. Different versions differ throughout.
func noise(size, version int) string { return randomBytes()[version : version+size] }
