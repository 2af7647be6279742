package mesh

import (
	"context"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"
)

// URL returns the base of the URLs that reach a node.
func URL(node string) string { return "https://x" + hex.EncodeToString([]byte(node)) }

func nodeIn(host string) string {
	name, _ := hex.DecodeString(host[1:]) // URL made it.
	return string(name)
}

// DialError says that a node could not be reached. It has not got the request, and nothing has been read
// from the request's body.
type DialError struct{ cause error }

func (e *DialError) Error() string { return fmt.Sprint("no connection: ", e.cause) }

// beganKey is the context key for the time at which a request began to wait for a connection.
type beganKey struct{}

func (m *Mesh) dialer(protocol string) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, _, hostPort string) (net.Conn, error) {
		host, _, _ := net.SplitHostPort(hostPort)
		node := nodeIn(host)
		if err := m.failureWhileWaiting(ctx, node); err != nil {
			return nil, err
		}
		conn, err := m.dial(ctx, node, protocol)
		if err == nil {
			return conn, nil
		}
		failure := &DialError{err}
		m.withRemote(node, func(r *remote) {
			r.dialErr = failure
			r.dialFailedAt = time.Now()
		})
		return nil, failure
	}
}

// failureWhileWaiting returns the error of a dial that has failed since a request began, or nil. A
// transport dials for its waiting requests in turn, so each would otherwise add seconds for all behind it.
func (m *Mesh) failureWhileWaiting(ctx context.Context, node string) (err error) {
	began, known := ctx.Value(beganKey{}).(time.Time)
	m.withRemote(node, func(r *remote) {
		if known && r.dialFailedAt.After(began) {
			err = r.dialErr
		}
	})
	return err
}

func (m *Mesh) dial(ctx context.Context, node, protocol string) (net.Conn, error) {
	raw := m.open(node)
	if raw == nil {
		return nil, errors.New("it is not in the directory, or too many streams are open")
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	conn := tls.Client(raw, m.tlsConfig(node, protocol))
	if err := conn.HandshakeContext(ctx); err != nil {
		return nil, errors.Join(err, raw.Close())
	}
	markProved(raw)
	return conn, nil
}

// open returns a stream to a node, or a pipe to this node's own server, or nil.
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
			conn = m.newStream(streamKey{m.node.Dial(node.Address), m.node.Engine.Rand().Uint64()}, node)
		}
	})
	return conn
}

func (m *Mesh) forgetDialled(gone *stream) {
	left := slices.DeleteFunc(m.dialled[gone.dialled.Name], func(s *stream) bool { return s == gone })
	m.dialled[gone.dialled.Name] = left
	if len(left) == 0 {
		delete(m.dialled, gone.dialled.Name)
	}
}
