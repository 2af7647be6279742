package front

import (
	"time"

	"golang.org/x/sys/unix"
)

// These are two of the kernel's numbers for the states of TCP.
const (
	tcpClosed    = 0
	tcpCloseWait = 5
)

// peerStateOf reads the state of a TCP socket.
func peerStateOf(fd int, _ time.Duration) peerState {
	info, err := unix.GetsockoptTCPConnectionInfo(fd, unix.IPPROTO_TCP, unix.TCP_CONNECTION_INFO)
	switch {
	case err != nil || info.State == tcpClosed: // The option is refused once the connection has been reset.
		return peerGone
	case info.State == tcpCloseWait:
		return peerFinishedSending
	}
	return peerOpen
}
