package face

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/icdn-go/icdn/internal/support/address"
)

// maxSocketPath is the smaller of Linux's and macOS's limits.
const maxSocketPath = 103

// Listeners are sockets on their way into a hub. Open does all that can wait or fail, without the hub's lock,
// and the hub knows nothing of them until Serve. Either Serve or Abandon must follow. A hub may have only one
// Listeners under way at a time.
type Listeners struct {
	hub      *Hub
	channels []string
	// ports has the hub's TCP sockets and the new ones, with what each is to accept.
	ports      []streamPort
	streams    []*streamListener
	webSockets []net.Listener
	udp        []*udpSocket
	// folders were made for Unix sockets. Each comes before those inside it.
	folders []string
}

// streamPort is a TCP socket, which tcp:// and tls:// can share.
type streamPort struct {
	listener *streamListener
	schemes  []string
}

// NewListeners returns an empty set. The lock must not be held.
func (h *Hub) NewListeners() *Listeners {
	l := &Listeners{hub: h}
	h.Do(func() { l.ports = slices.Clone(h.streamPorts) })
	return l
}

// Channels returns the URIs that have been opened.
func (l *Listeners) Channels() []string { return l.channels }

// Open binds an address. An empty host means every interface, in IPv4 and, where the machine has it,
// IPv6. The lock must not be held, since Open may wait for DNS and the disk.
func (l *Listeners) Open(a address.Address) error {
	if a.Scheme == "unix" {
		return l.openUnix(a.Host)
	}
	ips := []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}
	switch {
	case a.Host != "":
		var err error
		ips, err = resolve(l.hub.ctx, a)
		if err != nil {
			return err
		}
	case a.Family == "4":
		ips = ips[:1]
	case a.Family == "6":
		ips = ips[1:]
	}
	for i, ip := range ips {
		err := l.openIP(address.Of(a.Scheme, netip.AddrPortFrom(ip, a.Port)))
		if err != nil && i == 0 {
			return err
		}
	}
	return nil
}

// Serve has the hub accept faces at all that has been opened. It needs the lock.
func (l *Listeners) Serve() {
	h := l.hub
	h.channels = append(h.channels, l.channels...)
	h.streamPorts = l.ports
	for _, port := range l.ports {
		for _, scheme := range port.schemes {
			port.listener.enable(scheme)
		}
	}
	for _, listener := range l.streams {
		h.listeners = append(h.listeners, listener)
		h.workers.Go(func() { h.acceptStreams(listener) })
	}
	for _, listener := range l.webSockets {
		h.serveWebSockets(listener)
	}
	for _, socket := range l.udp {
		h.serveUDP(socket)
	}
}

// Abandon closes all that has been opened, and removes the files and folders that were made for it.
// The lock must not be held.
func (l *Listeners) Abandon() {
	// Nothing is buffered in a listener, so an error in closing one loses nothing.
	for _, listener := range l.streams {
		_ = listener.Close()
	}
	for _, listener := range l.webSockets {
		_ = listener.Close()
	}
	for _, socket := range l.udp {
		_ = socket.conn.Close()
	}
	for _, folder := range slices.Backward(l.folders) {
		_ = os.Remove(folder) // It stays if somebody has put something in it.
	}
}

// resolve returns at least one address. The lock must not be held.
func resolve(ctx context.Context, a address.Address) ([]netip.Addr, error) {
	if endpoint, ok := a.Endpoint(); ok {
		return []netip.Addr{endpoint.Addr()}, nil
	}
	return net.DefaultResolver.LookupNetIP(ctx, "ip"+a.Family, a.Host)
}

func (l *Listeners) openIP(a address.Address) error {
	if a.Scheme == "udp" {
		socket, err := l.hub.openUDP(a, true)
		if err != nil {
			return err
		}
		l.udp = append(l.udp, socket)
		l.channels = append(l.channels, socket.uri)
		return nil
	}
	shared := slices.IndexFunc(l.ports, func(port streamPort) bool { return port.canAlsoServe(a) })
	if shared >= 0 {
		l.ports[shared].schemes = []string{"tcp", "tls"}
		l.channels = append(l.channels, a.String())
		return nil
	}
	listener, err := net.Listen(a.Network(), a.Target())
	if err != nil {
		return err
	}
	a.Port = listener.Addr().(*net.TCPAddr).AddrPort().Port()
	if a.Scheme == "ws" {
		a.Family = ""
		l.webSockets = append(l.webSockets, listener)
	} else {
		stream := &streamListener{Listener: listener}
		l.streams = append(l.streams, stream)
		l.ports = append(l.ports, streamPort{stream, []string{a.Scheme}})
	}
	l.channels = append(l.channels, a.String())
	return nil
}

// canAlsoServe reports whether a tls:// address can share a tcp:// socket, or the other way round. A plain
// address must match exactly, so that it is opened to no further interface.
func (p streamPort) canAlsoServe(a address.Address) bool {
	if slices.Contains(p.schemes, a.Scheme) {
		return false
	}
	wanted, _ := a.Endpoint()
	bound := p.listener.Addr().(*net.TCPAddr).AddrPort()
	switch a.Scheme {
	case "tcp":
		return bound == wanted
	case "tls":
		covers := bound.Addr().IsUnspecified() && bound.Addr().Is4() == wanted.Addr().Is4() && bound.Port() == wanted.Port()
		return bound == wanted || covers
	}
	return false
}

func (l *Listeners) openUnix(path string) error {
	if len(path) > maxSocketPath {
		return fmt.Errorf("the socket's path is over %d bytes; choose a shorter one", maxSocketPath)
	}
	if err := l.makeFolder(filepath.Dir(path)); err != nil {
		return err
	}
	if err := removeStaleSocket(path); err != nil {
		return err
	}
	listener, err := net.Listen("unix", path)
	if err != nil {
		return err
	}
	// As in NFD, every user's applications may connect; the folder's mode can narrow that.
	if err := os.Chmod(path, 0o666); err != nil {
		return errors.Join(err, listener.Close())
	}
	stream := &streamListener{Listener: listener}
	stream.enable("unix")
	l.streams = append(l.streams, stream)
	l.channels = append(l.channels, "unix://"+path)
	return nil
}

// makeFolder is os.MkdirAll that notes what it has made.
func (l *Listeners) makeFolder(path string) error {
	_, err := os.Stat(path)
	if !errors.Is(err, fs.ErrNotExist) || filepath.Dir(path) == path {
		return err
	}
	if err := l.makeFolder(filepath.Dir(path)); err != nil {
		return err
	}
	// Another node that is starting may have just made it, which MkdirAll allows.
	if err := os.MkdirAll(path, 0o755); err != nil {
		return err
	}
	l.folders = append(l.folders, path)
	return nil
}

// removeStaleSocket removes what a killed forwarder left, and nothing else.
func removeStaleSocket(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return fmt.Errorf("%s exists and is not a socket", path)
	}
	conn, err := net.Dial("unix", path)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return os.Remove(path)
	} else if err != nil {
		return err
	}
	return errors.Join(errors.New("another forwarder is listening there"), conn.Close())
}
