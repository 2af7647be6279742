package chunks

import (
	"context"
	"io"
	"sync"
)

// A reader is lent a chunk's own memory while less than a third of the store's is lent, since a slow client
// then keeps it from being freed. Otherwise it gets copies: up to largeCopies readers in pieces of
// largeCopy, and further ones in pieces of smallCopy.
const (
	largeCopies = 16
	largeCopy   = 128 << 10
	smallCopy   = 16 << 10
)

var smallCopies = sync.Pool{New: func() any { return new([smallCopy]byte) }}

// State is how far a chunk has come. Of its seal only Size is set until it is Finished.
type State struct {
	Seal
	Finished bool
}

// State returns at once. The error is that with which the chunk has failed.
func (c *Chunk) State() (State, error) {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	return c.stateLocked(), c.err
}

func (c *Chunk) stateLocked() State {
	return State{Seal{Digest: c.digest, Size: c.size, Last: c.last}, c.finished}
}

// Await returns once the chunk has more than a number of bytes, is finished or has failed.
func (c *Chunk) Await(ctx context.Context, beyond int) (State, error) {
	for {
		c.store.mu.Lock()
		state, err := c.stateLocked(), c.err
		if err != nil || state.Finished || state.Size > beyond {
			c.store.mu.Unlock()
			return state, err
		}
		if c.changed == nil {
			c.changed = make(chan struct{})
		}
		changed := c.changed
		c.store.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return state, ctx.Err()
		}
	}
}

// AwaitEnd returns the seal once the chunk is finished.
func (c *Chunk) AwaitEnd(ctx context.Context) (Seal, error) {
	state, err := c.Await(ctx, Size)
	return state.Seal, err
}

// Part copies bytes that the chunk has into scratch, as many as fit, and returns them.
func (c *Chunk) Part(from int, scratch []byte) ([]byte, error) {
	s := c.store
	s.mu.Lock()
	part := scratch[:max(min(len(scratch), c.size-from), 0)]
	inMemory, slot, file, err := c.bytes != nil, c.slot, s.spool.file, c.err
	if inMemory && len(part) > 0 {
		copy(part, c.bytes[from:])
	}
	s.mu.Unlock()
	if err != nil || inMemory || len(part) == 0 {
		return part, err
	}
	if _, err := file.ReadAt(part, offsetOf(slot, from)); err != nil {
		s.spoolFailed(err)
		c.Fail(ErrDropped)
		return nil, ErrDropped
	}
	return part, nil
}

// WritePart writes the bytes from one offset up to another, which the chunk must have already. It returns how
// many it has written, and ErrDropped or the chunk's error if it was not the writer that failed.
func (c *Chunk) WritePart(w io.Writer, from, to int) (written int, err error) {
	if bytes, cost := c.lend(); bytes != nil {
		defer c.takeBack(cost)
		return w.Write(bytes[from:to])
	}
	buffer, giveBack := c.store.copyBuffer()
	defer giveBack()
	for from+written < to {
		scratch := buffer[:min(len(buffer), to-from-written)]
		part, err := c.Part(from+written, scratch)
		if err != nil {
			return written, err
		}
		n, err := w.Write(part)
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

// lend returns nil if the reader is to make copies. Further readers of a chunk that is lent cost nothing.
func (c *Chunk) lend() (bytes []byte, cost int64) {
	s := c.store
	s.mu.Lock()
	defer s.mu.Unlock()
	cost = c.cost
	if c.bytes == nil || !c.finished || c.lenders == 0 && s.lent+cost > s.options.Memory()/3 {
		return nil, 0
	}
	if c.lenders == 0 {
		s.lent += cost
	}
	c.lenders++
	return c.bytes, cost
}

func (c *Chunk) takeBack(cost int64) {
	s := c.store
	s.mu.Lock()
	defer s.mu.Unlock()
	c.lenders--
	if c.lenders == 0 {
		s.lent -= cost
	}
}

func (s *Store) copyBuffer() (buffer []byte, giveBack func()) {
	select {
	case buffer = <-s.copyBuffers:
		if buffer == nil {
			buffer = make([]byte, largeCopy)
		}
		return buffer, func() { s.copyBuffers <- buffer }
	default:
		small := smallCopies.Get().(*[smallCopy]byte)
		return small[:], func() { smallCopies.Put(small) }
	}
}
