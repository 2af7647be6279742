//go:build !portable

package face

import (
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/icdn-go/icdn/internal/core/link"
)

// The sockets never block, so the calls here are raw ones, which skip the scheduler's bookkeeping.
// x/net's batch calls are not used because they allocate an address for every datagram.

const (
	readBatch  = 32
	writeBatch = 16
	// A GSO send or a GRO receive is at most 64 datagrams within one IP packet's size.
	maxSegments    = 64
	maxSegmentsLen = 65000
	receiveBuffer  = 1 << 16
)

func writeNow(fd uintptr, bytes []byte) int {
	n, _, errno := unix.RawSyscall(unix.SYS_WRITE, fd, uintptr(unsafe.Pointer(&bytes[0])), uintptr(len(bytes)))
	if errno != 0 {
		return 0
	}
	return int(n)
}

func readNow(fd uintptr, bytes []byte) (int, error) {
	n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&bytes[0])), uintptr(len(bytes)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

func kernelQueue(raw syscall.RawConn) (bytes int) {
	_ = raw.Control(func(fd uintptr) { bytes, _ = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) })
	return bytes
}

// setUDPOptions sets options that are all optional: receive offload, a buffer beyond the system's cap if
// the process may, and, as in NFD, leave to routers to fragment.
func setUDPOptions(raw syscall.RawConn) {
	_ = raw.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_GRO, 1)
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, udpBuffer)
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT)
	})
}

// message is struct mmsghdr.
type message struct {
	header unix.Msghdr
	length uint32
}

// control is one control message with a small value.
type control struct {
	header unix.Cmsghdr
	value  [8]byte
}

// connectTwin opens a socket with the same local address that receives from one remote address only.
// Sharing is allowed only now, after the listener was bound without it, so a second forwarder on the
// port still gets its error.
func (s *udpSocket) connectTwin(remote netip.AddrPort) (*net.UDPConn, error) {
	setOption(s.raw, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		setOption(raw, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
		return nil
	}}
	network := "udp6"
	if s.ip.Is4() {
		network = "udp4"
	}
	return dialer.DialUDP(s.hub.ctx, network, s.conn.LocalAddr().(*net.UDPAddr).AddrPort(), remote)
}

// udpReader is the memory for one batch. The sockets share a few, since most are idle at any moment.
type udpReader struct {
	messages  [readBatch]message
	vectors   [readBatch]unix.Iovec
	names     [readBatch]unix.RawSockaddrInet6
	controls  [readBatch]control
	buffers   []byte
	datagrams []datagram
	spare     []*Endpoint

	count int // of the messages that the last call filled
}

func newUDPReader() *udpReader {
	r := &udpReader{buffers: make([]byte, readBatch*receiveBuffer), count: readBatch}
	for i := range r.messages {
		r.vectors[i].Base = &r.buffers[i*receiveBuffer]
		r.vectors[i].SetLen(receiveBuffer)
		r.messages[i].header = unix.Msghdr{
			Name: (*byte)(unsafe.Pointer(&r.names[i])), Iov: &r.vectors[i], Iovlen: 1, Control: (*byte)(unsafe.Pointer(&r.controls[i])),
		}
	}
	return r
}

// udpReaders lends out a hub's readers, and makes up to maxUDPReaders of them as they are needed.
type udpReaders struct {
	free chan *udpReader
	made atomic.Int32
}

const maxUDPReaders = 8

func newUDPReaders() *udpReaders { return &udpReaders{free: make(chan *udpReader, maxUDPReaders)} }

func (all *udpReaders) borrow() *udpReader {
	select {
	case r := <-all.free:
		return r
	default:
	}
	if all.made.Load() < maxUDPReaders && all.made.Add(1) <= maxUDPReaders {
		return newUDPReader()
	}
	return <-all.free
}

// read delivers a socket's datagrams until it is closed.
func (s *udpSocket) read(conn *net.UDPConn) {
	raw, _ := conn.SyscallConn() // fails only on a nil connection
	// The callback returns false to wait for more, and true after a full batch, so that a close is noticed.
	readOnce := func(fd uintptr) bool {
		r := s.hub.readers.borrow()
		more := r.receive(fd)
		r.spare = s.deliver(r.split(), r.spare)
		s.hub.readers.free <- r
		return more
	}
	for raw.Read(readOnce) == nil { //nolint:revive // The callback does the work.
	}
}

// receive reads one batch, and reports whether there may be more. A short batch shows that the socket
// is empty, which saves the call that would only find that out.
func (r *udpReader) receive(fd uintptr) (more bool) {
	for i := range r.count {
		r.messages[i].header.Namelen = unix.SizeofSockaddrInet6
		r.messages[i].header.SetControllen(int(unsafe.Sizeof(control{})))
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&r.messages)), readBatch, 0, 0, 0)
	if errno != 0 {
		r.count = 0
		return errno != unix.EAGAIN // Any other error is an ICMP message's, and is reported once.
	}
	r.count = int(n)
	return r.count == readBatch
}

// split returns the datagrams in the messages just received.
func (r *udpReader) split() []datagram {
	r.datagrams = r.datagrams[:0]
	for i := range r.count {
		bytes, from := r.buffers[i*receiveBuffer:][:r.messages[i].length], decodeSockaddr(&r.names[i])
		size := len(bytes)
		if c := &r.controls[i]; r.messages[i].header.Controllen > 0 && c.header.Level == unix.SOL_UDP && c.header.Type == unix.UDP_GRO {
			size = max(int(binary.NativeEndian.Uint32(c.value[:])), 1)
		}
		for ; len(bytes) > size; bytes = bytes[size:] {
			r.datagrams = append(r.datagrams, datagram{from, bytes[:size]})
		}
		r.datagrams = append(r.datagrams, datagram{from, bytes})
	}
	return r.datagrams
}

