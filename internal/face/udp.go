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
}

// datagram is one received packet.
type datagram struct {
	from  netip.AddrPort
	bytes []byte
}

// openUDP binds a socket, which serveUDP then gives to the hub. It needs no lock.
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
	tuneUDP(conn)
	return s, nil
}

func (h *Hub) serveUDP(s *udpSocket) {
	h.sockets = append(h.sockets, s)
	h.listeners = append(h.listeners, s.conn)
	h.workers.Go(func() { s.read(s.conn) })
}

func tuneUDP(conn *net.UDPConn) {
	for size := udpBuffer; conn.SetReadBuffer(size) != nil && size > 1<<16; {
		size /= 2 // macOS refuses a size that Linux would cap
	}
	_ = conn.SetWriteBuffer(udpBuffer / 4)
	raw, _ := conn.SyscallConn() // fails only on a nil connection
	setUDPOptions(raw)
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
	socket, err := h.openUDP(address.Of("udp", netip.AddrPortFrom(own, 0)), false)
	if err != nil {
		return nil, err
	}
	h.serveUDP(socket)
	return socket, nil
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
	e.socket, e.remote = s, remote
	e.followPersistency()
	e.onClose = func() {
		e.closeOwnSocket()
		if s.endpoints[remote] == e {
			delete(s.endpoints, remote)
		}
	}
	e.outbox.connect(&udpTransport{s, newUDPWriter(s, remote)})
}

// maxOwnSockets bounds the descriptors that followPersistency takes.
const maxOwnSockets = 512

// followPersistency gives a configured UDP face a socket of its own to receive on, with the shared one's
// address. The kernel then queues its packets apart, so that a stranger's flood does not cost it any.
func (e *Endpoint) followPersistency() {
	h, shared := e.hub, e.socket
	if e.persistency == OnDemand {
		e.closeOwnSocket()
		return
	}
	if shared == nil || !shared.listening || e.ownSocket != nil || h.ownSockets >= maxOwnSockets || h.ctx.Err() != nil {
		return
	}
	conn, err := shared.connectTwin(e.remote)
	if err != nil {
		h.options.Log.Debug("a UDP face shares the listener's socket", "remote", e.Remote, "cause", err)
		return
	}
	tuneUDP(conn)
	e.ownSocket = conn
	h.ownSockets++
	h.workers.Go(func() { shared.read(conn) })
}

func (e *Endpoint) closeOwnSocket() {
	conn := e.ownSocket
	if conn == nil {
		return
	}
	e.ownSocket = nil
	e.hub.ownSockets--
	// Closing waits for the reader, which may be waiting for the lock.
	e.hub.workers.Go(func() { _ = conn.Close() })
}

// deliver runs a batch through the engine. It takes and returns a spare slice, as Hub.unlock does.
func (s *udpSocket) deliver(datagrams []datagram, spare []*Endpoint) []*Endpoint {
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
		spare = h.unlock(spare)
	}
	return spare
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
		e.acceptReliability()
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

func (t *udpTransport) tryWrite(batch *link.Batch) bool {
	t.writer.write(batch)
	return true
}

func (*udpTransport) finishWrite(*link.Batch) {}

func (t *udpTransport) poll() socketState { return socketState{unsent: kernelQueue(t.socket.raw)} }
