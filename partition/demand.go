package partition

import (
	"cmp"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

const (
	demandSets = 512
	demandWays = 4
	// maxContentName is the longest name, in bytes, that can become hot. It makes any announcement fit a packet.
	maxContentName = 240
	maxHotContents = 32

	// decay is what remains of a count after an epoch.
	decay = 0.8
	// A content becomes hot at hotReads, and then counts incumbentBonus times as much.
	hotReads       = 2
	incumbentBonus = 1.5
	// maxIdleEpochs without an Interest make a content cold, however popular it was.
	maxIdleEpochs = 2
)

// counter is the demand for one content.
type counter struct {
	hash       uint64
	name       ndn.Name
	interests  float64
	low, high  uint64 // the segments that were asked for
	packetSize int
	idleEpochs int
	hot        bool
}

func (c *counter) span() float64 { return float64(c.high-c.low) + 1 }

// reads is the decayed number of Interests for each segment, which is also the number of hits that
// each byte of cache would earn. One download of a large file does not make it hot.
func (c *counter) reads() float64 {
	if c.hot {
		return incumbentBonus * c.interests / c.span()
	}
	return c.interests / c.span()
}

// demand counts Interests in a fixed table. A new content replaces the least read of its set, so a
// scan of one-off names displaces only its own kind.
type demand struct {
	sets [][demandWays]counter
}

// count records a run of packets that starts at the key.
func (d *demand) count(key *dht.Key, packets, packetSize int) {
	if len(key.Content) > maxContentName {
		return
	}
	if d.sets == nil {
		d.sets = make([][demandWays]counter, demandSets)
	}
	set := &d.sets[key.Hash%demandSets]
	c := &set[0]
	for i := 1; i < len(set) && c.hash != key.Hash; i++ {
		c = &set[i]
	}
	if c.hash != key.Hash {
		for i := range set {
			if set[i].reads() < c.reads() {
				c = &set[i]
			}
		}
		*c = counter{hash: key.Hash, name: append(c.name[:0], key.Content...), low: key.Segment, high: key.Segment}
	}
	c.interests += float64(packets)
	c.low, c.high = min(c.low, key.Segment), max(c.high, key.Segment+uint64(packets-1))
	c.packetSize, c.idleEpochs = max(c.packetSize, packetSize), -1
}

// endEpoch returns the hot contents, hottest first, and decays every count. The hot contents fit in
// a quarter of the cache, except that the hottest alone may take half.
func (d *demand) endEpoch(cache fw.CacheConfig) (hot []*counter) {
	var candidates []*counter
	for i := range d.sets {
		for j := range d.sets[i] {
			c := &d.sets[i][j]
			if c.idleEpochs++; c.reads() >= hotReads && c.idleEpochs < maxIdleEpochs {
				candidates = append(candidates, c)
			}
		}
	}
	slices.SortStableFunc(candidates, func(a, b *counter) int { return cmp.Compare(b.reads(), a.reads()) })
	taken := 0.0
	for _, c := range candidates {
		share := c.span() / float64(cache.Holds(c.packetSize))
		fits := taken+share <= 0.25 || taken == 0 && share <= 0.5
		if fits && len(hot) < maxHotContents && c.name.Len() <= fw.MaxPrefixLength {
			hot, taken = append(hot, c), taken+share
		}
	}
	for i := range d.sets {
		for j := range d.sets[i] {
			d.sets[i][j].interests *= decay
			d.sets[i][j].hot = false
		}
	}
	for _, c := range hot {
		c.hot = true
	}
	return hot
}

// hotSet is what this node announces.
type hotSet struct {
	names   []ndn.Name // hottest first
	encoded []byte     // in canonical order, so that a change of rank is not announced
	digest  uint64
}

func digestOf(encodedHotSet []byte) uint64 {
	if len(encodedHotSet) == 0 {
		return 0
	}
	return xxhash.Sum64(encodedHotSet)
}

func (v *View) endEpoch() {
	v.epochTimer.Reset(v.directory.Epoch)
	var set hotSet
	for _, c := range v.demand.endEpoch(v.engine.Cache()) {
		set.names = append(set.names, c.name.Clone())
	}
	if slices.EqualFunc(set.names, v.hot.names, ndn.Name.Equal) {
		return
	}
	for _, name := range slices.SortedFunc(slices.Values(set.names), ndn.Name.Compare) {
		set.encoded = tlv.Append(set.encoded, typeName, name)
	}
	set.digest = digestOf(set.encoded)
	v.hot, v.self.hot = set, set.names
	v.notify(func(w *Watcher) func() { return w.HotChanged })
}
