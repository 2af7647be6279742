package fw

import (
	"fmt"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

// Slot identifies a stored packet. Slots are small numbers from 1 up and are reused, so a policy can
// keep its records in a slice.
type Slot uint32

// Stored describes a packet that enters the content store.
type Stored struct {
	// Data is valid only during the call.
	Data *ndn.Data
	// Size is what the packet costs of the store's capacity.
	Size    int
	StaleAt time.Duration
	// Prefetched is true if only a strategy has asked for the packet so far.
	Prefetched bool
}

// CachePolicy decides what a full content store gives up.
type CachePolicy interface {
	// Insert reports a new packet. One that arrives again is removed and inserted.
	Insert(slot Slot, packet Stored)
	// Touch reports a cache hit, or that a strategy was about to prefetch the packet.
	Touch(slot Slot)
	// Remove reports that a packet has left, whether as a victim or for another reason.
	Remove(slot Slot)
	// Victim names a stored packet to evict. To refuse admission, name the one just inserted.
	Victim() Slot
}

// PolicyType names a cache policy and makes instances of it.
type PolicyType struct {
	Name string
	New  func(*Context) (CachePolicy, error)
}

// CacheConfig sets the content store's bounds.
type CacheConfig struct {
	// Bytes counts each packet in whole blocks of 256 bytes, and its share of the index. Zero stores nothing.
	Bytes int64
	// Packets is a further bound, if not zero. A negative one stores nothing.
	Packets int
	// NoAdmit stops new packets from being stored, and NoServe stops lookups.
	NoAdmit, NoServe bool
}

// Holds returns about how many packets of the given size fit.
func (c CacheConfig) Holds(packetSize int) int {
	count := int(c.Bytes / packetCost(packetSize))
	switch {
	case c.NoAdmit || c.NoServe || c.Packets < 0:
		return 0
	case c.Packets > 0:
		return min(count, c.Packets)
	}
	return count
}

// Cache returns the content store's settings.
func (e *Engine) Cache() CacheConfig { return e.store.config }

// SetCache changes the content store's settings and evicts what no longer fits.
func (e *Engine) SetCache(config CacheConfig) {
	e.store.config = config
	e.store.evict()
}

// CachePolicy returns the policy in force and its name.
func (e *Engine) CachePolicy() (name string, policy CachePolicy) {
	return e.store.policyType.Name, e.store.policy
}

// SetCachePolicy replaces the cache policy and tells it of every stored packet. After an error
// nothing has changed.
func (e *Engine) SetCachePolicy(typ PolicyType, params Params) error {
	s := &e.store
	context := &Context{engine: e, params: params}
	context.onPanic = func() {
		if err := e.SetCachePolicy(s.fallback, nil); err != nil {
			panic(err)
		}
	}
	policy, err := construct(context, typ.New)
	if err != nil {
		return fmt.Errorf("cache policy %s: %w", typ.Name, err)
	}
	if s.context != nil {
		s.context.retired = true
	}
	s.context, s.policyType, s.policy = context, typ, policy
	s.each(func(id Slot, data *ndn.Data) {
		if s.context == context { // it is not after a panic
			s.tellInserted(id, data)
		}
	})
	return nil
}

func (s *store) tellInserted(id Slot, data *ndn.Data) {
	entry := &s.slots[id]
	packet := Stored{Data: data, Size: int(packetCost(int(entry.size))), StaleAt: entry.staleAt, Prefetched: entry.unread}
	s.context.guard(func() { s.policy.Insert(id, packet) })
}

func (s *store) evict() {
	for s.packets > 0 && (s.used > s.config.Bytes || s.config.Packets != 0 && s.packets > s.config.Packets) {
		var victim Slot
		chosen := s.context.guard(func() {
			if victim = s.policy.Victim(); int(victim) >= len(s.slots) || s.slots[victim].block == 0 {
				panic(fmt.Sprintf("Victim named slot %d, which holds no packet", victim))
			}
		})
		if chosen {
			s.dropPacket(victim)
			s.prune(victim)
		}
	}
}
