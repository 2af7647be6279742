package purge

import (
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
)

const (
	maxOrders = 1024
	keepFor   = 24 * time.Hour
)

// history holds the latest maxOrders signed orders, for keepFor. The zero value is empty, and it is safe
// for concurrent use.
type history struct {
	mu      sync.Mutex
	records []record        // the oldest first
	known   map[uint64]bool // the hashes of their packets
}

type record struct {
	wire   []byte
	issued time.Time
}

func (h *history) has(wire []byte) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.known[xxhash.Sum64(wire)]
}

// hasRoomFor reports whether an order of that time would be kept.
func (h *history) hasRoomFor(issued time.Time) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return time.Since(issued) <= keepFor && (len(h.records) < maxOrders || issued.After(h.records[0].issued))
}

func (h *history) add(wire []byte, issued time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	hash := xxhash.Sum64(wire)
	if h.known[hash] {
		return
	}
	if h.known == nil {
		h.known = map[uint64]bool{}
	}
	h.known[hash] = true
	place := sort.Search(len(h.records), func(i int) bool { return h.records[i].issued.After(issued) })
	h.records = slices.Insert(h.records, place, record{wire, issued})
	h.trimLocked()
}

func (h *history) trimLocked() {
	for len(h.records) > maxOrders || len(h.records) > 0 && time.Since(h.records[0].issued) > keepFor {
		delete(h.known, xxhash.Sum64(h.records[0].wire))
		h.records = slices.Delete(h.records, 0, 1)
	}
}

// digest is equal on nodes that hold the same orders, and 0 for none.
func (h *history) digest() (sum uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.trimLocked()
	for hash := range h.known {
		sum += hash
	}
	return sum
}

func (h *history) wires() [][]byte {
	h.mu.Lock()
	defer h.mu.Unlock()
	wires := make([][]byte, len(h.records))
	for i, r := range h.records {
		wires[i] = r.wire
	}
	return wires
}
