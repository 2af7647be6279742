//go:build !linux && !darwin

package front

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// peerStateOf looks at a socket's input without taking it. It cannot see a close behind unread input.
func peerStateOf(fd int, _ time.Duration) peerState {
	n, _, err := unix.Recvfrom(fd, make([]byte, 1), unix.MSG_PEEK)
	switch {
	case n > 0 || errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR):
		return peerOpen
	case err != nil:
		return peerGone
	}
	return peerFinishedSending
}
