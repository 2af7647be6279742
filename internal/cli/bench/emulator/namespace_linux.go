package emulator

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

const tunPath = "/dev/net/tun"

// Available returns nil if this process can start a link, and otherwise says what is missing.
func Available() error {
	if os.Geteuid() != 0 {
		return errors.New("the link emulator needs root, to make network namespaces")
	}
	if _, err := exec.LookPath("ip"); err != nil {
		return errors.New("the link emulator needs the ip command, from the package iproute2")
	}
	if _, err := os.Stat(tunPath); err != nil {
		return fmt.Errorf("the link emulator needs TUN devices: %w", err)
	}
	return onOwnThreadAndWait(unshareNetwork)
}

// namespace is a network namespace with one TUN device. Only descriptors and a thread refer to it.
type namespace struct {
	handle int
	device int // does not block

	// mu is held for writing by close, so that nobody enters by a descriptor that has been closed.
	mu     sync.RWMutex
	closed bool

	// starts goes to the thread that starts every process. The kernel kills a process when the thread
	// that started it ends, so that thread has to last as long as the namespace.
	starts    chan func()
	processes []*os.Process // appended to by that thread
}

func newNamespace() (*namespace, error) {
	n := &namespace{starts: make(chan func())}
	opened := make(chan error)
	onOwnThread(func() {
		err := n.open()
		opened <- err
		if err != nil {
			return
		}
		for start := range n.starts {
			start()
		}
	})
	return n, <-opened
}

// open moves the calling thread into a new namespace, and makes the device there.
func (n *namespace) open() (err error) {
	if err := unshareNetwork(); err != nil {
		return err
	}
	n.handle, err = unix.Open("/proc/thread-self/ns/net", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("cannot open the new network namespace in /proc: %w", err)
	}
	n.device, err = openDevice()
	if err != nil {
		_ = unix.Close(n.handle)
		return fmt.Errorf("cannot make a TUN device with %s: %w", tunPath, err)
	}
	return nil
}

func unshareNetwork() error {
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		return fmt.Errorf("cannot make a network namespace: %w", err)
	}
	return nil
}

func openDevice() (int, error) {
	request, err := unix.NewIfreq(deviceName)
	if err != nil {
		return 0, err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	device, err := unix.Open(tunPath, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	if err := unix.IoctlIfreq(device, unix.TUNSETIFF, request); err != nil {
		_ = unix.Close(device)
		return 0, err
	}
	// The kernel's own IPv6 messages would be counted, and would shift the sequence of losses.
	// A kernel without IPv6 lacks the setting.
	_ = os.WriteFile("/proc/sys/net/ipv6/conf/"+deviceName+"/disable_ipv6", []byte("1"), 0)
	return device, nil
}

func (n *namespace) do(work func() error) error {
	return onOwnThreadAndWait(func() error {
		if err := n.enter(); err != nil {
			return err
		}
		return work()
	})
}

func (n *namespace) enter() error {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if n.closed {
		return errClosed
	}
	return os.NewSyscallError("setns", unix.Setns(n.handle, unix.CLONE_NEWNET))
}

func (n *namespace) start(cmd *exec.Cmd) error {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if n.closed {
		return errClosed
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	started := make(chan error)
	n.starts <- func() {
		err := cmd.Start()
		if err == nil {
			n.processes = append(n.processes, cmd.Process)
		}
		started <- err
	}
	return <-started
}

func (n *namespace) close() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.closed = true
	for _, process := range n.processes {
		_ = process.Kill() // It fails only for one that has ended.
	}
	close(n.starts)
	_ = unix.Close(n.device)
	_ = unix.Close(n.handle)
}

// onOwnThread starts work on a thread that runs nothing else and ends with it, so that work may change
// the thread's namespace or priority for good.
func onOwnThread(work func()) {
	locked := make(chan struct{})
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			close(locked)
			work()
			return
		}
		// The main thread never ends. While it is held here, the next goroutine gets another.
		onOwnThread(work)
		runtime.UnlockOSThread()
		close(locked)
	}()
	<-locked
}

func onOwnThreadAndWait(work func() error) error {
	result := make(chan error, 1)
	onOwnThread(func() { result <- work() })
	return <-result
}
