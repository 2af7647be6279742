package emulator

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
)

const (
	deviceName = "wan0"
	// deviceQueue bounds the packets that wait for the emulator to read them. It is long, so that a
	// burst is dropped by the emulated bottleneck and not by the device.
	deviceQueue = 20000

	congestionControlSetting = "/proc/sys/net/ipv4/tcp_congestion_control"
)

var errClosed = errors.New("the emulated link is closed")

// Host is one end of a link: a network namespace with a loopback device and the link's device. It
// shares files, and so Unix sockets, with the machine. Its methods are safe for concurrent use.
type Host struct {
	// Addr is its address on the link.
	Addr netip.Addr

	*namespace
}

func newHost(addr netip.Addr, config Config) (*Host, error) {
	space, err := newNamespace()
	if err != nil {
		return nil, err
	}
	h := &Host{Addr: addr, namespace: space}
	if err := h.configure(config); err != nil {
		h.close()
		return nil, err
	}
	return h, nil
}

// Do calls work on a thread in the namespace. Sockets that it opens stay there, wherever they are
// used afterwards. Goroutines that it starts are not in the namespace.
func (h *Host) Do(work func() error) error { return h.do(work) }

// Start starts a command in the namespace, and the caller must Wait for it. The process is killed when
// the link is closed or this process dies. Its own children are not.
func (h *Host) Start(cmd *exec.Cmd) error { return h.start(cmd) }

// Run runs a command in the namespace and waits for it.
func (h *Host) Run(cmd *exec.Cmd) error {
	if err := h.Start(cmd); err != nil {
		return err
	}
	return cmd.Wait()
}

// DialContext connects from the namespace, and fits http.Transport. The address must have an IP
// address and no host name, which would be resolved outside the namespace.
func (h *Host) DialContext(ctx context.Context, network, address string) (conn net.Conn, err error) {
	if _, err := netip.ParseAddrPort(address); err != nil {
		return nil, fmt.Errorf("%q is not an IP address with a port", address)
	}
	err = h.Do(func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// Listen is net.Listen in the namespace.
func (h *Host) Listen(network, address string) (listener net.Listener, err error) {
	err = h.Do(func() error {
		listener, err = net.Listen(network, address)
		return err
	})
	return listener, err
}

// ListenPacket is net.ListenPacket in the namespace.
func (h *Host) ListenPacket(network, address string) (conn net.PacketConn, err error) {
	err = h.Do(func() error {
		conn, err = net.ListenPacket(network, address)
		return err
	})
	return conn, err
}

func (h *Host) configure(config Config) error {
	subnet := netip.PrefixFrom(h.Addr, 24)
	err := h.ip(
		"link set lo up",
		fmt.Sprintf("address add %s dev %s", subnet, deviceName),
		fmt.Sprintf("link set %s mtu %d txqueuelen %d up", deviceName, config.MTU, deviceQueue),
	)
	if err != nil || config.CongestionControl == "" {
		return err
	}
	if err := h.setCongestionControl(config.CongestionControl, subnet.Masked()); err != nil {
		return fmt.Errorf("cannot set TCP's congestion control to %q: %w", config.CongestionControl, err)
	}
	return nil
}

func (h *Host) setCongestionControl(name string, subnet netip.Prefix) error {
	err := h.Do(func() error { return os.WriteFile(congestionControlSetting, []byte(name), 0) })
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return errors.New("the kernel does not have it")
	case errors.Is(err, fs.ErrPermission):
		return h.ip(fmt.Sprintf("route replace %s dev %s congctl %s", subnet, deviceName, name))
	}
	return err
}

// ip runs commands of the ip program in the namespace, and stops at the first that fails.
func (h *Host) ip(commands ...string) error {
	var output bytes.Buffer
	cmd := exec.Command("ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	cmd.Stderr = &output
	if err := h.Run(cmd); err != nil {
		return fmt.Errorf("ip %s: %w: %s", strings.Join(commands, "; "), err, bytes.TrimSpace(output.Bytes()))
	}
	return nil
}
