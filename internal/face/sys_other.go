//go:build !linux || portable

package face

import (
	"errors"
	"net"
	"net/netip"
	"syscall"

	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/ndn"
)

// This file is the portable path, with one system call a datagram. The build tag "portable" selects
// it on Linux too, so that it can be tested there.

func writeNow(fd uintptr, bytes []byte) int {
	n, _ := syscall.Write(int(fd), bytes)
	return max(n, 0)
}

func readNow(fd uintptr, bytes []byte) (int, error) { return syscall.Read(int(fd), bytes) }

func kernelQueue(syscall.RawConn) int { return 0 }

func setUDPOptions(syscall.RawConn) {}

func (*udpSocket) connectTwin(netip.AddrPort) (*net.UDPConn, error) {
	return nil, errors.ErrUnsupported
}

// read delivers a socket's datagrams until it is closed.
func (s *udpSocket) read(conn *net.UDPConn) {
	buffer, batch := make([]byte, ndn.MaxPacketSize+1), make([]datagram, 1) // one over, to tell one that is too large
	var spare []*Endpoint
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err == nil {
			batch[0] = datagram{from, buffer[:n]}
			spare = s.deliver(batch, spare)
		}
	}
}

type udpWriter struct {
	socket *udpSocket
	to     netip.AddrPort
}

func newUDPWriter(s *udpSocket, to netip.AddrPort) *udpWriter { return &udpWriter{s, to} }

func (w *udpWriter) write(batch *link.Batch) {
	for i := range batch.Ends {
		_, _ = w.socket.conn.WriteToUDPAddrPort(batch.Frame(i), w.to) // a datagram may be lost
	}
}

func numericZone(remote netip.AddrPort) netip.AddrPort { return remote }

// udpReaders is empty here, since each socket has a small buffer of its own.
type udpReaders struct{}

func newUDPReaders() *udpReaders { return nil }
