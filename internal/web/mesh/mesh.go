// Package mesh carries HTTP between the nodes of a CDN, over their NDN faces, inside TLS that is
// keyed by the directory. It is for what must reach one node only and never a cache: a client's
// request to an egress, a private reply, a purge.
package mesh

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/face/nodetls"
	"github.com/icdn-go/icdn/internal/web/inproc"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// Strangers' streams end with their handshake, but until then they take room. Part of it is kept for neighbours.
	maxStreams        = 4096
	maxForeignStreams = 2048
	acceptQueue       = 256
	handshakeTimeout  = 5 * time.Second
)

// Mesh is one node's end. It is an http.RoundTripper for the URLs that URL makes.
type Mesh struct {
	// Routes serves other nodes' requests, and this node's own.
	Routes *http.ServeMux

	node *inproc.Node
	// These three are guarded by the node's lock.
	streams map[streamKey]*stream
	dialled map[string][]*stream // by node
	closed  bool

	remotesMu sync.Mutex
	remotes   map[string]*remote // by node

	heldBytes atomic.Int64 // in the pieces that have arrived and not been read
	keptBytes atomic.Int64 // in the uploads that may have to be sent again
	accepted  chan net.Conn
	done      chan struct{}
	stop      sync.Once
	workers   sync.WaitGroup
	server    *http.Server

	// wide and narrow speak HTTP/2, each on one connection to a node. exclusive speaks HTTP/1.1, for upgrades.
	wide, narrow, exclusive *http.Transport
	wideInUse               chan struct{}
}

// New must be called inside the node's Do.
func New(node *inproc.Node) *Mesh {
	m := &Mesh{
		Routes: http.NewServeMux(), node: node, streams: map[streamKey]*stream{}, dialled: map[string][]*stream{},
		remotes:  map[string]*remote{},
		accepted: make(chan net.Conn, acceptQueue), done: make(chan struct{}), wideInUse: make(chan struct{}, maxWide),
	}
	m.wide = m.newTransport(wideWindow)
	m.narrow = m.newTransport(narrowWindow)
	m.exclusive = m.newExclusiveTransport()
	serverH2 := http2Config(wideWindow)
	serverH2.MaxReceiveBufferPerConnection = 1 << 30 // so that one slow upload holds up no other
	m.server = &http.Server{
		Handler: http.HandlerFunc(m.serve), TLSConfig: m.tlsConfig("", "h2", "http/1.1"), HTTP2: serverH2,
		ReadHeaderTimeout: handshakeTimeout, ErrorLog: node.HTTPLog,
		ConnState: func(conn net.Conn, state http.ConnState) {
			if state == http.StateActive {
				markProved(conn.(*tls.Conn).NetConn())
			}
		},
	}
	node.Engine.Handle(ndn.Name(streamPrefix), m.onPacket)
	m.workers.Go(func() { _ = m.server.ServeTLS(listener{m}, "", "") }) // it returns when closed
	return m
}

// http2Config has small frames, so that a small reply does not wait long behind a large one. The pings
// give a stream something to send, by which it finds a node that has died or restarted.
func http2Config(window int) *http.HTTP2Config {
	return &http.HTTP2Config{
		SendPingTimeout: silenceLimit, PingTimeout: giveUpAfter, MaxConcurrentStreams: 4096,
		MaxReceiveBufferPerStream: window, MaxReadFrameSize: 32 << 10,
	}
}

// Drain refuses new streams, and waits for the requests in hand until ctx ends.
func (m *Mesh) Drain(ctx context.Context) {
	m.node.Do(func() { m.closed = true })
	_ = m.server.Shutdown(ctx) // what is left is cut off by Close
}

// Close ends every stream and waits. The node's lock must not be held.
func (m *Mesh) Close() {
	m.node.Do(func() {
		m.closed = true
		for _, s := range m.streams {
			s.face.Send(ndn.Frame{Payload: s.encodePiece(s.nextPiece, nil)})
			s.close()
			_ = s.pipe.Close()
		}
	})
	_ = listener{m}.Close()
	_ = m.server.Close()
	m.wide.CloseIdleConnections()
	m.narrow.CloseIdleConnections()
	m.workers.Wait()
}

func (m *Mesh) admits(from *fw.Face) bool {
	room := len(m.streams) < maxForeignStreams || len(m.streams) < maxStreams && m.node.View.PeerOn(from) != nil
	return room && !m.closed && len(m.accepted) < acceptQueue
}

// nodeWith returns the name of the node that has a key, or "".
func (m *Mesh) nodeWith(key ed25519.PublicKey) string {
	if key.Equal(m.node.Key().Public()) {
		return m.node.Name
	}
	if node := nodetls.NodeWith(m.node.Directory(), key); node != nil {
		return node.Name
	}
	return ""
}

// tlsConfig accepts the node named want or, if that is empty, any in the directory.
func (m *Mesh) tlsConfig(want string, protocols ...string) *tls.Config {
	return nodetls.Config(m.node.Key, func(key ed25519.PublicKey) error {
		if name := m.nodeWith(key); name == "" || want != "" && name != want {
			return errors.New("its key is not the one in the directory")
		}
		return nil
	}, protocols...)
}

// Caller returns the name of the node that made a request that Routes is serving. It returns "" if that
// node's key has left the directory since the request began.
func (m *Mesh) Caller(r *http.Request) string {
	if r.TLS == nil {
		return ""
	}
	return m.nodeWith(nodetls.KeyOf(r.TLS))
}

func (m *Mesh) serve(w http.ResponseWriter, r *http.Request) {
	if m.Caller(r) == "" {
		w.Header().Set("Connection", "close")
		http.Error(w, "the caller's key has left the directory", http.StatusForbidden)
		return
	}
	m.Routes.ServeHTTP(w, r)
}

type listener struct{ *Mesh }

func (l listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.accepted:
		return conn, nil
	case <-l.done:
		return nil, net.ErrClosed
	}
}

func (l listener) Close() error {
	l.stop.Do(func() { close(l.done) })
	return nil
}

func (listener) Addr() net.Addr { return &net.UnixAddr{Name: "mesh"} }
