package partition

import (
	"slices"

	"github.com/icdn-go/icdn/dht"
)

const rememberedPoints = 256

// placement holds one ring of live nodes for each of this node's partitions, and recent results.
type placement struct {
	rings  []dht.Ring[*Peer]
	recent [rememberedPoints]struct {
		point uint64
		rps   []*Peer
	}
}

func (v *View) rebuildRings() {
	v.self.cacheBytes = uint64(v.engine.Cache().Bytes)
	v.placement = placement{rings: make([]dht.Ring[*Peer], len(v.self.Node.Partitions))}
	for i, name := range v.self.Node.Partitions {
		members := slices.DeleteFunc(append([]*Peer{v.self}, v.peers...), func(p *Peer) bool {
			return !slices.Contains(p.Node.Partitions, name)
		})
		stated := slices.ContainsFunc(members, func(p *Peer) bool { return p.Node.Weight > 0 })
		for _, member := range members {
			weight := member.Node.Weight
			if !stated {
				weight = float64(member.cacheBytes)
			}
			if weight == 0 {
				weight = 1
			}
			if member.alive {
				v.rings[i].Add(member.Node.Name, weight, member)
			}
		}
	}
	v.notify(func(w *Watcher) func() { return w.RPsChanged })
}

// Point returns the value by which a key is placed; see dht.Spread.
func (v *View) Point(key dht.Key) uint64 { return v.directory.Spread.Point(key) }

// RPs returns a point's RPs among the live nodes, this one included: those of the node's first
// partition, primary first, then those of its other partitions. The slice is valid until the next call.
func (v *View) RPs(point uint64) []*Peer {
	recent := &v.recent[point%rememberedPoints]
	if recent.point == point && len(recent.rps) > 0 {
		return recent.rps
	}
	var scratch [8]*Peer
	recent.point, recent.rps = point, recent.rps[:0]
	for i := range v.rings {
		for _, rp := range v.rings[i].AppendTop(scratch[:0], point, v.directory.RPs) {
			if !slices.Contains(recent.rps, rp) {
				recent.rps = append(recent.rps, rp)
			}
		}
	}
	return recent.rps
}

// IsRP reports whether this node is one of a point's RPs.
func (v *View) IsRP(point uint64) bool { return slices.Contains(v.RPs(point), v.self) }

// AppendSuccession appends the live nodes of this node's first partition in the order in which they
// would become the point's RP.
func (v *View) AppendSuccession(dst []*Peer, point uint64) []*Peer {
	return v.rings[0].AppendTop(dst, point, len(v.peers)+1)
}
