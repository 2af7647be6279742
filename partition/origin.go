package partition

import (
	"math"
	"slices"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

// maxOrigins is how many origin look-ups a node remembers, with their faces.
const maxOrigins = 1024

// Origin is a directory entry with faces to its addresses. It is the Source of the routes that the
// view resolves. Origins are looked up on demand and never enter the FIB.
type Origin struct {
	Entry *directory.Origin
	// Upstreams has one element for each address but this node's own, in directory order.
	Upstreams []Upstream
	// Here is true if this node is one of the addresses.
	Here bool

	// For a web site, Upstreams are the egresses for one object. They are to be asked in order, not
	// by speed, and may be slow because the web server is. Own is the same site with this node as the
	// egress, if it may be one.
	Own *Origin

	byEgress map[string]*Origin
	acquired []string
	nextHops []fw.NextHop
}

// Upstream is one address of an origin.
type Upstream struct {
	Address string
	Face    *fw.Face
	// IsNode is true if the address is that of a node of the CDN.
	IsNode bool
}

// Origin returns the origin of a name, or nil.
func (v *View) Origin(name ndn.Name) *Origin {
	entry := v.directory.Lookup(name)
	if entry == nil || isScoped(name) {
		return nil
	}
	if v.latestOrigin == nil || v.latestOrigin.Entry != entry {
		v.latestOrigin = v.remember(entry)
	}
	if entry.HTTP != "" {
		return v.siteFor(v.latestOrigin, name)
	}
	return v.latestOrigin
}

func (v *View) remember(entry *directory.Origin) *Origin {
	origin, ok := v.origins.Get(entry)
	if ok {
		return origin
	}
	origin = &Origin{Entry: entry}
	for _, address := range entry.Addresses {
		if address == v.self.Node.Address {
			origin.Here = true
			continue
		}
		isNode := slices.ContainsFunc(v.directory.Nodes, func(n directory.Node) bool { return n.Address == address })
		origin.add(Upstream{address, v.acquire(address), isNode})
		origin.acquired = append(origin.acquired, address)
	}
	v.origins.Add(entry, origin)
	return origin
}

func (v *View) forgetOrigin(_ *directory.Origin, origin *Origin) {
	if v.latestOrigin == origin {
		v.latestOrigin = nil
	}
	for _, address := range origin.acquired {
		v.release(address)
	}
}

func (o *Origin) add(upstream Upstream) {
	o.Upstreams = append(o.Upstreams, upstream)
	o.nextHops = append(o.nextHops, fw.NextHop{Face: upstream.Face, Cost: uint64(len(o.nextHops))})
}

func isScoped(name ndn.Name) bool {
	return name.HasPrefix(ndn.Name("\x08\x09localhost")) || name.HasPrefix(ndn.Name("\x08\x08localhop"))
}

// withAddresses returns next hops followed by an origin's addresses. The slice is valid until the next call.
func (v *View) withAddresses(first []fw.NextHop, origin *Origin) []fw.NextHop {
	v.nextHops = append(v.nextHops[:0], first...)
	for _, hop := range origin.nextHops {
		v.nextHops = append(v.nextHops, fw.NextHop{Face: hop.Face, Cost: math.MaxUint64})
	}
	return v.nextHops
}
