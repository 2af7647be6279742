// Package gate turns away the connections that a TCP server is not to have.
package gate

import (
	"net"
	"net/netip"
	"sync/atomic"
)

// Gate guards one or more listeners. It closes a connection beyond the limit at once, where netutil's
// listener would leave it waiting.
type Gate struct {
	Most int64
	// Admits, if set, says who may connect.
	Admits func(netip.Addr) bool

	Open                 atomic.Int64
	TooMany, NotAdmitted atomic.Uint64
}

// Guard wraps a TCP listener.
func (g *Gate) Guard(listener net.Listener) net.Listener {
	return guarded{listener.(*net.TCPListener), g}
}

type guarded struct {
	*net.TCPListener
	gate *Gate
}

func (l guarded) Accept() (net.Conn, error) {
	for g := l.gate; ; {
		conn, err := l.AcceptTCP()
		if err != nil {
			return nil, err
		}
		counted := &countedConn{TCPConn: conn, gate: g}
		switch open := g.Open.Add(1); {
		case g.Admits != nil && !g.Admits(conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr()):
			g.NotAdmitted.Add(1)
		case open > g.Most:
			g.TooMany.Add(1)
		default:
			return counted, nil
		}
		_ = counted.Close()
	}
}

type countedConn struct {
	*net.TCPConn
	gate   *Gate
	closed atomic.Bool
}

func (c *countedConn) Close() error {
	if !c.closed.Swap(true) {
		c.gate.Open.Add(-1)
	}
	return c.TCPConn.Close()
}
