package front

import (
	"context"
	"crypto/tls"
	"net"
)

// plainListener hands net/http an http1Conn for each connection.
type plainListener struct {
	net.Listener
	server *Server
}

func (l plainListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	socket := l.server.adopt(conn)
	return &http1Conn{Conn: socket, socket: socket}, nil
}

// tlsListener hands net/http a connection only after its handshake, because the protocol decides its type.
// HTTP/1 needs an http1Conn above TLS, and net/http serves HTTP/2 only on a bare *tls.Conn.
type tlsListener struct {
	net.Listener
	server *Server
	config *tls.Config

	ctx    context.Context // ends at Close
	cancel context.CancelFunc
	ready  chan net.Conn
	failed chan error
}

func newTLSListener(inner net.Listener, server *Server, config *tls.Config) *tlsListener {
	l := &tlsListener{Listener: inner, server: server, config: config, ready: make(chan net.Conn), failed: make(chan error)}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	go l.acceptAll()
	return l
}

func (l *tlsListener) acceptAll() {
	for {
		conn, err := l.Listener.Accept()
		if err == nil {
			go l.handshake(l.server.adopt(conn))
			continue
		}
		// After an error net/http pauses or closes the listener, so this loop does not spin.
		select {
		case l.failed <- err:
		case <-l.ctx.Done():
			return
		}
	}
}

func (l *tlsListener) handshake(socket *socket) {
	ctx, cancel := context.WithTimeout(l.ctx, l.server.timeouts.head)
	defer cancel()
	secure := tls.Server(socket, l.config)
	err := secure.HandshakeContext(ctx)
	// A failed connection is passed on too. Then net/http logs the cause, and answers a request in plain HTTP.
	var conn net.Conn = secure
	if err == nil && secure.ConnectionState().NegotiatedProtocol != "h2" {
		conn = http1TLSConn{&http1Conn{Conn: secure, socket: socket}}
	}
	select {
	case l.ready <- conn:
	case <-l.ctx.Done():
		_ = socket.Close()
	}
}

func (l *tlsListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.ready:
		return conn, nil
	case err := <-l.failed:
		return nil, err
	case <-l.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (l *tlsListener) Close() error {
	l.cancel()
	return l.Listener.Close()
}
