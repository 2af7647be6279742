package fw

import (
	"time"

	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// slotCost is charged for each slot: the slot itself, its index cells and a policy's record.
	slotCost = 160
	// A CanBePrefix lookup visits at most this many slots, and compares at most this many packets.
	maxPrefixVisits     = 1024
	maxPrefixCandidates = 64
)

// slot is a name in the store: a packet's, a prefix of packets' names, or both. Slots form a tree
// by their names and hold no pointers.
type slot struct {
	hash    uint64
	staleAt time.Duration

	parent, oldestChild Slot
	next, prev          Slot // siblings, in a ring by age

	block  uint32 // 0 without a packet
	signer verify.SignerID
	size   uint16
	tag    uint16
	unread bool
}

// store is the content store. It keeps one packet for each name. Slot 0 stands for none.
type store struct {
	engine  *Engine
	config  CacheConfig
	used    int64
	packets int

	byName  index[Slot]
	slots   []slot
	free    Slot
	arena   arena
	scratch []byte
	best    ndn.Name

	policy     CachePolicy
	policyType PolicyType
	fallback   PolicyType
	context    *Context
	watches    []cacheWatch
}

func packetCost(size int) int64 { return int64(blocksFor(size)*blockCost + slotCost) }

func (s *store) load(id Slot, into *ndn.Data, scratch *[]byte) {
	entry := &s.slots[id]
	_ = into.Decode(s.arena.get(entry.block, int(entry.size), scratch)) // it was decoded on arrival
}

// each visits every stored packet.
func (s *store) each(visit func(Slot, *ndn.Data)) {
	var data ndn.Data
	var scratch []byte
	for id := Slot(1); int(id) < len(s.slots); id++ {
		if s.slots[id].block != 0 {
			s.load(id, &data, &scratch)
			visit(id, &data)
		}
	}
}

func (s *store) usable(id Slot, mustBeFresh bool) bool {
	entry := &s.slots[id]
	return entry.block != 0 && (!mustBeFresh || entry.staleAt > s.engine.now)
}

// claim reports whether a packet that a strategy wants is cached. If so that counts as a use, or what is
// prefetched before it could evict it before its reader comes.
func (s *store) claim(hash uint64, interest *ndn.Interest) bool {
	id := s.byName.get(hash)
	if !s.usable(id, interest.MustBeFresh) {
		return false
	}
	verifier := s.engine.checker.verifier
	if verifier != nil && verifier.Trust(interest.Name, s.slots[id].signer) != verify.Trusted {
		return false
	}
	if !s.slots[id].unread {
		s.context.guard(func() { s.policy.Touch(id) })
	}
	return true
}

// lookup returns the slot that answers an Interest, or 0, and decodes its packet into data.
func (s *store) lookup(hashes nameHashes, interest *ndn.Interest, data *ndn.Data) Slot {
	if s.config.NoServe {
		return 0
	}
	if id := s.byName.get(hashes.whole()); s.usable(id, interest.MustBeFresh) {
		if s.load(id, data, &s.scratch); interest.Matches(data) {
			return id
		}
	}
	if !interest.CanBePrefix {
		return 0
	}
	var best Slot
	visits, candidates := 0, 0
	// Fresh packets are among the newest; the lowest names are usually among the oldest.
	s.walk(s.subtree(hashes), interest.MustBeFresh, func(id Slot) bool {
		if s.usable(id, interest.MustBeFresh) {
			candidates++
			s.load(id, data, &s.scratch)
			if data.Name.HasPrefix(interest.Name) && (best == 0 || data.Name.Compare(s.best) < 0) {
				best, s.best = id, append(s.best[:0], data.Name...)
			}
		}
		visits++
		return visits < maxPrefixVisits && candidates < maxPrefixCandidates
	})
	if best != 0 {
		s.load(best, data, &s.scratch)
	}
	return best
}

// subtree returns the slot below which every packet with the given prefix lies.
func (s *store) subtree(prefix nameHashes) Slot {
	return s.byName.get(prefix[min(len(prefix)-1, MaxPrefixLength)])
}

// walk visits root and its descendants until visit returns false.
func (s *store) walk(root Slot, newestFirst bool, visit func(Slot) bool) bool {
	if root == 0 || !visit(root) {
		return root == 0
	}
	first := s.slots[root].oldestChild
	if newestFirst {
		first = s.slots[first].prev
	}
	for child := first; child != 0; {
		if !s.walk(child, newestFirst, visit) {
			return false
		}
		if newestFirst {
			child = s.slots[child].prev
		} else {
			child = s.slots[child].next
		}
		if child == first {
			break
		}
	}
	return true
}

