// Package hotcold is iCDN's cache policy. A packet waits in one of four queues, which give up
// packets in this order:
//
//   - STALE (LRU): past its freshness period.
//   - COLD (LRU): neither of the below.
//   - HOT (a FIFO for each content, least hot first): of a content that this node announces.
//   - RP (LRU): of a content for which this node is a rendezvous point.
//
// RP is a segmented LRU: packets that have had a hit go after those that have not, so that contents
// which are asked for once do not push out the popular ones.
//
// COLD and HOT are spared while they hold no more than their shares, or a large catalogue would fill
// the cache with RP packets. A share that is not used is free for the others.
package hotcold

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/icdn-go/icdn/cachepolicy"
	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/partition"
)

// Type describes the policy. Its parameters are cold-share (0.05), hot-share (0.25), and
// reused-share (0.85), the most of RP that packets with a hit may hold; 0 makes RP a plain LRU.
func Type() fw.PolicyType { return fw.PolicyType{Name: "hotcold", New: newPolicy} }

type class uint8

const (
	absent class = iota
	stale
	cold
	hot
	unread // prefetched, and waiting for its reader
	rp
	rpReused
)

const (
	// unreadGrace is how long a prefetched packet is spared while it waits for its reader.
	unreadGrace = 2 * time.Second
	unreadShare = 0.6
	// sweepBatch packets are looked at each millisecond after the RPs have changed.
	sweepBatch = 1024
	never      = time.Duration(1<<63 - 1)
)

type packet struct {
	point   uint64
	staleAt time.Duration
	content uint32
	size    uint16
	class   class
}

type content struct {
	hash      uint64
	packets   cachepolicy.Queue // in order of arrival
	hotQueue  cachepolicy.Queue
	hot       bool
	inCDN     bool
	immutable bool
}

// policy is one store's HotCold.
type policy struct {
	context                          *fw.Context
	view                             *partition.View
	coldShare, hotShare, reusedShare float64

	packets []packet
	links   cachepolicy.Links // threads the four queues
	queues  [rpReused + 1]cachepolicy.Queue
	bytes   [rpReused + 1]int64
	alarms  alarms

	contents     []content
	contentLinks cachepolicy.Links
	byHash       map[uint64]uint32
	freeContents []uint32
	hotHashes    []uint64 // hottest first

	sweep   *fw.Timer
	sweepAt int
}

func newPolicy(c *fw.Context) (fw.CachePolicy, error) {
	p := &policy{
		context: c, view: partition.Of(c), byHash: map[uint64]uint32{},
		coldShare: fw.Param(c, "cold-share", 0.05), hotShare: fw.Param(c, "hot-share", 0.25),
		reusedShare: fw.Param(c, "reused-share", 0.85),
	}
	if valid := p.coldShare >= 0 && p.hotShare >= 0 && p.coldShare+p.hotShare <= 1 && p.reusedShare >= 0 && p.reusedShare <= 1; !valid {
		return nil, errors.New("cold-share and hot-share must be 0 or more, and 1 at most together; reused-share from 0 to 1")
	}
	if p.view != nil {
		p.sweep = c.NewTimer(p.continueSweep)
		p.view.Watch(c, partition.Watcher{RPsChanged: p.startSweep, HotChanged: p.followHotSet})
		p.followHotSet()
	}
	return p, nil
}

// Insert implements fw.CachePolicy.
func (p *policy) Insert(slot fw.Slot, stored fw.Stored) {
	key := dht.KeyOf(stored.Data.Name)
	p.packets = cachepolicy.Cover(p.packets, slot)
	pk := &p.packets[slot]
	*pk = packet{staleAt: stored.StaleAt, content: p.contentOf(&key, stored), size: uint16(stored.Size)}
	owner := &p.contents[pk.content]
	p.contentLinks.Push(&owner.packets, slot)
	if owner.inCDN {
		pk.point = p.view.Point(key)
	}
	if owner.immutable && key.Versioned && key.HasSegment {
		pk.staleAt = never
	}
	if stored.Prefetched {
		p.alarms.set(slot, p.context.Now()+unreadGrace)
		p.move(slot, unread)
	} else {
		p.settle(slot)
	}
}

func (p *policy) contentOf(key *dht.Key, stored fw.Stored) uint32 {
	id, ok := p.byHash[key.Hash]
	if ok {
		return id
	}
	if n := len(p.freeContents); n > 0 {
		id, p.freeContents = p.freeContents[n-1], p.freeContents[:n-1]
	} else {
		id, p.contents = uint32(len(p.contents)), append(p.contents, content{})
	}
	p.byHash[key.Hash] = id
	p.contents[id] = content{hash: key.Hash, hot: slices.Contains(p.hotHashes, key.Hash)}
	if p.view != nil {
		origin := p.view.Directory().Lookup(stored.Data.Name)
		p.contents[id].inCDN, p.contents[id].immutable = origin != nil, origin != nil && origin.Immutable
	}
	return id
}

// Touch implements fw.CachePolicy.
func (p *policy) Touch(slot fw.Slot) {
	switch pk := &p.packets[slot]; {
	case pk.class == unread:
		p.settle(slot)
	case pk.class == rp:
		p.move(slot, rpReused)
	case pk.class != hot:
		p.move(slot, pk.class)
	}
}

