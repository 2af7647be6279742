//go:build !linux

package front

import (
	"net"
	"syscall"
)

// directIO has raw system calls only on Linux. Here it makes the ordinary ones.
type directIO struct{ conn net.Conn }

func newDirectIO(conn net.Conn, _ syscall.RawConn) *directIO { return &directIO{conn} }

func (d *directIO) read(p []byte) (int, error) { return d.conn.Read(p) }

func (d *directIO) tryWrite(_, _ []byte) int { return 0 }
