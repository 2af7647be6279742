package emulator

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startLink(t *testing.T, config Config) *Link {
	t.Helper()
	if err := Available(); err != nil {
		t.Skip(err)
	}
	link, err := Start(config)
	must(t, err)
	t.Cleanup(link.Close)
	return link
}

// dialEcho returns a UDP socket at the near end, whose datagrams the far end sends back.
func dialEcho(t *testing.T, link *Link) net.Conn {
	address := netip.AddrPortFrom(link.Far.Addr, 7).String()
	server, err := link.Far.ListenPacket("udp", address)
	must(t, err)
	t.Cleanup(func() { _ = server.Close() })
	go func() {
		buffer := make([]byte, 2000)
		for {
			n, from, err := server.ReadFrom(buffer)
			if err != nil {
				return
			}
			_, _ = server.WriteTo(buffer[:n], from)
		}
	}()
	conn, err := link.Near.DialContext(t.Context(), "udp", address)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func send(t *testing.T, conn net.Conn, size int) {
	t.Helper()
	_, err := conn.Write(make([]byte, size))
	must(t, err)
}

// replySize returns the size of the next datagram, or 0 if none comes in time.
func replySize(conn net.Conn, within time.Duration) int {
	_ = conn.SetReadDeadline(time.Now().Add(within))
	n, _ := conn.Read(make([]byte, 2000))
	return n
}

func TestTwoLinksRunAtOnceWithTheirOwnDelays(t *testing.T) {
	for _, rtt := range []time.Duration{10 * ms, 40 * ms} {
		conn := dialEcho(t, startLink(t, Config{Path: Path{RTT: rtt, Mbps: 100}}))
		least := time.Hour
		for range 5 {
			began := time.Now()
			send(t, conn, 100)
			if replySize(conn, 5*time.Second) != 100 {
				t.Fatal("no reply")
			}
			least = min(least, time.Since(began))
		}
		t.Logf("the least round trip took %v", least)
		if least < rtt || least > rtt+9*ms {
			t.Errorf("want a round trip of %v", rtt)
		}
	}
}

func TestChangesToARunningLink(t *testing.T) {
	link := startLink(t, Config{Path: Path{RTT: 2 * ms, Mbps: 100}})
	conn := dialEcho(t, link)
	wantReply := func(when string, size int) {
		t.Helper()
		within := 5 * time.Second
		if size == 0 {
			within = 100 * ms
		}
		if got := replySize(conn, within); got != size {
			t.Fatalf("%s: a reply of %d bytes, want %d", when, got, size)
		}
	}

	link.Cut()
	send(t, conn, 1)
	wantReply("in a cut", 0)
	link.Stall()
	send(t, conn, 2)
	wantReply("in a stall", 0)
	link.Resume()
	wantReply("after a stall", 2)

	link.DropLargerThan(1000)
	send(t, conn, 1400)
	wantReply("with a hidden MTU", 0)
	must(t, link.SetMTU(1000))
	send(t, conn, 1400)
	wantReply("in fragments", 1400)

	must(t, link.SetPath(Path{Mbps: 100, Loss: 1}))
	send(t, conn, 3)
	wantReply("with every packet lost", 0)

	toNear, toFar := link.Counters()
	if toNear.Delivered != 3 || toFar.Delivered != 3 || toFar.Blocked != 2 || toFar.Lost != 1 {
		t.Errorf("counted %+v to the near end and %+v to the far end", toNear, toFar)
	}
}

func TestCloseLeavesNoProcessOrDescriptor(t *testing.T) {
	// The first link makes the runtime open descriptors of its own.
	startLink(t, Config{Path: slowPath}).Close()
	descriptors := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		must(t, err)
		return len(entries)
	}
	before := descriptors()
	link := startLink(t, Config{Path: slowPath})
	sleeper := exec.Command("sleep", "20")
	must(t, link.Far.Start(sleeper))
	link.Close()
	if err := sleeper.Wait(); err == nil {
		t.Error("the process was not killed")
	}
	if after := descriptors(); after != before {
		t.Errorf("%d descriptors are open, and %d were before", after, before)
	}
	if err := link.Near.Run(exec.Command("true")); !errors.Is(err, errClosed) {
		t.Errorf("running a command after Close: %v", err)
	}
}

func TestCubicIsOnlyTheDefault(t *testing.T) {
	available, _ := os.ReadFile("/proc/sys/net/ipv4/tcp_available_congestion_control")
	if !strings.Contains(string(available), "cubic") || !strings.Contains(string(available), "bbr") {
		t.Skip("this needs a kernel with CUBIC and BBR loaded")
	}
	link := startLink(t, Config{Path: Path{Mbps: 100}, CongestionControl: "cubic"})
	listener, err := link.Far.Listen("tcp", netip.AddrPortFrom(link.Far.Addr, 0).String())
	must(t, err)
	defer listener.Close()
	dialed, err := link.Near.DialContext(t.Context(), "tcp", listener.Addr().String())
	must(t, err)
	defer dialed.Close()
	accepted, err := listener.Accept()
	must(t, err)
	defer accepted.Close()

	for _, conn := range []net.Conn{dialed, accepted} {
		raw, err := conn.(syscall.Conn).SyscallConn()
		must(t, err)
		must(t, raw.Control(func(fd uintptr) {
			first, _ := unix.GetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION)
			err := unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr")
			chosen, _ := unix.GetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION)
			if first != "cubic" || chosen != "bbr" {
				t.Errorf("%s had %q, and %q after choosing BBR (%v)", conn.LocalAddr(), first, chosen, err)
			}
		}))
	}
}

func TestAnUnknownCongestionControlIsNamed(t *testing.T) {
	if err := Available(); err != nil {
		t.Skip(err)
	}
	_, err := Start(Config{Path: slowPath, CongestionControl: "fastest"})
	if err == nil || !strings.Contains(err.Error(), `"fastest"`) {
		t.Errorf("got %v", err)
	}
}
