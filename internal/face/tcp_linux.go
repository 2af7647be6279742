//go:build !portable

package face

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// The kernel is given about unsentTime's worth beyond what is in flight, within these sizes. That
	// outlasts the wait for the writer to be scheduled, and is all that a heartbeat can queue behind.
	unsentTime  = 8 * time.Millisecond
	leastUnsent = 8 << 10
	mostUnsent  = 1 << 20
	// While TCP is still finding the path's rate, it gets startUnsentTime's worth. BBR goes on
	// overshooting for as long as it finds itself without data now and then.
	startUnsentTime = 32 * time.Millisecond
	// noThreshold is the slow-start threshold of a connection that has not left its start.
	noThreshold = 0x7fffffff

	// stallLimit ends a connection on which nothing is acknowledged. Dialling again finds a mended path
	// sooner than TCP's doubling timeouts would.
	stallLimit = 5 * time.Second
	// smallSegment fits an IPv6 packet of 1,280 bytes, which every path carries.
	smallSegment = 1220
)

func setOption(raw syscall.RawConn, level, option, value int) {
	// Every option here is only a matter of speed.
	_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), level, option, value) })
}

// useBBR chooses the congestion control that a stray loss does not slow down.
func useBBR(raw syscall.RawConn) (err error) {
	_ = raw.Control(func(fd uintptr) { err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr") })
	return err
}

func giveUpWhenStalled(raw syscall.RawConn) {
	setOption(raw, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(stallLimit.Milliseconds()))
}

// useSmallSegments must precede the connection. It holds for both directions.
func useSmallSegments(raw syscall.RawConn) {
	setOption(raw, unix.IPPROTO_TCP, unix.TCP_MAXSEG, smallSegment)
}

func tcpInfo(raw syscall.RawConn) *unix.TCPInfo {
	var info *unix.TCPInfo
	var failure error
	closed := raw.Control(func(fd uintptr) { info, failure = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) })
	if closed != nil || failure != nil {
		return &unix.TCPInfo{}
	}
	return info
}

// pollTCP keeps the kernel's unsent bytes in step with the connection's pace, if the queue is kept in the node.
func (s *stream) pollTCP() socketState {
	info := tcpInfo(s.raw)
	state := socketState{unsent: int(info.Notsent_bytes)}
	if !s.distant {
		return state
	}
	ahead := unsentTime
	if info.Snd_ssthresh >= noThreshold {
		ahead = startUnsentTime
	}
	wanted := int(min(max(float64(info.Pacing_rate)*ahead.Seconds(), leastUnsent), mostUnsent))
	if wanted > s.unsentLimit*5/4 || wanted < s.unsentLimit*3/4 {
		s.unsentLimit = wanted
		setOption(s.raw, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, wanted)
	}
	// The kernel wakes the writer when half of its allowance is left, so half is what there is room for.
	return socketState{batchSize: min(s.unsentLimit/2, maxKeptBuffer/2)}
}

func tcpStats(raw syscall.RawConn) LinkStats {
	info := tcpInfo(raw)
	stats := LinkStats{
		RTT: time.Duration(info.Rtt) * time.Microsecond, Rate: float64(info.Delivery_rate),
		Sent: uint64(info.Data_segs_out), Resent: uint64(info.Total_retrans),
	}
	_ = raw.Control(func(fd uintptr) {
		stats.Control, _ = unix.GetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION)
	})
	return stats
}
