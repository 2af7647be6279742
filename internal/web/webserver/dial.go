package webserver

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"
)

// route says how to connect for a request. It reaches dial in the request's context, under routeKey.
type route struct {
	server server
	// upgrade is set for a request to change protocols, which only HTTP/1.1 can carry.
	upgrade bool
	timeout time.Duration
}

type routeKey struct{}

// poolName stands for the host in the URL that net/http is given. That package shares connections by this host
// alone, so the name covers all that tells connections apart. One bounded pool then serves every site.
func (r route) poolName() string {
	digest := sha256.Sum256(fmt.Append(nil, r.server.address(), " ", r.server.host, " ", r.upgrade))
	return hex.EncodeToString(digest[:16])
}

// dialError is the failure to get a connection.
type dialError struct{ cause error }

func (e dialError) Error() string { return e.cause.Error() }
func (e dialError) Unwrap() error { return e.cause }

// neverSent reports whether a request failed before the web server could process it or its body was read.
func neverSent(err error) bool {
	_, found := errors.AsType[dialError](err)
	return found
}

func (c *Client) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	r := ctx.Value(routeKey{}).(route)
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	conn, err := c.connect(ctx, r)
	if errors.Is(err, context.DeadlineExceeded) {
		err = timeoutError{what: "no connection to the web server", after: r.timeout}
	}
	if err != nil {
		return nil, dialError{err}
	}
	return conn, nil
}

func (c *Client) connect(ctx context.Context, r route) (net.Conn, error) {
	if c.ctx.Err() != nil {
		return nil, net.ErrClosed
	}
	tcp, err := c.open(ctx, r.server.address())
	if err != nil {
		return nil, err
	}
	plain := newSocket(c.ctx, tcp)
	if r.server.scheme != "https" {
		return &http1Conn{halfCloser: plain, closed: plain.closed, upgrade: r.upgrade}, nil
	}
	// HTTP/2 is not offered. Its window would have to be small for the sake of paused replies, which hold that
	// much memory each, and would then slow every download from a distant web server.
	config := &tls.Config{RootCAs: c.roots, NextProtos: []string{"http/1.1"}}
	config.ServerName, _ = splitAuthority(r.server.host)
	secure := tls.Client(plain, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = plain.Close()
		return nil, err
	}
	return &http1Conn{halfCloser: secure, closed: plain.closed, upgrade: r.upgrade}, nil
}

func openTCP(ctx context.Context, address string) (halfCloser, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return conn.(*net.TCPConn), nil
}

// socket is a TCP connection that does not outlive the client.
type socket struct {
	halfCloser
	closed <-chan struct{}
	cancel context.CancelFunc
}

func newSocket(client context.Context, tcp halfCloser) *socket {
	ctx, cancel := context.WithCancel(client)
	context.AfterFunc(ctx, func() { _ = tcp.Close() })
	return &socket{halfCloser: tcp, closed: ctx.Done(), cancel: cancel}
}

func (s *socket) Close() error {
	defer s.cancel()
	return s.halfCloser.Close()
}

type halfCloser interface {
	net.Conn
	CloseWrite() error
}

// http1Conn corrects two things that net/http does when it writes a request in HTTP/1.1.
type http1Conn struct {
	halfCloser
	closed  <-chan struct{}
	upgrade bool
	// unwanted, if it is set, is the scheme and host to take out of the next request line. See requestURL.
	unwanted atomic.Pointer[string]
}

// Write holds an error back until the connection is closed. A web server that refuses an upload replies and
// closes, and net/http would drop that reply if it saw the failed write first. Reading a broken connection
// never blocks, so the close comes as soon as the reply, if there is one, has been used.
func (c *http1Conn) Write(p []byte) (int, error) {
	wanted := p
	if unwanted := c.unwanted.Swap(nil); unwanted != nil {
		wanted = bytes.Replace(p, []byte(*unwanted), nil, 1)
	}
	n, err := c.halfCloser.Write(wanted)
	if err == nil {
		return len(p), nil
	}
	if !c.upgrade { // an upgraded connection is its caller's, who may be waiting for this Write to close it
		<-c.closed
	}
	return n, err
}