// read records a hit, and reports whether it is the first on a prefetched packet.
func (s *store) read(id Slot) (prefetched bool, tag uint64) {
	if entry := &s.slots[id]; entry.unread {
		prefetched, tag, entry.unread = true, uint64(entry.tag), false
		s.engine.counters.Unread--
	}
	s.context.guard(func() { s.policy.Touch(id) })
	return prefetched, tag
}

func (s *store) insert(hashes nameHashes, arrival *Arrival, unread bool, signer verify.SignerID) {
	data := arrival.Data
	if unread {
		s.engine.counters.Unread++
	}
	if s.config.NoAdmit || packetCost(len(data.Wire)) > s.config.Bytes {
		return
	}
	id := s.slotFor(hashes)
	if s.slots[id].block != 0 {
		s.dropPacket(id)
	}
	entry := &s.slots[id]
	entry.block, entry.size = s.arena.put(data.Wire), uint16(len(data.Wire))
	entry.staleAt = s.engine.now + data.Freshness - max(arrival.Age, 0)
	entry.unread = unread
	entry.tag = uint16(arrival.ReplyTag)
	entry.signer = signer
	s.used += packetCost(len(data.Wire)) - slotCost
	s.packets++
	s.tellInserted(id, data)
	for _, watch := range s.watches {
		watch.cached(id, data)
	}
	s.evict()
}

// slotFor finds or creates the slot for a name. Names longer than MaxPrefixLength hang directly
// from their prefix of that length.
func (s *store) slotFor(hashes nameHashes) Slot {
	if id := s.byName.get(hashes.whole()); id != 0 {
		return id
	}
	var parent Slot
	if len(hashes) > 1 {
		parent = s.slotFor(hashes[:min(len(hashes)-1, MaxPrefixLength+1)])
	}
	id := s.free
	if id != 0 {
		s.free = s.slots[id].next
	} else {
		id, s.slots = Slot(len(s.slots)), append(s.slots, slot{})
	}
	entry := slot{hash: hashes.whole(), parent: parent, next: id, prev: id}
	if oldest := s.slots[parent].oldestChild; oldest != 0 {
		entry.next, entry.prev = oldest, s.slots[oldest].prev
		s.slots[entry.prev].next, s.slots[oldest].prev = id, id
	} else if parent != 0 {
		s.slots[parent].oldestChild = id
	}
	s.slots[id] = entry
	s.byName.set(entry.hash, id)
	s.used += slotCost
	return id
}

func (s *store) dropPacket(id Slot) {
	entry := &s.slots[id]
	s.arena.release(entry.block)
	s.used -= packetCost(int(entry.size)) - slotCost
	s.packets--
	entry.block = 0
	s.context.guard(func() { s.policy.Remove(id) })
	for _, watch := range s.watches {
		watch.context.Run(func() { watch.Evicted(id) })
	}
}

// prune frees a slot and its ancestors as far as they lead to no packet.
func (s *store) prune(id Slot) {
	for id != 0 && s.slots[id].block == 0 && s.slots[id].oldestChild == 0 {
		entry := s.slots[id]
		s.slots[entry.prev].next, s.slots[entry.next].prev = entry.next, entry.prev
		if parent := &s.slots[entry.parent]; entry.next == id {
			parent.oldestChild = 0
		} else if parent.oldestChild == id {
			parent.oldestChild = entry.next
		}
		s.byName.delete(entry.hash)
		s.used -= slotCost
		s.slots[id], s.free = slot{next: s.free}, id
		id = entry.parent
	}
}

// Store offers the content store Data that the node has made itself and nobody has asked for yet.
func (e *Engine) Store(data *ndn.Data) {
	e.hashes.compute(e.seed, data.Name)
	e.store.insert(e.hashes, &Arrival{Data: data}, false, 0)
}

// Erase removes up to limit stored packets under prefix, and reports whether more remain.
func (e *Engine) Erase(prefix ndn.Name, limit int) (erased int, more bool) {
	s := &e.store
	e.otherHashes.compute(e.seed, prefix)
	var doomed []Slot
	var data ndn.Data
	var scratch []byte
	s.walk(s.subtree(e.otherHashes), false, func(id Slot) bool {
		if s.slots[id].block == 0 {
			return true
		}
		if s.load(id, &data, &scratch); data.Name.HasPrefix(prefix) {
			if more = len(doomed) == limit; !more {
				doomed = append(doomed, id)
			}
		}
		return !more
	})
	for _, id := range doomed {
		s.dropPacket(id)
		s.prune(id)
	}
	return len(doomed), more
}
