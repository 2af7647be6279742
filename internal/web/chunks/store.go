// Package chunks keeps the pieces of HTTP bodies, in a bounded amount of memory and a temporary file.
//
// A chunk is written once, from start to end, and can be read while it grows. Whoever uses one holds it.
// When memory is short, the chunk that was used longest ago leaves it:
//
//	memory → the spool, if it is held or is to be kept → gone, once it is not held and its slot is needed
//	       → gone otherwise, and also if the spool has no room
//
// So a slow client costs disk space, and neither memory nor a second fetch.
package chunks

import (
	"container/list"
	"errors"
	"log/slog"
	"sync"

	"golang.org/x/sync/semaphore"
)

const (
	// Size is that of every chunk but a body's last.
	Size = 2 << 20
	// Small is the size up to which a chunk is not worth a slot of the spool, unless it is held.
	Small = 256 << 10
	// overhead is the memory that a chunk takes besides its bytes and its name.
	overhead = 352
	// maxReusable bounds the pieces of memory that wait for another chunk.
	maxReusable = 2
)

// ErrDropped says that a chunk in use had to go, since neither memory nor the spool had room.
var ErrDropped = errors.New("there is no room for a body in limits.http_memory or limits.spool")

// ID names a chunk.
type ID struct {
	Body  string
	Index int
}

// Options are a store's settings.
type Options struct {
	// Memory returns the bytes that the store may take now. It must not block.
	Memory func() int64
	// Loading bounds the part of that in buffers which are being filled.
	Loading int64
	// Spool bounds the temporary file.
	Spool int64
	// Evicted gets each small chunk that was to be kept, when it leaves the store for lack of memory.
	Evicted func(id ID, bytes []byte, last bool)
	Log     *slog.Logger
}

// Store is safe for concurrent use.
type Store struct {
	options                    Options
	smallBuffers, largeBuffers *semaphore.Weighted
	copyBuffers, reusable      chan []byte
	// evicting is held while chunks leave memory, which may mean writing to disk. It is taken before a
	// chunk's lock, and that before mu.
	evicting sync.Mutex

	mu     sync.Mutex
	listed map[ID]*Chunk
	// inMemory has the chunks with bytes, and spare those in the spool that nobody holds. The oldest is first.
	inMemory, spare list.List
	// used counts the bytes in memory, lent those of them that are being written to clients, and held
	// the chunks that anyone holds.
	used, lent, held int64
	spool            spool
}

// NewStore returns an empty store. It makes its file when it first needs it.
func NewStore(options Options) *Store {
	s := &Store{
		options:      options,
		smallBuffers: semaphore.NewWeighted(max(options.Loading/4, Small)),
		largeBuffers: semaphore.NewWeighted(max(options.Loading, Size)),
		copyBuffers:  make(chan []byte, largeCopies),
		reusable:     make(chan []byte, maxReusable),
		listed:       map[ID]*Chunk{},
		spool:        spool{slots: int(options.Spool / Size), log: options.Log},
	}
	for range largeCopies {
		s.copyBuffers <- nil
	}
	return s
}

// Close removes the temporary file.
func (s *Store) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.spool.close()
}

// Find returns a chunk that the caller must release, or nil. The chunk may still be growing.
func (s *Store) Find(id ID) *Chunk {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.listed[id]
	if c != nil {
		c.holdLocked()
	}
	return c
}

// Tiny returns the bytes of a finished chunk that is so small that a reader need not hold it, or nil.
func (s *Store) Tiny(id ID) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.listed[id]
	if c == nil || !c.finished || c.bytes == nil || c.size > smallCopy {
		return nil
	}
	s.inMemory.MoveToBack(c.place)
	return c.bytes
}

// Has reports whether Find would return a chunk.
func (s *Store) Has(id ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.listed[id] != nil
}

// Begin returns an empty chunk that the caller holds, and must finish or fail. Nobody finds it before List. It
// is kept for as long as there is room, since its bytes may be nowhere else.
func (s *Store) Begin() *Chunk {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.newChunk()
	c.keep = true
	c.holdLocked()
	return c
}

// FindOrLoad is Find, except that it makes a chunk that is missing and reports so. The caller must then have it
// finished or failed, and hold it once more until then. Unwanted is called if only that hold is left before.
func (s *Store) FindOrLoad(id ID, unwanted func()) (c *Chunk, missing bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c = s.listed[id]
	missing = c == nil
	if missing {
		c = s.newChunk()
		c.id = id
		c.unwanted = unwanted
		s.listed[id] = c
		c.holdLocked()
	}
	c.holdLocked()
	return c, missing
}

// Drop removes the chunks of doomed bodies. Those who hold one can still read it.
func (s *Store) Drop(doomed func(body string) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, c := range s.listed {
		if doomed(id.Body) {
			c.unlistLocked()
		}
	}
}

// Capacity returns how many whole chunks the store has room for. It finds out whether the spool can be had.
func (s *Store) Capacity() int64 {
	s.openSpool()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.capacityLocked()
}

func (s *Store) capacityLocked() int64 { return s.options.Memory()/Size + int64(s.spool.usableSlots()) }

// HeldShare returns the part of that room which is held, from 0 to about 1.
func (s *Store) HeldShare() float64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return float64(s.held) / float64(max(s.capacityLocked(), 1))
}

// allocate hands an empty slice to take once there is room for it, and counts it as used. The next allocation
// comes after take, so that it can evict what this one was for. A small one does not wait for somebody else's
// writes to the disk, and the next one makes room for it.
func (s *Store) allocate(capacity int, take func(memory []byte)) {
	if capacity > Small {
		s.evicting.Lock()
	}
	evicts := capacity > Small || s.evicting.TryLock()
	s.mu.Lock()
	s.used += int64(capacity)
	s.mu.Unlock()
	if evicts {
		defer s.evicting.Unlock()
		s.evict()
	}
	take(s.newMemory(capacity))
}

func (s *Store) newMemory(capacity int) []byte {
	if capacity == Size {
		select {
		case memory := <-s.reusable:
			return memory
		default:
		}
	}
	return make([]byte, 0, capacity)
}

// reuse keeps memory that nobody reads any more for the next chunk. Otherwise a busy node would make garbage
// faster than it is collected.
func (s *Store) reuse(memory []byte) {
	if cap(memory) == Size {
		select {
		case s.reusable <- memory[:0]:
		default:
		}
	}
}

func (s *Store) evict() {
	for {
		victim := s.holdVictim()
		if victim == nil {
			return
		}
		victim.leaveMemory()
		victim.Release()
	}
}

// holdVictim returns the next chunk that has to leave memory, or nil.
func (s *Store) holdVictim() *Chunk {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.used <= s.options.Memory() {
		return nil
	}
	for place := s.inMemory.Front(); place != nil; place = place.Next() {
		c := place.Value.(*Chunk)
		if c.lenders == 0 {
			c.holdLocked()
			return c
		}
	}
	return nil
}

// takeSlotLocked returns a free slot of the spool, if need be that of the oldest chunk that nobody holds.
func (s *Store) takeSlotLocked() (slot int, ok bool) {
	if s.spool.isFull() && s.spare.Len() > 0 {
		s.spare.Front().Value.(*Chunk).unlistLocked()
	}
	return s.spool.take()
}