func portBytes(name *unix.RawSockaddrInet6) []byte { return (*[2]byte)(unsafe.Pointer(&name.Port))[:] }

func decodeSockaddr(name *unix.RawSockaddrInet6) netip.AddrPort {
	ip := netip.AddrFrom16(name.Addr)
	if name.Family == unix.AF_INET {
		ip = netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(name)).Addr)
	} else if name.Scope_id != 0 {
		ip = ip.WithZone(strconv.Itoa(int(name.Scope_id)))
	}
	return netip.AddrPortFrom(ip, binary.BigEndian.Uint16(portBytes(name)))
}

func encodeSockaddr(to netip.AddrPort) (name unix.RawSockaddrInet6) {
	binary.BigEndian.PutUint16(portBytes(&name), to.Port())
	if to.Addr().Is4() {
		name.Family = unix.AF_INET
		(*unix.RawSockaddrInet4)(unsafe.Pointer(&name)).Addr = to.Addr().As4()
		return name
	}
	zone, _ := strconv.Atoi(to.Addr().Zone())
	name.Family, name.Addr, name.Scope_id = unix.AF_INET6, to.Addr().As16(), uint32(zone)
	return name
}

// numericZone writes an IPv6 zone as the reader does: by the interface's index.
func numericZone(remote netip.AddrPort) netip.AddrPort {
	zone := remote.Addr().Zone()
	// Finding a name lists every interface, which a stranger's packet must not cause under the hub's lock.
	if strings.Trim(zone, "0123456789") == "" {
		return remote
	}
	device, err := net.InterfaceByName(zone)
	if err != nil {
		return remote
	}
	return netip.AddrPortFrom(remote.Addr().WithZone(strconv.Itoa(device.Index)), remote.Port())
}

type udpWriter struct {
	socket   *udpSocket
	name     unix.RawSockaddrInet6
	messages [writeBatch]message
	vectors  [writeBatch]unix.Iovec
	controls [writeBatch]control
	frames   [writeBatch]int // in each message
	// offloadBelow is the datagram size from which segmentation offload has failed on this path.
	offloadBelow int

	send        func(fd uintptr) bool
	count, sent int
}

func newUDPWriter(s *udpSocket, to netip.AddrPort) *udpWriter {
	w := &udpWriter{socket: s, name: encodeSockaddr(to), offloadBelow: maxSegmentsLen}
	// A kernel without offload would ignore the request and send one long datagram.
	_ = s.raw.Control(func(fd uintptr) {
		if _, err := unix.GetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT); err != nil {
			w.offloadBelow = 0
		}
	})
	for i := range w.messages {
		w.messages[i].header = unix.Msghdr{
			Name: (*byte)(unsafe.Pointer(&w.name)), Namelen: unix.SizeofSockaddrInet6,
			Iov: &w.vectors[i], Iovlen: 1, Control: (*byte)(unsafe.Pointer(&w.controls[i])),
		}
		w.controls[i].header = unix.Cmsghdr{Level: unix.SOL_UDP, Type: unix.UDP_SEGMENT}
		w.controls[i].header.SetLen(unix.CmsgLen(2))
	}
	w.send = func(fd uintptr) bool {
		n, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, fd, uintptr(unsafe.Pointer(&w.messages)), uintptr(w.count), 0, 0, 0)
		if w.sent = int(n); errno != 0 {
			w.sent = 0
		}
		if (errno == unix.EINVAL || errno == unix.EIO || errno == unix.EMSGSIZE) && w.frames[0] > 1 {
			w.offloadBelow = int(binary.NativeEndian.Uint16(w.controls[0].value[:]))
		} else if errno != 0 && errno != unix.EINTR {
			w.sent = 1 // a datagram may be lost
		}
		return errno != unix.EAGAIN
	}
	return w
}

func (w *udpWriter) write(batch *link.Batch) {
	for first := 0; first < len(batch.Ends); {
		w.count = 0
		for next := first; next < len(batch.Ends) && w.count < writeBatch; w.count++ {
			next += w.prepare(batch, next)
		}
		if w.socket.raw.Write(w.send) != nil {
			return
		}
		for _, frames := range w.frames[:w.sent] {
			first += frames
		}
	}
}

// prepare fills the next message with a run of frames of one size, of which the last may be shorter,
// and returns their number.
func (w *udpWriter) prepare(batch *link.Batch, first int) int {
	start, size, end := batch.Start(first), len(batch.Frame(first)), first+1
	for size < w.offloadBelow && end < len(batch.Ends) && end-first < maxSegments && batch.Ends[end]-start <= maxSegmentsLen &&
		len(batch.Frame(end-1)) == size && len(batch.Frame(end)) <= size {
		end++
	}
	w.vectors[w.count].Base = &batch.Bytes[start]
	w.vectors[w.count].SetLen(batch.Ends[end-1] - start)
	header := &w.messages[w.count].header
	if header.SetControllen(0); end-first > 1 {
		binary.NativeEndian.PutUint16(w.controls[w.count].value[:], uint16(size))
		header.SetControllen(unix.CmsgSpace(2))
	}
	w.frames[w.count] = end - first
	return end - first
}
