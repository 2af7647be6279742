//go:build !linux

package bench

import (
	"net"
	"time"
)

func peerProcess(net.Conn) int { return 0 }

func cpuTime(int) time.Duration { return -1 }
