package front

import (
	"time"

	"golang.org/x/sys/unix"
)

// peerStateOf reads the state of a TCP socket. Keep-alives find a client that has vanished from a quiet
// connection, but none are sent while data is unacknowledged. The client then has until patience is over.
func peerStateOf(fd int, patience time.Duration) peerState {
	info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return peerOpen
	}
	return peerStateFrom(info, patience)
}

func peerStateFrom(info *unix.TCPInfo, patience time.Duration) peerState {
	// The data must have been sent again at least once, or it may be the first after a long pause.
	unanswered := info.Retransmits > 0 && time.Duration(info.Last_ack_recv)*time.Millisecond > patience
	switch {
	case info.State == unix.BPF_TCP_CLOSE || unanswered:
		return peerGone
	case info.State == unix.BPF_TCP_CLOSE_WAIT:
		return peerFinishedSending
	}
	return peerOpen
}
