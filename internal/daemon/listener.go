package daemon

import (
	"net"
	"sync/atomic"
)

// connectionLimit bounds the open connections of one or more listeners.
type connectionLimit struct {
	most    int64
	open    atomic.Int64
	refused atomic.Uint64
}

// limitedListener closes connections beyond the limit at once, where netutil's would leave them waiting.
type limitedListener struct {
	*net.TCPListener
	limit *connectionLimit
}

func limited(listener net.Listener, limit *connectionLimit) net.Listener {
	return limitedListener{listener.(*net.TCPListener), limit}
}

type countedConn struct {
	*net.TCPConn
	limit  *connectionLimit
	closed atomic.Bool
}

func (l limitedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptTCP()
		if err != nil {
			return nil, err
		}
		counted := &countedConn{TCPConn: conn, limit: l.limit}
		if l.limit.open.Add(1) <= l.limit.most {
			return counted, nil
		}
		l.limit.refused.Add(1)
		_ = counted.Close()
	}
}

func (c *countedConn) Close() error {
	if !c.closed.Swap(true) {
		c.limit.open.Add(-1)
	}
	return c.TCPConn.Close()
}
