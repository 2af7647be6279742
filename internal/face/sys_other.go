//go:build !linux || portable

package face

import (
	"net/netip"
	"syscall"

	"github.com/icdn-go/icdn/internal/link"
	"github.com/icdn-go/icdn/ndn"
)

// This file is the portable path, with one system call a datagram. The build tag "portable" selects
// it on Linux too, so that it can be tested there.

func writeNow(fd uintptr, bytes []byte) int {
	n, _ := syscall.Write(int(fd), bytes)
	return max(n, 0)
}

func kernelQueue(syscall.RawConn) int { return 0 }

func tuneUDP(syscall.RawConn) {}

type udpReader struct {
	socket *udpSocket
	buffer [ndn.MaxPacketSize + 1]byte // one over, to tell a datagram that is too large
	batch  [1]datagram
}

func newUDPReader(s *udpSocket) *udpReader { return &udpReader{socket: s} }

func (r *udpReader) read() ([]datagram, error) {
	n, from, err := r.socket.conn.ReadFromUDPAddrPort(r.buffer[:])
	if err != nil {
		return nil, err
	}
	r.batch[0] = datagram{from, r.buffer[:n]}
	return r.batch[:], nil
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
