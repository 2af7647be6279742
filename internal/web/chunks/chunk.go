package chunks

import (
	"container/list"
	"crypto/sha256"
	"hash"
	"sync"
)

const noSlot = -1

// Seal is what a finished chunk is checked by.
type Seal struct {
	Digest [sha256.Size]byte
	Size   int
	// Last is true for a body's last chunk.
	Last bool
}

// Chunk is up to Size bytes of a body. Its methods are for those who hold it.
type Chunk struct {
	store *Store
	// writing is held while bytes are added or moved.
	writing sync.Mutex
	hash    hash.Hash

	// The store's lock guards the rest.
	id ID
	// bytes is nil if the chunk is in the spool or empty. Outside the lock it is read only by lenders and
	// under writing, since it is reused once it has left the chunk.
	bytes []byte
	// cost is what the chunk adds to the store's used bytes.
	cost int64
	slot int
	// place is in the store's inMemory if the chunk has bytes, and else in its spare.
	place          *list.Element
	size           int
	digest         [sha256.Size]byte
	holds, lenders int
	keep           bool
	finished, last bool
	err            error
	// changed is closed when the chunk grows or ends. It is nil while nobody waits.
	changed  chan struct{}
	unwanted func()
}

func (s *Store) newChunk() *Chunk { return &Chunk{store: s, slot: noSlot} }

// Hold adds a hold, for which Release must be called.
func (c *Chunk) Hold() {
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	c.holdLocked()
}

func (c *Chunk) holdLocked() {
	s := c.store
	if c.holds == 0 {
		s.held++
	}
	c.holds++
	if c.bytes != nil {
		s.inMemory.MoveToBack(c.place)
	} else if c.place != nil {
		s.spare.Remove(c.place)
		c.place = nil
	}
}

// Release ends a hold.
func (c *Chunk) Release() {
	s := c.store
	s.mu.Lock()
	defer s.mu.Unlock()
	c.holds--
	if c.holds == 1 && c.unwanted != nil {
		c.unwanted()
		c.unlistLocked()
	}
	if c.holds > 0 {
		return
	}
	s.held--
	switch {
	case s.listed[c.id] != c:
		c.freeLocked()
	case c.bytes == nil && c.keep && c.slot != noSlot:
		c.place = s.spare.PushBack(c)
	case c.bytes == nil:
		c.unlistLocked()
	}
}

// List lets others find the chunk under an ID, in place of any other chunk and of its own earlier ID.
func (c *Chunk) List(id ID) {
	s := c.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.err != nil {
		return
	}
	c.unlistLocked()
	if other := s.listed[id]; other != nil {
		other.unlistLocked()
	}
	c.id = id
	s.listed[id] = c
}

func (c *Chunk) unlistLocked() {
	if c.store.listed[c.id] == c {
		delete(c.store.listed, c.id)
	}
	if c.holds == 0 {
		c.freeLocked()
	}
}

func (c *Chunk) freeLocked() {
	s := c.store
	c.setBytesLocked(nil)
	if c.place != nil {
		s.spare.Remove(c.place)
		c.place = nil
	}
	if c.slot != noSlot {
		s.spool.giveBack(c.slot)
		c.slot = noSlot
	}
}

// setBytesLocked replaces the chunk's memory with some that allocate has counted, or with none.
func (c *Chunk) setBytesLocked(bytes []byte) {
	s := c.store
	s.used -= c.cost
	c.cost = 0
	if c.bytes != nil {
		s.inMemory.Remove(c.place)
		c.place = nil
	}
	if c.lenders == 0 {
		s.reuse(c.bytes)
	}
	c.bytes = bytes
	if bytes != nil {
		extra := int64(overhead + len(c.id.Body))
		s.used += extra
		c.cost = int64(cap(bytes)) + extra
		c.place = s.inMemory.PushBack(c)
	}
}

func (c *Chunk) notifyLocked() {
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
}

// leaveMemory moves the chunk to the spool, or else drops it. The caller's hold does not count as a use.
func (c *Chunk) leaveMemory() {
	s := c.store
	c.writing.Lock()
	defer c.writing.Unlock()
	s.mu.Lock()
	bytes, id, last := c.bytes, c.id, c.last
	isSmall := c.finished && c.size <= Small
	needsSlot := c.holds > 1 || c.keep && !isSmall
	handsOver := c.keep && isSmall && s.listed[id] == c
	if !needsSlot {
		c.unlistLocked()
	}
	s.mu.Unlock()
	if handsOver {
		s.options.Evicted(id, bytes, last)
	}
	if !needsSlot || bytes == nil {
		return
	}
	err := c.writeToSlot(bytes)
	s.mu.Lock()
	defer s.mu.Unlock()
	c.setBytesLocked(nil)
	if err != nil {
		c.failLocked(ErrDropped)
	}
}

// writeToSlot gives the chunk a slot with its bytes.
func (c *Chunk) writeToSlot(bytes []byte) error {
	s := c.store
	s.openSpool()
	s.mu.Lock()
	slot, ok := s.takeSlotLocked()
	if ok {
		c.slot = slot
	}
	file := s.spool.file
	s.mu.Unlock()
	if !ok {
		return ErrDropped
	}
	_, err := file.WriteAt(bytes, offsetOf(slot, 0))
	if err != nil {
		s.spoolFailed(err)
	}
	return err
}