// Remove implements fw.CachePolicy.
func (p *policy) Remove(slot fw.Slot) {
	p.move(slot, absent)
	p.alarms.clear(slot)
	id := p.packets[slot].content
	owner := &p.contents[id]
	if p.contentLinks.Remove(&owner.packets, slot); owner.packets.Oldest() == 0 {
		delete(p.byHash, owner.hash)
		p.freeContents = append(p.freeContents, id)
	}
}

// Victim implements fw.CachePolicy.
func (p *policy) Victim() fw.Slot {
	p.catchUp()
	total := float64(p.bytes[cold] + p.bytes[hot] + p.rpBytes() + p.bytes[unread])
	switch {
	case p.bytes[stale] > 0:
		return p.queues[stale].Oldest()
	case float64(p.bytes[unread]) > unreadShare*total:
		return p.queues[unread].Oldest()
	case float64(p.bytes[cold]) > p.coldShare*total:
		return p.queues[cold].Oldest()
	case float64(p.bytes[hot]) > p.hotShare*total:
		return p.oldestHot()
	case p.rpBytes() > 0:
		for float64(p.bytes[rpReused]) > p.reusedShare*float64(p.rpBytes()) {
			p.move(p.queues[rpReused].Oldest(), rp)
		}
		return cmp.Or(p.queues[rp].Oldest(), p.queues[rpReused].Oldest())
	case p.bytes[cold] > 0:
		return p.queues[cold].Oldest()
	}
	return p.oldestHot()
}

func (p *policy) rpBytes() int64 { return p.bytes[rp] + p.bytes[rpReused] }

func (p *policy) oldestHot() fw.Slot {
	for _, hash := range slices.Backward(p.hotHashes) {
		if id, ok := p.byHash[hash]; ok && p.contents[id].hotQueue.Oldest() != 0 {
			return p.contents[id].hotQueue.Oldest()
		}
	}
	return 0
}

// QueueBytes returns what each queue holds, by its name in lower case. Unread packets count as RP.
func (p *policy) QueueBytes() map[string]int64 {
	p.catchUp()
	return map[string]int64{"stale": p.bytes[stale], "cold": p.bytes[cold], "hot": p.bytes[hot], "rp": p.rpBytes() + p.bytes[unread]}
}

// catchUp moves the packets that have gone stale. Until a victim is needed, their place is of no account.
func (p *policy) catchUp() { p.alarms.ring(p.context.Now(), p.settle) }

// settle puts a packet at the new end of the queue where it belongs, and sets its alarm.
func (p *policy) settle(slot fw.Slot) {
	pk := &p.packets[slot]
	p.move(slot, p.classOf(pk))
	if pk.class == stale || pk.staleAt == never {
		p.alarms.clear(slot)
	} else {
		p.alarms.set(slot, pk.staleAt)
	}
}

func (p *policy) classOf(pk *packet) class {
	switch {
	case pk.staleAt <= p.context.Now():
		return stale
	case pk.point != 0 && p.view.IsRP(pk.point):
		return rp
	case p.contents[pk.content].hot:
		return hot
	}
	return cold
}

func (p *policy) queueOf(pk *packet) *cachepolicy.Queue {
	if pk.class == hot {
		return &p.contents[pk.content].hotQueue
	}
	return &p.queues[pk.class]
}

func (p *policy) move(slot fw.Slot, to class) {
	pk := &p.packets[slot]
	if pk.class != absent {
		p.links.Remove(p.queueOf(pk), slot)
		p.bytes[pk.class] -= int64(pk.size)
	}
	if pk.class = to; to != absent {
		p.links.Push(p.queueOf(pk), slot)
		p.bytes[to] += int64(pk.size)
	}
}

func (p *policy) reclassify(slot fw.Slot) {
	if pk := &p.packets[slot]; pk.class != absent && pk.class != unread && p.classOf(pk) != min(pk.class, rp) {
		p.settle(slot)
	}
}

// followHotSet moves the packets of the contents that have become hot or ceased to be.
func (p *policy) followHotSet() {
	before := p.hotHashes
	p.hotHashes = nil
	for _, name := range p.view.Self().Hot() {
		p.hotHashes = append(p.hotHashes, dht.TypedKeyOf(name).Hash)
	}
	for _, hash := range slices.Concat(before, p.hotHashes) {
		id, ok := p.byHash[hash]
		if isHot := slices.Contains(p.hotHashes, hash); ok && p.contents[id].hot != isHot {
			p.contents[id].hot = isHot
			for slot := p.contents[id].packets.Oldest(); slot != 0; slot = p.contentLinks.Newer(slot) {
				p.reclassify(slot)
			}
		}
	}
}

func (p *policy) startSweep() {
	p.sweepAt = 0
	p.continueSweep()
}

func (p *policy) continueSweep() {
	for end := min(p.sweepAt+sweepBatch, len(p.packets)); p.sweepAt < end; p.sweepAt++ {
		p.reclassify(fw.Slot(p.sweepAt))
	}
	if p.sweepAt < len(p.packets) {
		p.sweep.Reset(time.Millisecond)
	}
}
