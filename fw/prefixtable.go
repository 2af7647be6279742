package fw

import (
	"fmt"
	"slices"

	"github.com/icdn-go/icdn/ndn"
)

type prefixed interface {
	comparable
	key() ndn.Name
}

// prefixTable finds values by longest prefix. Prefixes are told apart by their keyed 64-bit hashes alone.
type prefixTable[V prefixed] struct {
	index[V]
	atLength [MaxPrefixLength + 1]int
}

// longest returns the value of the longest prefix for which accept, if given, holds.
func (t *prefixTable[V]) longest(hashes nameHashes, accept func(V) bool) (none V) {
	for length := min(len(hashes)-1, MaxPrefixLength); length >= 0; length-- {
		if t.atLength[length] == 0 {
			continue
		}
		if value := t.get(hashes[length]); value != none && (accept == nil || accept(value)) {
			return value
		}
	}
	return none
}

func (t *prefixTable[V]) put(hashes nameHashes, value V) {
	before := t.size
	t.set(hashes.whole(), value)
	t.atLength[len(hashes)-1] += t.size - before
}

func (t *prefixTable[V]) remove(hashes nameHashes) {
	if before := t.size; len(hashes) <= len(t.atLength) {
		t.delete(hashes.whole())
		t.atLength[len(hashes)-1] += t.size - before
	}
}

// values returns everything in the canonical order of the prefixes.
func (t *prefixTable[V]) values() []V {
	values := make([]V, 0, t.size)
	for _, cell := range t.cells {
		if cell.hash != 0 {
			values = append(values, cell.value)
		}
	}
	slices.SortFunc(values, func(a, b V) int { return a.key().Compare(b.key()) })
	return values
}

// hashPrefix hashes a table's prefix, which may be done in the midst of a packet.
func (e *Engine) hashPrefix(prefix ndn.Name) (hashes nameHashes, err error) {
	hashes.compute(e.seed, prefix)
	if len(hashes)-1 > MaxPrefixLength {
		err = fmt.Errorf("prefix %s has more than %d components", prefix, MaxPrefixLength)
	}
	return hashes, err
}
