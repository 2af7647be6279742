// Package emulator joins two new network namespaces by a link with delay, a bottleneck and loss.
//
// The link carries IP packets between two TUN devices, so every protocol meets the same path and the
// kernel needs no netem. It needs Linux, root and the ip command. The namespaces have no name and no
// other way out: any number of links can run at once, and the kernel removes them if the process dies.
package emulator

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"sync"
	"time"
)

const (
	defaultMTU = 1500
	minMTU     = 68
	maxMTU     = 65535
)

// Config describes a link.
type Config struct {
	Path Path
	// MTU is that of both devices; 0 means 1500.
	MTU int
	// Seed decides which packets are lost.
	Seed uint64
	// CongestionControl is the default for TCP across the link, such as "cubic"; empty means the machine's.
	//
	// Linux lets a namespace default only to what net.ipv4.tcp_allowed_congestion_control lists. Any other
	// is set on the route. A program can then still choose its own on a connected or accepted socket,
	// but the route overrides a choice made before connect or on the listener.
	CongestionControl string
}

// Link is a running link. Its methods are safe for concurrent use, and changes apply to both directions.
type Link struct {
	// Near has the address 192.0.2.2, and Far has 192.0.2.1.
	Near, Far *Host

	began     time.Time
	pump      *pump
	closeOnce sync.Once

	mu            sync.Mutex
	toNear, toFar *queue
}

// Start makes the namespaces and returns once the link is up. The caller must Close it.
func Start(config Config) (*Link, error) {
	config.MTU = cmp.Or(config.MTU, defaultMTU)
	if err := errors.Join(config.Path.Check(), checkMTU(config.MTU)); err != nil {
		return nil, err
	}
	if err := Available(); err != nil {
		return nil, err
	}
	far, err := newHost(netip.MustParseAddr("192.0.2.1"), config)
	if err != nil {
		return nil, err
	}
	near, err := newHost(netip.MustParseAddr("192.0.2.2"), config)
	if err != nil {
		far.close()
		return nil, err
	}
	l := &Link{
		Near: near, Far: far, began: time.Now(),
		toNear: newQueue(config.Path, config.Seed, 0),
		toFar:  newQueue(config.Path, config.Seed, 1),
	}
	l.pump, err = startPump(l)
	if err != nil {
		near.close()
		far.close()
		return nil, err
	}
	return l, nil
}

// Close stops the link, kills the processes that its hosts started and releases the namespaces.
// Sockets are the caller's to close. A second call does nothing.
func (l *Link) Close() {
	l.closeOnce.Do(func() {
		l.pump.stop()
		l.Near.close()
		l.Far.close()
	})
}

// Counters returns what has happened to the packets of each direction.
func (l *Link) Counters() (toNear, toFar Counters) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.toNear.counters, l.toFar.counters
}

// Cut drops every packet, also those under way, until Resume. The hosts are not told.
func (l *Link) Cut() { l.change(func(q *queue) { q.setState(cut) }) }

// Stall holds packets at the end of the link until Resume releases them, in order and all at once.
// Past 131,072 packets in one direction, it drops the new ones.
func (l *Link) Stall() { l.change(func(q *queue) { q.setState(stalled) }) }

// Resume ends a cut or a stall.
func (l *Link) Resume() { l.change(func(q *queue) { q.setState(running) }) }

// SetPath changes the delay, rate, loss and queue for the packets sent from now on.
func (l *Link) SetPath(path Path) error {
	if err := path.Check(); err != nil {
		return err
	}
	l.change(func(q *queue) { q.path = path })
	return nil
}

// SetMTU changes the MTU of both devices, so both hosts know of it at once.
func (l *Link) SetMTU(mtu int) error {
	if err := checkMTU(mtu); err != nil {
		return err
	}
	command := "link set " + deviceName + " mtu " + strconv.Itoa(mtu)
	return errors.Join(l.Near.ip(command), l.Far.ip(command))
}

// DropLargerThan drops IP packets over a size without telling the sender, as a path does whose MTU
// has shrunk and whose ICMP messages are filtered. A size of 0 ends that.
func (l *Link) DropLargerThan(size int) { l.change(func(q *queue) { q.largest = size }) }

func (l *Link) change(apply func(*queue)) {
	l.mu.Lock()
	apply(l.toNear)
	apply(l.toFar)
	l.mu.Unlock()
	l.pump.wake()
}

func checkMTU(mtu int) error {
	if mtu < minMTU || mtu > maxMTU {
		return fmt.Errorf("the MTU is %d, but must be from %d to %d", mtu, minMTU, maxMTU)
	}
	return nil
}
