package links

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"sync/atomic"
)

const (
	// poolSize is larger than any compressor's usual window, and odd, so that the pool's repetitions
	// do not line up with segments or chunks.
	poolSize = 32<<20 - 1
	// objectStride is the distance between the starts of successive objects in the pool.
	objectStride = 1_000_003
)

// objects makes incompressible contents. Each is a stretch of one pool of random bytes, so serving and
// checking one cost no more than a copy.
type objects struct {
	pool []byte
	made atomic.Int64
}

func newObjects() *objects {
	pool := make([]byte, poolSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(pool) // It never fails.
	return &objects{pool: pool}
}

// fresh returns an object whose number has not been used before.
func (o *objects) fresh(size int64) object { return o.numbered(o.made.Add(1), size) }

func (o *objects) numbered(number, size int64) object {
	return object{pool: o.pool, number: number, size: size}
}

// object is a content that its number and size determine.
type object struct {
	pool         []byte
	number, size int64
}

// from returns the bytes from an offset to the end of the pool, without regard to the object's size.
func (o object) from(offset int64) []byte { return o.pool[(o.number*objectStride+offset)%poolSize:] }

// ReadAt fills the whole buffer. It is reader that ends the object.
func (o object) ReadAt(buffer []byte, offset int64) (n int, err error) {
	for n < len(buffer) {
		n += copy(buffer[n:], o.from(offset+int64(n)))
	}
	return n, nil
}

func (o object) reader() *io.SectionReader { return io.NewSectionReader(o, 0, o.size) }

// receiver is the destination of one transfer. It accepts only the bytes of its object, in order.
type receiver struct {
	object
	// received counts the bytes that were right. Any goroutine may read it.
	received atomic.Int64
	// wrong is the error that Write returned, if any.
	wrong atomic.Pointer[error]
	// onWrite, if set, is called before each piece is counted.
	onWrite func()
}

func (r *receiver) Write(piece []byte) (int, error) {
	if r.onWrite != nil {
		r.onWrite()
	}
	if err := r.compare(piece, r.received.Load()); err != nil {
		r.wrong.Store(&err)
		return 0, err
	}
	r.received.Add(int64(len(piece)))
	return len(piece), nil
}

func (r *receiver) compare(piece []byte, offset int64) error {
	if offset+int64(len(piece)) > r.size {
		return fmt.Errorf("more than the object's %d bytes arrived", r.size)
	}
	for len(piece) > 0 {
		want := r.from(offset)
		n := min(len(want), len(piece))
		if !bytes.Equal(piece[:n], want[:n]) {
			return fmt.Errorf("wrong content arrived within %d bytes after offset %d", n, offset)
		}
		piece = piece[n:]
		offset += int64(n)
	}
	return nil
}

// checkContent returns an error if anything but the object's bytes has arrived.
func (r *receiver) checkContent() error {
	if err := r.wrong.Load(); err != nil {
		return *err
	}
	return nil
}

// checkComplete returns an error unless exactly the object has arrived.
func (r *receiver) checkComplete() error {
	if err := r.checkContent(); err != nil {
		return err
	}
	if received := r.received.Load(); received != r.size {
		return fmt.Errorf("only %d of %d bytes arrived", received, r.size)
	}
	return nil
}
