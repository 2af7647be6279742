package face

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"syscall"

	"github.com/icdn-go/icdn/internal/support/address"
)

// maxSocketPath is the smaller of Linux's and macOS's limits.
const maxSocketPath = 103

// Listen accepts faces at an address. An empty host means every interface, in IPv4 and, where the
// machine has it, IPv6.
func (h *Hub) Listen(a address.Address) error {
	if a.Scheme == "unix" {
		return h.listenUnix(a.Host)
	}
	ips := []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}
	if a.Host != "" {
		var err error
		if ips, err = h.resolve(a); err != nil {
			return err
		}
	} else if a.Family == "4" {
		ips = ips[:1]
	} else if a.Family == "6" {
		ips = ips[1:]
	}
	for i, ip := range ips {
		if err := h.listenIP(address.Of(a.Scheme, netip.AddrPortFrom(ip, a.Port))); err != nil && i == 0 {
			return err
		}
	}
	return nil
}

// resolve needs no lock. It returns at least one address.
func (h *Hub) resolve(a address.Address) ([]netip.Addr, error) {
	if endpoint, ok := a.Endpoint(); ok {
		return []netip.Addr{endpoint.Addr()}, nil
	}
	return net.DefaultResolver.LookupNetIP(h.ctx, "ip"+a.Family, a.Host)
}

func (h *Hub) listenIP(a address.Address) error {
	if a.Scheme == "udp" {
		socket, err := h.openUDP(a, true)
		if err == nil {
			h.channels = append(h.channels, socket.uri)
		}
		return err
	}
	if shared := h.streamPortFor(a); shared != nil {
		shared.enable(a.Scheme)
		h.channels = append(h.channels, a.String())
		return nil
	}
	listener, err := net.Listen(a.Network(), a.Target())
	if err != nil {
		return err
	}
	a.Port = listener.Addr().(*net.TCPAddr).AddrPort().Port()
	if a.Scheme == "ws" {
		a.Family = ""
		h.serveWebSockets(listener)
	} else {
		h.streamPorts = append(h.streamPorts, h.serveStreams(listener, a.Scheme))
	}
	h.channels = append(h.channels, a.String())
	return nil
}

// streamPortFor returns the socket that a tls:// address shares with a tcp:// one, or the other way
// round, or nil. A plain address must match exactly, so that it is opened to no further interface.
func (h *Hub) streamPortFor(a address.Address) *streamListener {
	wanted, _ := a.Endpoint()
	for _, l := range h.streamPorts {
		bound := l.Addr().(*net.TCPAddr).AddrPort()
		covers := bound.Addr().IsUnspecified() && bound.Addr().Is4() == wanted.Addr().Is4() && bound.Port() == wanted.Port()
		if a.Scheme == "tls" && !l.secure.Load() && (bound == wanted || covers) || a.Scheme == "tcp" && !l.plain.Load() && bound == wanted {
			return l
		}
	}
	return nil
}

func (h *Hub) serveStreams(listener net.Listener, scheme string) *streamListener {
	l := &streamListener{Listener: listener}
	l.enable(scheme)
	h.listeners = append(h.listeners, listener)
	h.workers.Go(func() { h.acceptStreams(l) })
	return l
}

func (h *Hub) listenUnix(path string) error {
	if len(path) > maxSocketPath {
		return fmt.Errorf("the socket's path is over %d bytes; choose a shorter one", maxSocketPath)
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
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
	h.serveStreams(listener, "unix")
	h.channels = append(h.channels, "unix://"+path)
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
