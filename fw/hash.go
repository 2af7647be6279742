package fw

import (
	"hash/maphash"
	"math/bits"

	"github.com/icdn-go/icdn/ndn"
)

// MaxPrefixLength is the most components that a route's or a strategy choice's prefix may have.
const MaxPrefixLength = 32

// nameHashes holds the hash of every prefix of a name, from "/" to the whole.
//
// The hash is keyed afresh for each engine so that a stranger cannot make names collide. No result
// may therefore depend on hash values or on the order of a table.
type nameHashes []uint64

func (h nameHashes) whole() uint64 { return h[len(h)-1] }

// compute fills h for name and returns the name's last component.
func (h *nameHashes) compute(seed maphash.Seed, name ndn.Name) (last ndn.Component) {
	hash := uint64(1)
	hashes := append((*h)[:0], hash)
	for len(name) > 0 {
		last, name = name.Cut()
		hash = mix(hash, maphash.Bytes(seed, last))
		hashes = append(hashes, hash)
	}
	*h = hashes
	return last
}

// computeFiled is compute without a final implicit digest: the name under which the Data is filed.
func (h *nameHashes) computeFiled(seed maphash.Seed, name ndn.Name) {
	if h.compute(seed, name).Type() == ndn.TypeImplicitDigest {
		*h = (*h)[:len(*h)-1]
	}
}

// mix combines two hashes. The result is never 0.
func mix(a, b uint64) uint64 {
	high, low := bits.Mul64(bits.RotateLeft64(a, 27)^b, 0x9e3779b97f4a7c15)
	return max(high^low, 1)
}

// index maps non-zero hashes to values by linear probing. Unlike a Go map it does not hash again,
// and it never allocates once it has reached its size. The zero value is empty.
type index[V any] struct {
	cells []indexCell[V]
	size  int
}

type indexCell[V any] struct {
	hash  uint64
	value V
}

// position returns the cell that holds hash, or the empty one where it would go.
func (x *index[V]) position(hash uint64) uint64 {
	mask := uint64(len(x.cells) - 1)
	i := hash & mask
	for x.cells[i].hash != hash && x.cells[i].hash != 0 {
		i = (i + 1) & mask
	}
	return i
}

// get returns the zero value for an absent hash.
func (x *index[V]) get(hash uint64) (value V) {
	if x.size == 0 {
		return value
	}
	return x.cells[x.position(hash)].value
}

func (x *index[V]) set(hash uint64, value V) {
	if (x.size+1)*8 > len(x.cells)*5 {
		old := x.cells
		x.cells = make([]indexCell[V], max(16, 2*len(old)))
		adviseHugePages(x.cells)
		for _, cell := range old {
			if cell.hash != 0 {
				x.cells[x.position(cell.hash)] = cell
			}
		}
	}
	cell := &x.cells[x.position(hash)]
	if cell.hash == 0 {
		x.size++
	}
	*cell = indexCell[V]{hash, value}
}

func (x *index[V]) delete(hash uint64) {
	if x.size == 0 {
		return
	}
	hole := x.position(hash)
	if x.cells[hole].hash == 0 {
		return
	}
	x.size--
	mask := uint64(len(x.cells) - 1)
	for i := (hole + 1) & mask; x.cells[i].hash != 0; i = (i + 1) & mask {
		if home := x.cells[i].hash & mask; (i-home)&mask >= (i-hole)&mask {
			x.cells[hole], hole = x.cells[i], i
		}
	}
	x.cells[hole] = indexCell[V]{}
}
