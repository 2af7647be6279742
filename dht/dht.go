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
func KeyOf(name ndn.Name) (key Key) {
	for rest := name; len(rest) > 0; {
		var component ndn.Component
		component, rest = rest.Cut()
		switch typ := component.Type(); {
		case typ == ndn.TypeSegment:
			key.Segment, key.HasSegment = component.Number(ndn.TypeSegment)
		case typ == ndn.TypeVersion:
			key.Versioned = true
		case typ == ndn.TypeKeyword && component.IsMetadata():
			key.Discovery = true
		case typ != ndn.TypeImplicitDigest:
			key = Key{Content: name[:len(name)-len(rest)]}
		}
	}
	key.HasSegment = key.HasSegment && !key.Discovery
	key.Hash = xxhash.Sum64(key.Content)
	return key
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
