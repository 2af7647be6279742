// Package front is the side of the gateway that faces web clients: the listeners and their connections,
// around any http.Handler. It adds to net/http's server what a proxy's clients expect. One that has finished
// sending still gets its reply, an early reply is not lost in a reset, a reply that is cut short never looks
// whole, and a client is dropped for standing still but not for being slow.
//
// The layers, from the bottom up, are a socket, TLS if the listener has it, an http1Conn unless the client
// speaks HTTP/2, net/http, and for each request an http1Reply or an http2Reply.
package front

import (
	"context"
	"crypto/tls"
	"log"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"
)

// timeouts are the bounds on a server's waits. Only tests use other values than defaultTimeouts.
type timeouts struct {
	// head bounds a TLS handshake and a request's head, and idle the wait for the next request.
	head, idle time.Duration
	// stall is how long a client may take nothing of a reply, or send nothing of a body.
	stall time.Duration
	// retry is how often a blocked write is tried again.
	retry time.Duration
	// watch is how often the socket of an HTTP/1 request in progress is looked at.
	watch time.Duration
	// Once a client has finished sending, a silent reply leads to a probe after probe, and to the end of the
	// request after halfClosed.
	probe, halfClosed time.Duration
	// A closing connection is read for at most linger, and until the client has been silent for lingerSilence.
	linger, lingerSilence time.Duration
}

var defaultTimeouts = timeouts{
	head:          10 * time.Second,
	idle:          time.Minute,
	stall:         2 * time.Minute,
	retry:         2 * time.Second,
	watch:         500 * time.Millisecond,
	probe:         3 * time.Second,
	halfClosed:    time.Minute,
	linger:        2 * time.Minute,
	lingerSilence: 5 * time.Second,
}

// Options are a server's settings.
type Options struct {
	// MaxHeaderBytes and ErrorLog are those of http.Server.
	MaxHeaderBytes int
	ErrorLog       *log.Logger
}

// Server serves HTTP/1 and HTTP/2 on any number of listeners. Its methods are safe for concurrent use.
type Server struct {
	handler  http.Handler
	http     *http.Server
	timeouts timeouts

	mu      sync.Mutex
	sockets map[*socket]struct{} // nil after Close
}

// connKey is the context key of a request's *http1Conn, or of its *socket in HTTP/2.
type connKey struct{}

// New returns a server for a handler. The handler must reach Hijack, EnableFullDuplex and deadlines through
// http.ResponseController. A goroutine of it may still be reading the request's body when it returns,
// but none may keep the reply's header map.
func New(handler http.Handler, options Options) *Server {
	return newServer(handler, options, defaultTimeouts)
}

func newServer(handler http.Handler, options Options, limits timeouts) *Server {
	s := &Server{handler: handler, timeouts: limits, sockets: map[*socket]struct{}{}}
	s.http = &http.Server{
		Handler:           http.HandlerFunc(s.serveRequest),
		ReadHeaderTimeout: limits.head,
		IdleTimeout:       limits.idle,
		MaxHeaderBytes:    options.MaxHeaderBytes,
		ErrorLog:          options.ErrorLog,
		ConnContext:       connContext,
		ConnState: func(conn net.Conn, state http.ConnState) {
			if c := asHTTP1(conn); c != nil {
				c.setState(state)
			}
		},
	}
	return s
}

func connContext(ctx context.Context, conn net.Conn) context.Context {
	if secure, ok := conn.(*tls.Conn); ok {
		return context.WithValue(ctx, connKey{}, secure.NetConn())
	}
	c := asHTTP1(conn)
	ctx, c.cancel = context.WithCancel(ctx)
	return context.WithValue(ctx, connKey{}, c)
}

func (s *Server) serveRequest(w http.ResponseWriter, r *http.Request) {
	switch conn := r.Context().Value(connKey{}).(type) {
	case *http1Conn:
		serveHTTP1(s.handler, conn, w, r)
	case *socket:
		serveHTTP2(s.handler, conn, w, r)
	}
}

// Serve accepts connections without TLS until the server is closed. It closes the listener.
func (s *Server) Serve(listener net.Listener) error {
	return s.http.Serve(plainListener{listener, s})
}

// ServeTLS is Serve with TLS and HTTP/2. The function chooses the certificate of each handshake.
func (s *Server) ServeTLS(listener net.Listener, choose func(*tls.ClientHelloInfo) (*tls.Certificate, error)) error {
	config := &tls.Config{NextProtos: []string{"h2", "http/1.1", "http/1.0"}, GetCertificate: choose}
	return s.http.Serve(newTLSListener(listener, s, config))
}

// Shutdown stops accepting connections and waits for the requests in hand. If ctx ends first, it calls Close.
func (s *Server) Shutdown(ctx context.Context) error {
	// While net/http closes a connection it does not look at ctx, and that close may wait for the client.
	stop := context.AfterFunc(ctx, func() { _ = s.Close() })
	defer stop()
	err := s.http.Shutdown(ctx)
	if ctx.Err() != nil {
		_ = s.Close() // The function above may not have started yet.
	}
	return err
}

// Close ends every connection at once, upgraded ones too. It does not wait for handlers.
func (s *Server) Close() error {
	s.mu.Lock()
	open := slices.Collect(maps.Keys(s.sockets))
	s.sockets = nil
	s.mu.Unlock()
	// The sockets go first, so that neither TLS nor a handler can put a proper end to an unfinished reply.
	for _, socket := range open {
		_ = socket.Close()
	}
	return s.http.Close()
}

// adopt returns the socket of a new connection, which is closed already if the server is.
func (s *Server) adopt(conn net.Conn) *socket {
	adopted := newSocket(conn, &s.timeouts, s.forget)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sockets == nil {
		_ = conn.Close()
	} else {
		s.sockets[adopted] = struct{}{}
	}
	return adopted
}

func (s *Server) forget(closed *socket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.sockets, closed)
}
