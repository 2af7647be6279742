// Package dht maps content names to rendezvous points (RPs) by weighted consistent hashing.
// Every node must compute the same answer, so the hashes here are part of the protocol between nodes.
package dht

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/icdn-go/icdn/ndn"
)

// Key says which content a name belongs to.
type Key struct {
	// Content is the name without trailing segment, version, 32=metadata and implicit digest
	// components. It points into the name.
	Content ndn.Name
	Hash    uint64
	// Segment is the segment number, if HasSegment. A discovery packet has none.
	Segment    uint64
	HasSegment bool
	Versioned  bool
	Discovery  bool
}

// KeyOf returns the key of any name. Discovery and all versions and segments share Content and Hash.
//
// The oldest naming convention marks versions and segments inside generic components, which other
// data can resemble. So they count only where that convention puts them: a version, a segment or both
// in that order, at the very end of the name but for an implicit digest.
func KeyOf(name ndn.Name) Key {
	key, last := cutTyped(name)
	_, isSegment := last.Segment()
	_, isVersion := last.Version()
	if isSegment || isVersion {
		key = cutMarkers(key.Content)
	}
	key.Hash = xxhash.Sum64(key.Content)
	return key
}

// TypedKeyOf is KeyOf for a name that is known to hold no markers, whatever its components look like:
// a key's Content, or a name made from a URL or a file's path.
func TypedKeyOf(name ndn.Name) Key {
	key, _ := cutTyped(name)
	key.Hash = xxhash.Sum64(key.Content)
	return key
}

// cutTyped returns a name's key by its typed components, without the hash. If the name ends in none
// of them but an implicit digest, it also returns the last component of the content.
func cutTyped(name ndn.Name) (key Key, last ndn.Component) {
	for rest := name; len(rest) > 0; {
		var component ndn.Component
		component, rest = rest.Cut()
		typ := component.Type()
		switch {
		case typ == ndn.TypeImplicitDigest:
		case typ != ndn.TypeGeneric && key.absorb(component):
			last = nil
		default:
			key = Key{Content: name[:len(name)-len(rest)]}
			last = component
		}
	}
	key.HasSegment = key.HasSegment && !key.Discovery
	return key, last
}

// cutMarkers is cutTyped for a name that ends in a marked version or segment.
func cutMarkers(name ndn.Name) Key {
	parent, last := name.Split()
	segment, hasSegment := last.Segment()
	if hasSegment {
		name = parent
		parent, last = name.Split()
	}
	_, versioned := last.Version()
	if versioned {
		name = parent
	}
	key, _ := cutTyped(name)
	key.Segment = segment
	key.HasSegment = hasSegment && !key.Discovery
	key.Versioned = key.Versioned || versioned
	return key
}

// absorb notes a segment, a version or 32=metadata in the key, and reports whether the component is one.
func (k *Key) absorb(component ndn.Component) bool {
	segment, isSegment := component.Segment()
	if isSegment || component.Type() == ndn.TypeSegment {
		k.Segment, k.HasSegment = segment, isSegment
		return true
	}
	_, isVersion := component.Version()
	if isVersion || component.Type() == ndn.TypeVersion {
		k.Versioned = true
		return true
	}
	if component.IsMetadata() {
		k.Discovery = true
		return true
	}
	return false
}

// Spread says how a large content is shared among the nodes: its first After segments stay with
// its RP, and each later run of Run segments is hashed on its own.
type Spread struct {
	After uint64 `yaml:"after" json:"after"`
	Run   uint64 `yaml:"run" json:"run"`
}

// Point returns the value by which a key is placed.
func (s Spread) Point(key Key) uint64 {
	if !key.HasSegment || key.Segment < s.After || s.Run == 0 {
		return key.Hash
	}
	return hashPair(key.Hash, (key.Segment-s.After)/s.Run)
}

func hashPair(a, b uint64) uint64 {
	var both [16]byte
	binary.BigEndian.PutUint64(both[:], a)
	binary.BigEndian.PutUint64(both[8:], b)
	return xxhash.Sum64(both[:])
}

// Ring ranks members for a point by rendezvous hashing. Each member's share of first places is
// proportional to its weight, and a join or leave moves only that member's share.
// The zero value has no members. A Ring is not safe for concurrent use.
type Ring[M any] struct {
	members []member[M]
}

type member[M any] struct {
	value  M
	hash   uint64
	weight float64
	score  float64
}

// Add adds a member with a unique name and a positive weight.
func (r *Ring[M]) Add(name string, weight float64, value M) {
	r.members = append(r.members, member[M]{value: value, hash: xxhash.Sum64String(name), weight: weight})
}

// AppendTop appends the best count members for a point, best first.
func (r *Ring[M]) AppendTop(dst []M, point uint64, count int) []M {
	for i := range r.members {
		m := &r.members[i]
		uniform := (float64(hashPair(point, m.hash)>>12) + 0.5) / (1 << 52)
		m.score = m.weight / -math.Log(uniform)
	}
	dst = slices.Grow(dst, min(count, len(r.members)))
	for range min(count, len(r.members)) {
		best := &r.members[0]
		for i := range r.members {
			if r.members[i].score > best.score {
				best = &r.members[i]
			}
		}
		dst, best.score = append(dst, best.value), -1
	}
	return dst
}
