package mesh

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

// maxKeptBytes bounds what all of a node's uploads keep for a second attempt, give or take one read each.
// Beyond it an upload waits until the far end has acknowledged its start.
const maxKeptBytes = 16 << 20

var (
	errAttemptOver  = errors.New("the request's body is no longer wanted")
	errCannotRewind = errors.New("the request's body cannot be sent again")
)

// upload lets a request's body be read from its start again, until it is committed to one attempt.
type upload struct {
	source      io.Reader
	closeSource func() error
	keptByNode  *atomic.Int64

	// mu is never held while source is used, so commit may be called under the node's lock.
	mu      sync.Mutex
	changed sync.Cond
	current *uploadReader
	// kept holds the bytes from the start of the body, or once committed those that current has yet to read.
	kept []byte
	// err is what ended source.
	err error
	// withheld is set while the far end has to ask for the body first.
	withheld  bool
	touched   bool
	filling   bool
	committed bool
}

// uploadReader is one attempt's view of an upload. The upload's lock guards its fields.
type uploadReader struct {
	upload *upload
	offset int // in kept
	closed bool
}

func newUpload(source io.ReadCloser, keptByNode *atomic.Int64, withheld bool) *upload {
	u := &upload{source: source, closeSource: sync.OnceValue(source.Close), keptByNode: keptByNode, withheld: withheld}
	u.changed.L = &u.mu
	u.current = &uploadReader{upload: u, closed: true}
	return u
}

// open returns the body from its start, and ends the previous reader.
func (u *upload) open() (io.ReadCloser, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.committed {
		return nil, errCannotRewind
	}
	u.current.closed = true
	u.current = &uploadReader{upload: u}
	u.changed.Broadcast()
	return u.current, nil
}

// allow lets a withheld body be read.
func (u *upload) allow() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.withheld = false
	u.changed.Broadcast()
}

func (u *upload) allowAfter(pause time.Duration) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.withheld {
		time.AfterFunc(pause, u.allow)
	}
}

// commit says that there will be no further attempt.
func (u *upload) commit() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.committed = true
	u.trimLocked()
	u.changed.Broadcast()
}

// finish must follow the last attempt. The source is closed now, or else with that attempt's reader.
// It reports whether the source has been read from.
func (u *upload) finish() (touched bool) {
	u.commit()
	u.mu.Lock()
	touched = u.touched
	closed := u.current.closed
	u.mu.Unlock()
	if closed {
		_ = u.closeSource() // The request's result does not depend on it.
	}
	return touched
}

// trimLocked drops the bytes that nobody will read any more.
func (u *upload) trimLocked() {
	isSpent := u.current.closed || u.current.offset == len(u.kept)
	if u.committed && isSpent {
		u.keptByNode.Add(-int64(len(u.kept)))
		u.kept = nil
		u.current.offset = 0
	}
}

// fill runs in a goroutine of its own, so that an attempt can end while the source is slow.
func (u *upload) fill(size int) {
	buffer := make([]byte, size)
	n, err := u.source.Read(buffer)
	u.mu.Lock()
	defer u.mu.Unlock()
	u.kept = append(u.kept, buffer[:n]...)
	u.keptByNode.Add(int64(n))
	u.err = err
	u.filling = false
	u.trimLocked()
	u.changed.Broadcast()
}

func (r *uploadReader) Read(p []byte) (int, error) {
	n, direct, err := r.readKept(p)
	if direct {
		return r.upload.source.Read(p)
	}
	return n, err
}

// readKept returns direct instead of bytes once nothing is kept or needs to be.
func (r *uploadReader) readKept(p []byte) (n int, direct bool, err error) {
	u := r.upload
	u.mu.Lock()
	defer u.mu.Unlock()
	for {
		switch {
		case r.closed:
			return 0, false, errAttemptOver
		case r.offset < len(u.kept):
			n = copy(p, u.kept[r.offset:])
			r.offset += n
			u.trimLocked()
			return n, false, nil
		case u.err != nil:
			return 0, false, u.err
		case u.withheld || u.filling:
		case u.committed:
			u.touched = true
			return 0, true, nil
		case u.keptByNode.Load() < maxKeptBytes:
			u.touched = true
			u.filling = true
			go u.fill(len(p))
		}
		u.changed.Wait()
	}
}

func (r *uploadReader) Close() error {
	u := r.upload
	u.mu.Lock()
	r.closed = true
	isLast := u.committed && r == u.current
	u.trimLocked()
	u.changed.Broadcast()
	u.mu.Unlock()
	if isLast {
		return u.closeSource()
	}
	return nil
}
