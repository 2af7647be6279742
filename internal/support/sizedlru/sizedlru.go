// Package sizedlru is an LRU map that is bounded by the sum of its values' sizes.
package sizedlru

import (
	"math"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

type sized[V any] struct {
	value V
	size  int64
}

// Map is not safe for concurrent use.
type Map[K comparable, V any] struct {
	entries     *simplelru.LRU[K, sized[V]]
	used, limit int64
}

// New returns an empty map. If onRemove is not nil, it sees every value that leaves.
func New[K comparable, V any](limit int64, onRemove func(V)) *Map[K, V] {
	m := &Map[K, V]{limit: limit}
	m.entries, _ = simplelru.NewLRU(math.MaxInt, func(_ K, entry sized[V]) { // fails only for a size below 1
		if m.used -= entry.size; onRemove != nil {
			onRemove(entry.value)
		}
	})
	return m
}

// Get returns a value, or the zero value, and marks it as used.
func (m *Map[K, V]) Get(key K) V {
	entry, _ := m.entries.Get(key)
	return entry.value
}

// Put adds or replaces a value and evicts the oldest others until all fit.
func (m *Map[K, V]) Put(key K, value V, size int64) {
	m.entries.Remove(key)
	m.entries.Add(key, sized[V]{value, size})
	for m.used += size; m.used > m.limit && m.entries.Len() > 1; {
		m.entries.RemoveOldest()
	}
}

// Remove reports whether the key was there.
func (m *Map[K, V]) Remove(key K) bool { return m.entries.Remove(key) }

// RemoveIf removes the entries for which doomed holds, oldest first, and returns their number.
func (m *Map[K, V]) RemoveIf(doomed func(K, V) bool) (count int) {
	for _, key := range m.entries.Keys() {
		if entry, _ := m.entries.Peek(key); doomed(key, entry.value) {
			m.entries.Remove(key)
			count++
		}
	}
	return count
}

// Used returns the sum of the values' sizes.
func (m *Map[K, V]) Used() int64 { return m.used }
