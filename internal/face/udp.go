package face

import (
	"net"
	"net/netip"
	"syscall"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/ndn"
)

// udpBuffer is asked of the kernel for each direction; it may grant less.
const udpBuffer = 16 << 20

// udpSocket carries the faces to any number of remote addresses.
type udpSocket struct {
	hub       *Hub
	conn      *net.UDPConn
	raw       syscall.RawConn
	ip        netip.Addr
	uri       string
	listening bool // strangers get faces
	endpoints map[netip.AddrPort]*Endpoint
	spare     []*Endpoint
}

// datagram is one received packet.
type datagram struct {
	from  netip.AddrPort
	bytes []byte
}

func (h *Hub) openUDP(a address.Address, listening bool) (*udpSocket, error) {
	bound, _ := a.Endpoint()
	conn, err := net.ListenUDP(a.Network(), net.UDPAddrFromAddrPort(bound))
	if err != nil {
		return nil, err
	}
	s := &udpSocket{
		hub: h, conn: conn, ip: bound.Addr(), listening: listening, endpoints: map[netip.AddrPort]*Endpoint{},
		uri: address.Of("udp", conn.LocalAddr().(*net.UDPAddr).AddrPort()).String(),
	}
	s.raw, _ = conn.SyscallConn() // fails only on a nil connection
	for size := udpBuffer; conn.SetReadBuffer(size) != nil && size > 1<<16; {
		size /= 2 // macOS refuses a size that Linux would cap
	}
	_ = conn.SetWriteBuffer(udpBuffer / 4)
	tuneUDP(s.raw)
	h.sockets, h.listeners = append(h.sockets, s), append(h.listeners, conn)
	h.workers.Go(s.read)
	return s, nil
}

func (s *udpSocket) reaches(ip netip.Addr) bool {
	return s.ip.Is4() == ip.Is4() && (ip.IsLoopback() || !s.ip.IsLoopback())
}

// socketFor returns the first socket that can reach an address, so that a node's packets come from
// the port that it listens on. If there is none it opens one.
func (h *Hub) socketFor(remote netip.AddrPort) (*udpSocket, error) {
	ip := remote.Addr()
	for _, socket := range h.sockets {
		if socket.reaches(ip) {
			return socket, nil
		}
	}
	if err := h.ctx.Err(); err != nil {
		return nil, err
	}
	own := netip.IPv6Unspecified()
	switch {
	case ip.IsLoopback() && ip.Is4():
		own = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	case ip.IsLoopback():
		own = ip
	case ip.Is4():
		own = netip.IPv4Unspecified()
	}
	return h.openUDP(address.Of("udp", netip.AddrPortFrom(own, 0)), false)
}

// preferListened picks, of a host's addresses, one that an open socket can reach.
func (h *Hub) preferListened(ips []netip.Addr) netip.Addr {
	for _, socket := range h.sockets {
		for _, ip := range ips {
			if socket.reaches(ip.Unmap()) {
				return ip.Unmap()
			}
		}
	}
	return ips[0].Unmap()
}

func (s *udpSocket) attach(e *Endpoint, remote netip.AddrPort) {
	remote = numericZone(remote)
	if stranger := s.endpoints[remote]; stranger != nil && stranger.persistency == OnDemand {
		stranger.Close()
	}
	s.endpoints[remote] = e
	e.Local, e.up = s.uri, true
	e.onClose = func() {
		if s.endpoints[remote] == e {
			delete(s.endpoints, remote)
		}
	}
	e.outbox.connect(&udpTransport{s, newUDPWriter(s, remote)})
}

// deliver runs a batch through the engine. Only the socket's reader calls it.
func (s *udpSocket) deliver(datagrams []datagram) {
	for h := s.hub; len(datagrams) > 0; {
		h.lock()
		var e *Endpoint
		for from := (netip.AddrPort{}); len(datagrams) > 0 && h.produced < flushBytes; datagrams = datagrams[1:] {
			if d := &datagrams[0]; e == nil || d.from != from {
				from, e = d.from, s.endpointFor(d)
			}
			if e != nil {
				e.receive(datagrams[0].bytes)
			}
		}
		s.spare = h.unlock(s.spare)
	}
}

// endpointFor returns the sender's face. A stranger gets one for a well-formed frame.
func (s *udpSocket) endpointFor(d *datagram) *Endpoint {
	h := s.hub
	if e := s.endpoints[d.from]; e != nil {
		return e
	}
	switch {
	case !s.listening:
		h.engine.CountDrop(fw.DropUnsolicited)
		return nil
	case len(d.bytes) > ndn.MaxPacketSize || h.frame.Decode(d.bytes) != nil:
		h.engine.CountDrop(fw.DropMalformed)
		return nil
	}
	e := h.accept(d.from.Addr(), address.Of("udp", d.from).String(), s.uri, false)
	if e != nil {
		e.Encoder.MTU, e.stranger = e.DefaultMTU(), h.newStranger(d.from.Addr())
		e.SetPersistency(OnDemand)
		s.attach(e, d.from)
		h.emit(Created, e)
	}
	return e
}

// udpTransport never waits for the other end, only for room in the socket's buffer.
type udpTransport struct {
	socket *udpSocket
	writer *udpWriter
}

func (t *udpTransport) tryWrite(batch *link.Batch) int {
	t.writer.write(batch)
	return len(batch.Bytes)
}

func (*udpTransport) write(*link.Batch, int) {}

func (t *udpTransport) kernelQueue() int { return kernelQueue(t.socket.raw) }
