package front

import (
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxDirect bounds the bytes of one raw system call, during which the thread can run no other goroutine.
const maxDirect = 64 << 10

// directIO reads and writes a socket with raw system calls, which is safe because it never blocks. An ordinary
// call makes the runtime's monitor poll, and hand the processor to another thread if the call takes some 20 µs,
// as a write to TCP often does. That costs a sixth of the CPU time of a small reply.
//
// The arguments and results of the calls are fields, so that no call allocates a closure.
type directIO struct {
	conn net.Conn
	raw  syscall.RawConn // if it is nil, the calls are ordinary ones

	readMu    sync.Mutex
	readStep  func(fd uintptr) bool
	into      []byte
	received  int
	readErrno syscall.Errno

	writeStep func(fd uintptr) bool
	vectors   [2]unix.Iovec
	written   int
}

func newDirectIO(conn net.Conn, raw syscall.RawConn) *directIO {
	d := &directIO{conn: conn, raw: raw}
	d.readStep = d.readOnce
	d.writeStep = d.writeOnce
	return d
}

// read is net.Conn's Read.
func (d *directIO) read(p []byte) (int, error) {
	if d.raw == nil || len(p) == 0 {
		return d.conn.Read(p)
	}
	d.readMu.Lock()
	defer d.readMu.Unlock()
	d.into = p[:min(len(p), maxDirect)]
	err := d.raw.Read(d.readStep)
	d.into = nil
	switch {
	case err != nil:
		return 0, err
	case d.readErrno != 0:
		return 0, &net.OpError{Op: "read", Net: "tcp", Err: os.NewSyscallError("read", d.readErrno)}
	case d.received == 0:
		return 0, io.EOF
	}
	return d.received, nil
}

// readOnce reports false if it must wait for input. A signal cannot interrupt a call that never waits.
func (d *directIO) readOnce(fd uintptr) bool {
	n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&d.into[0])), uintptr(len(d.into)))
	d.received = int(n)
	d.readErrno = errno
	return errno != unix.EAGAIN
}

// tryWrite returns how much of first and then second the kernel has taken at once. It leaves large writes,
// waiting and errors to an ordinary write. Only one call may run at a time.
func (d *directIO) tryWrite(first, second []byte) int {
	if d.raw == nil || len(first)+len(second) > maxDirect {
		return 0
	}
	for i, part := range [...][]byte{first, second} {
		d.vectors[i].Base = unsafe.SliceData(part)
		d.vectors[i].SetLen(len(part))
	}
	d.written = 0
	_ = d.raw.Write(d.writeStep)
	clear(d.vectors[:])
	return d.written
}

func (d *directIO) writeOnce(fd uintptr) bool {
	n, _, errno := unix.RawSyscall(unix.SYS_WRITEV, fd, uintptr(unsafe.Pointer(&d.vectors[0])), uintptr(len(d.vectors)))
	if errno == 0 {
		d.written = int(n)
	}
	return true
}
