package bench

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// peerProcess returns the process at the other end of a Unix socket, or 0.
func peerProcess(conn net.Conn) (pid int) {
	if socket, ok := conn.(*net.UnixConn); ok {
		raw, _ := socket.SyscallConn() // fails only on a nil connection
		_ = raw.Control(func(fd uintptr) {
			if credentials, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				pid = int(credentials.Pid)
			}
		})
	}
	return pid
}

// cpuTime returns a process's user and system time, or -1.
func cpuTime(pid int) time.Duration {
	const userField, clockTick = 11, 10 * time.Millisecond
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if len(fields) < userField+2 {
		return -1
	}
	user, _ := strconv.Atoi(string(fields[userField]))
	system, _ := strconv.Atoi(string(fields[userField+1]))
	return time.Duration(user+system) * clockTick
}
