package chunks

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"

	"golang.org/x/sync/semaphore"
)

// firstCapacity is the memory that a chunk of unknown size starts with.
const firstCapacity = 16 << 10

// Receive adds up to Size bytes from a source, and readers get them as they come. Expected is the chunk's size,
// or -1 if it ends with the source. It returns the seal of what has come, which is Last if the source ended.
// The chunk is not finished by that, so that the caller can check it first.
func (c *Chunk) Receive(source io.Reader, expected int) (Seal, error) {
	limit := expected
	if expected < 0 {
		limit = Size
	}
	c.hash = sha256.New()
	defer func() { c.hash = nil }()
	buffer := smallCopies.Get().(*[smallCopy]byte)
	defer smallCopies.Put(buffer)
	var seal Seal
	for seal.Size < limit && !seal.Last {
		n, err := source.Read(buffer[:min(len(buffer), limit-seal.Size)])
		if err := c.add(buffer[:n], expected); err != nil {
			return seal, err
		}
		seal.Size += n
		switch {
		case err == nil || seal.Size == expected:
		case errors.Is(err, io.EOF) && expected < 0:
			seal.Last = seal.Size < Size
			limit = seal.Size
		case errors.Is(err, io.EOF):
			return seal, io.ErrUnexpectedEOF
		default:
			return seal, err
		}
	}
	c.hash.Sum(seal.Digest[:0])
	return seal, nil
}

func (c *Chunk) add(piece []byte, expected int) error {
	if len(piece) == 0 {
		return nil
	}
	s := c.store
	c.hash.Write(piece)
	s.mu.Lock()
	outgrown := c.slot == noSlot && c.err == nil && c.size+len(piece) > cap(c.bytes)
	capacity := expected
	if expected < 0 {
		capacity = min(max(8*cap(c.bytes), firstCapacity), Size)
	}
	crowded := capacity > Small && s.held*Size > s.options.Memory()
	s.mu.Unlock()
	if outgrown && crowded {
		outgrown = !c.growInSpool()
	}
	if outgrown {
		s.allocate(capacity, c.moveTo)
	}

	c.writing.Lock()
	defer c.writing.Unlock()
	s.mu.Lock()
	bytes, slot, size, file, err := c.bytes, c.slot, c.size, s.spool.file, c.err
	s.mu.Unlock()
	if err != nil {
		return err
	}
	if slot == noSlot {
		bytes = append(bytes, piece...)
	} else if _, err := file.WriteAt(piece, offsetOf(slot, size)); err != nil {
		s.spoolFailed(err)
		return ErrDropped
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	c.bytes = bytes
	c.size += len(piece)
	c.notifyLocked()
	return nil
}

// growInSpool moves the chunk to a slot, and reports false if there is none. When more chunks are in use than
// memory holds, waiting to evict one would only let the source's bytes pile up elsewhere.
func (c *Chunk) growInSpool() bool {
	s := c.store
	c.writing.Lock()
	defer c.writing.Unlock()
	s.mu.Lock()
	bytes, moved := c.bytes, c.slot != noSlot
	s.mu.Unlock()
	if moved {
		return true
	}
	err := c.writeToSlot(bytes)
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.slot == noSlot {
		return false
	}
	c.setBytesLocked(nil)
	if err != nil {
		c.failLocked(ErrDropped)
	}
	return true
}

// moveTo copies the chunk into newly allocated memory, unless it has left memory meanwhile.
func (c *Chunk) moveTo(memory []byte) {
	s := c.store
	c.writing.Lock()
	defer c.writing.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.slot != noSlot || c.err != nil {
		s.used -= int64(cap(memory))
		s.reuse(memory)
		return
	}
	c.setBytesLocked(append(memory, c.bytes...))
}

// Finish ends a chunk with the seal that Receive gave.
func (c *Chunk) Finish(seal Seal) {
	s := c.store
	s.mu.Lock()
	wastesMemory := c.slot == noSlot && (c.bytes == nil || cap(c.bytes) > c.size+c.size/8)
	s.mu.Unlock()
	if wastesMemory {
		s.allocate(seal.Size, c.moveTo)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	c.finishLocked(seal)
}

func (c *Chunk) finishLocked(seal Seal) {
	c.finished = true
	c.digest = seal.Digest
	c.last = seal.Last
	c.unwanted = nil
	c.notifyLocked()
}

// Fail ends a chunk that cannot be finished. Its readers get the error.
func (c *Chunk) Fail(err error) {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	c.failLocked(err)
}

func (c *Chunk) failLocked(err error) {
	if c.err == nil {
		c.err = err
	}
	c.unwanted = nil
	c.unlistLocked()
	c.notifyLocked()
}

// Buffer is memory for a chunk whose bytes come in any order, and must not be read before they are checked.
// It must be given to Chunk.Adopt or discarded.
type Buffer struct {
	Bytes []byte

	store *Store
	room  *semaphore.Weighted
}

// Small buffers have room of their own, so that pages do not queue behind downloads.
func (s *Store) roomFor(size int) *semaphore.Weighted {
	if size <= Small {
		return s.smallBuffers
	}
	return s.largeBuffers
}

// NewBuffer waits its turn if the buffers have reached their bound.
func (s *Store) NewBuffer(ctx context.Context, size int) (*Buffer, error) {
	room := s.roomFor(size)
	if err := room.Acquire(ctx, int64(size)); err != nil {
		return nil, err
	}
	return s.newBuffer(size, room), nil
}

// TryNewBuffer returns nil in place of waiting.
func (s *Store) TryNewBuffer(size int) *Buffer {
	room := s.roomFor(size)
	if !room.TryAcquire(int64(size)) {
		return nil
	}
	return s.newBuffer(size, room)
}

func (s *Store) newBuffer(size int, room *semaphore.Weighted) *Buffer {
	b := &Buffer{store: s, room: room}
	s.allocate(size, func(memory []byte) { b.Bytes = memory[:size] })
	return b
}

// Busy reports whether a buffer for a whole chunk would have to be waited for.
func (s *Store) Busy() bool {
	if !s.largeBuffers.TryAcquire(Size) {
		return true
	}
	s.largeBuffers.Release(Size)
	return false
}

// Discard gives the buffer's memory back.
func (b *Buffer) Discard() {
	b.store.mu.Lock()
	b.store.used -= int64(len(b.Bytes))
	b.store.mu.Unlock()
	b.store.reuse(b.Bytes)
	b.room.Release(int64(len(b.Bytes)))
}

// Adopt finishes an empty chunk with a buffer's bytes, which the caller has checked against the seal.
func (c *Chunk) Adopt(b *Buffer, seal Seal) {
	c.store.mu.Lock()
	c.setBytesLocked(b.Bytes)
	c.size = len(b.Bytes)
	c.finishLocked(seal)
	c.store.mu.Unlock()
	b.room.Release(int64(len(b.Bytes)))
}
