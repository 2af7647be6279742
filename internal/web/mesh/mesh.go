// Package mesh carries HTTP between the nodes of a CDN, over their NDN faces, inside TLS that is
// keyed by the directory. It is for what must reach one node only and never a cache: a client's
// request to an egress, a private reply, a purge.
package mesh

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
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

	node      *inproc.Node
	streams   map[streamKey]*stream // guarded by the node's lock, like closed
	closed    bool
	accepted  chan net.Conn
	done      chan struct{}
	stop      sync.Once
	workers   sync.WaitGroup
	server    *http.Server
	shared    *http.Transport // HTTP/2: one connection to each node
	exclusive *http.Transport // HTTP/1.1, for upgrades
}

// New must be called inside the node's Do.
func New(node *inproc.Node) *Mesh {
	m := &Mesh{Routes: http.NewServeMux(), node: node, streams: map[streamKey]*stream{}, accepted: make(chan net.Conn, acceptQueue), done: make(chan struct{})}
	// The pings find a node that has died, or restarted, with requests waiting.
	h2 := &http.HTTP2Config{SendPingTimeout: 2 * time.Second, PingTimeout: 10 * time.Second, MaxConcurrentStreams: 4096, MaxReceiveBufferPerStream: 512 << 10}
	m.shared = &http.Transport{DialTLSContext: m.dialer("h2"), ForceAttemptHTTP2: true, HTTP2: h2, IdleConnTimeout: time.Minute, DisableCompression: true, MaxConnsPerHost: 2}
	m.exclusive = &http.Transport{DialTLSContext: m.dialer("http/1.1"), DisableKeepAlives: true, DisableCompression: true}
	serverH2 := *h2
	serverH2.MaxReceiveBufferPerConnection = 1 << 30 // so that one slow upload holds up no other
	m.server = &http.Server{
		Handler: http.HandlerFunc(m.serve), TLSConfig: m.tlsConfig("", "h2", "http/1.1"), HTTP2: &serverH2,
		ReadHeaderTimeout: handshakeTimeout, ErrorLog: node.HTTPLog,
	}
	node.Engine.Handle(ndn.Name(streamPrefix), m.onPacket)
	m.workers.Go(func() { _ = m.server.ServeTLS(listener{m}, "", "") }) // it returns when closed
	return m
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
			s.send(nil)
			s.close()
			_ = s.pipe.Close()
		}
	})
	_ = listener{m}.Close()
	_ = m.server.Close()
	m.shared.CloseIdleConnections()
	m.workers.Wait()
}

// URL returns the base of the URLs that reach a node.
func URL(node string) string { return "https://x" + hex.EncodeToString([]byte(node)) }

// RoundTrip implements http.RoundTripper.
func (m *Mesh) RoundTrip(request *http.Request) (*http.Response, error) {
	if request.Header.Get("Upgrade") != "" {
		return m.exclusive.RoundTrip(request)
	}
	return m.shared.RoundTrip(request)
}

func (m *Mesh) admits(from *fw.Face) bool {
	room := len(m.streams) < maxForeignStreams || len(m.streams) < maxStreams && m.node.View.PeerOn(from) != nil
	return room && !m.closed && len(m.accepted) < acceptQueue
}

// nodeOf returns the name of the node at the other end of a connection, or "".
func (m *Mesh) nodeOf(state *tls.ConnectionState) string {
	if len(state.PeerCertificates) == 0 {
		return ""
	}
	key, _ := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
	if key.Equal(m.node.Key().Public()) {
		return m.node.Name
	}
	nodes := m.node.Directory().Nodes
	if at := slices.IndexFunc(nodes, func(n directory.Node) bool { return n.HasKey(key) }); at >= 0 {
		return nodes[at].Name
	}
	return ""
}

// tlsConfig accepts the node named want or, if that is empty, any in the directory. Certificates only carry keys.
func (m *Mesh) tlsConfig(want string, protocols ...string) *tls.Config {
	certificate := func() (*tls.Certificate, error) {
		key, template := m.node.Key(), &x509.Certificate{}
		der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
		return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: protocols, ClientAuth: tls.RequireAnyClientCert, SessionTicketsDisabled: true,
		InsecureSkipVerify:   true, // VerifyConnection does it
		GetCertificate:       func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return certificate() },
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return certificate() },
		VerifyConnection: func(state tls.ConnectionState) error {
			if name := m.nodeOf(&state); name == "" || want != "" && name != want {
				return errors.New("its key is not the one in the directory")
			}
			return nil
		},
	}
}

func (m *Mesh) serve(w http.ResponseWriter, r *http.Request) {
	if m.nodeOf(r.TLS) == "" {
		w.Header().Set("Connection", "close")
		http.Error(w, "the caller's key has left the directory", http.StatusForbidden)
		return
	}
	m.Routes.ServeHTTP(w, r)
}

// DialError says that a node could not be reached, so the request was not sent.
type DialError struct{ cause error }

func (e *DialError) Error() string { return fmt.Sprint("no connection: ", e.cause) }

func (m *Mesh) dialer(protocol string) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, _, hostPort string) (net.Conn, error) {
		host, _, _ := net.SplitHostPort(hostPort)
		name, _ := hex.DecodeString(host[1:])
		raw := m.open(string(name))
		if raw == nil {
			return nil, &DialError{errors.New("it is not in the directory, or too many streams are open")}
		}
		ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
		defer cancel()
		conn := tls.Client(raw, m.tlsConfig(string(name), protocol))
		if err := conn.HandshakeContext(ctx); err != nil {
			return nil, &DialError{errors.Join(err, raw.Close())}
		}
		return conn, nil
	}
}

func (m *Mesh) open(name string) (conn net.Conn) {
	node := m.node.Directory().Node(name)
	m.node.Do(func() {
		switch {
		case m.closed || len(m.streams) >= maxStreams:
		case name == m.node.Name && len(m.accepted) < acceptQueue:
			var far net.Conn
			conn, far = net.Pipe()
			m.accepted <- far
		case name != m.node.Name && node != nil:
			conn = m.newStream(streamKey{m.node.Dial(node.Address), m.node.Engine.Rand().Uint64()}, true)
		}
	})
	return conn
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

// Call makes a request that is safe to repeat, and reads the reply. It tries twice, since the
// first may find a connection to a node that has since restarted.
func (m *Mesh) Call(ctx context.Context, method, node, path string, body []byte, read func(io.Reader) error) error {
	send := func() (*http.Response, error) {
		request, err := http.NewRequestWithContext(ctx, method, URL(node)+path, bytes.NewReader(body))
		if err != nil {
			return nil, err
		}
		return m.RoundTrip(request)
	}
	response, err := send()
	if _, unsent := errors.AsType[*DialError](err); err != nil && !unsent {
		response, err = send()
	}
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("node %s answered %s", node, response.Status)
	}
	return read(response.Body)
}
