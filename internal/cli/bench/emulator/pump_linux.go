package emulator

import (
	"encoding/binary"
	"math"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// busyPause is the rest after a round that moved packets. Waking for each packet of a fast link would
	// take most of a core. The price is that a busy link may read or deliver a packet this much late.
	busyPause = 200 * time.Microsecond
	// batch bounds the packets that one round reads or delivers in one direction, so that the other
	// direction does not wait long.
	batch = 64
	// niceness puts the pump ahead of the programs under test, whose load would otherwise add to the delay.
	niceness = -15
	// never is the time of the next arrival on an empty link.
	never = time.Duration(math.MaxInt64)
)

// pump moves packets between a link's devices and its queues, on one thread. It sleeps in the kernel,
// since Go's timers can be a millisecond late.
type pump struct {
	link   *Link
	buffer []byte
	done   chan struct{}

	mu      sync.Mutex
	stopped bool
	wakeups int // an eventfd, closed once the pump has stopped
}

func startPump(link *Link) (*pump, error) {
	wakeups, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	p := &pump{link: link, buffer: make([]byte, maxMTU), done: make(chan struct{}), wakeups: wakeups}
	onOwnThread(p.run)
	return p, nil
}

// wake makes the pump look at the queues again.
func (p *pump) wake() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.stopped {
		p.signal()
	}
}

func (p *pump) signal() {
	_, _ = unix.Write(p.wakeups, binary.NativeEndian.AppendUint64(nil, 1)) // It fails only if signalled already.
}

// stop returns once the pump no longer uses the devices.
func (p *pump) stop() {
	p.mu.Lock()
	p.stopped = true
	p.signal()
	p.mu.Unlock()
	<-p.done
	_ = unix.Close(p.wakeups)
}

func (p *pump) isStopped() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.stopped
}

func (p *pump) run() {
	defer close(p.done)
	// Both calls only improve the timing, so the link works where they are refused.
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), niceness)
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0)
	for !p.isStopped() {
		moved, next := p.round()
		switch {
		case moved == 0:
			p.waitUntil(next)
		case moved < batch:
			pause := unix.NsecToTimespec(int64(busyPause))
			_ = unix.Nanosleep(&pause, nil) // A signal only shortens the pause.
		}
	}
}

// round returns the size of its largest batch and the time of the next arrival. It delivers first,
// since the kernel often answers a packet within the write.
func (p *pump) round() (moved int, next time.Duration) {
	l := p.link
	l.mu.Lock()
	defer l.mu.Unlock()
	moved = max(moved, p.deliver(l.toNear, l.Near))
	moved = max(moved, p.collect(l.Near, l.toFar))
	moved = max(moved, p.deliver(l.toFar, l.Far))
	moved = max(moved, p.collect(l.Far, l.toNear))
	next = never
	for _, q := range []*queue{l.toNear, l.toFar} {
		if at, ok := q.nextArrival(); ok {
			next = min(next, at)
		}
	}
	return moved, next
}

func (p *pump) now() time.Duration { return time.Since(p.link.began) }

func (p *pump) deliver(from *queue, to *Host) int {
	now := p.now()
	for count := range batch {
		bytes := from.receive(now)
		if bytes == nil {
			return count
		}
		_, _ = unix.Write(to.device, bytes) // A device that is down refuses it, as a real one would.
	}
	return batch
}

func (p *pump) collect(from *Host, to *queue) int {
	for count := range batch {
		size, err := unix.Read(from.device, p.buffer)
		if err != nil {
			return count
		}
		to.send(p.now(), p.buffer[:size])
	}
	return batch
}

// waitUntil also returns when a host sends a packet, and on wake or a signal.
func (p *pump) waitUntil(at time.Duration) {
	var timeout *unix.Timespec
	if at != never {
		left := unix.NsecToTimespec(int64(max(at-p.now(), 0)))
		timeout = &left
	}
	watched := []unix.PollFd{
		{Fd: int32(p.wakeups), Events: unix.POLLIN},
		{Fd: int32(p.link.Near.device), Events: unix.POLLIN},
		{Fd: int32(p.link.Far.device), Events: unix.POLLIN},
	}
	_, _ = unix.Ppoll(watched, timeout, nil)
	if watched[0].Revents != 0 {
		_, _ = unix.Read(p.wakeups, p.buffer) // Reading resets it.
	}
}
