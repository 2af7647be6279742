package daemon

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/support/logqueue"
)

const (
	maxAccessLogBytes = 4 << 20
	accessLogPause    = 200 * time.Millisecond
	// accessLogPatience is how long a node that is stopping waits for the last lines to be written.
	accessLogPatience = time.Second
)

// accessLog is where the gateway's lines go: through a queue, to a file or else to standard error.
type accessLog struct {
	queue *logqueue.Queue
	file  atomic.Pointer[os.File]
}

// newAccessLog takes charge of a file, which is nil for standard error.
func newAccessLog(file *os.File) *accessLog {
	l := &accessLog{}
	l.file.Store(file)
	l.queue = logqueue.New(l, logqueue.Options{
		MaxBytes:   maxAccessLogBytes,
		Pause:      accessLogPause,
		LossNotice: func(lost int) []byte { return fmt.Appendf(nil, "# %d lines were lost\n", lost) },
	})
	return l
}

// openAccessLog returns the config's file, or nil if it needs none. It does not wait for a named pipe's reader.
func openAccessLog(c *config.Config) (*os.File, error) {
	if c.HTTP+c.HTTPS == "" || c.AccessLog == "" || c.AccessLog == "off" {
		return nil, nil
	}
	const flags = os.O_CREATE | os.O_APPEND | syscall.O_NONBLOCK
	file, err := os.OpenFile(c.AccessLog, flags|os.O_WRONLY, 0o640)
	if errors.Is(err, syscall.ENXIO) {
		// A pipe without a reader opens only if the node counts as its reader. It then keeps the lines for a real one.
		file, err = os.OpenFile(c.AccessLog, flags|os.O_RDWR, 0o640)
	}
	if err != nil {
		return nil, c.Errorf("access_log", "%w", err)
	}
	return file, nil
}

// Write is for the queue, and may wait.
func (l *accessLog) Write(lines []byte) (int, error) {
	file := l.file.Load()
	if file == nil {
		return os.Stderr.Write(lines)
	}
	written, err := file.Write(lines)
	if err != nil && l.file.Load() != file {
		// The file was replaced, and so closed, in the middle of the write.
		rest, err := l.Write(lines[written:])
		return written + rest, err
	}
	return written, err
}

// replaceFile lets a log that has a file be rotated.
func (l *accessLog) replaceFile(file *os.File) {
	_ = l.file.Swap(file).Close() // Nothing is buffered in a File.
}

func (l *accessLog) close() {
	l.queue.Close(accessLogPatience)
	if file := l.file.Load(); file != nil {
		_ = file.Close() // This also ends a write to a full pipe.
	}
}
