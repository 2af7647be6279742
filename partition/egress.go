package partition

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/ndn"
)

// egressPatience is how long an egress may be silent. A crowd makes one slow just when the origin can
// least afford to send another a second copy.
const egressPatience = time.Second

// egressesFor returns the nodes that may fetch an object from its web server, the one to use first:
// those that the origin lists, or else the object's RP and its successors. Neighbours that do not
// answer come last. The slice is valid until the next call.
func (v *View) egressesFor(site *directory.Origin, name ndn.Name) []*directory.Node {
	hash, nodes := dht.TypedKeyOf(name).Hash, v.egresses[:0]
	if len(site.Egress) == 0 {
		v.ranked = v.rings[0].AppendTop(v.ranked[:0], hash, 3)
		for _, peer := range v.ranked {
			nodes = append(nodes, &peer.Node)
		}
	} else {
		var pinned dht.Ring[*directory.Node]
		for _, name := range site.Egress {
			if node := v.directory.Node(name); node != nil {
				pinned.Add(name, 1, node)
			}
		}
		nodes = pinned.AppendTop(nodes, hash, len(site.Egress))
	}
	trouble := func(node *directory.Node) int {
		if l := v.links[node.Address]; l != nil && v.byFace[l.face] != nil {
			if since, silent := v.byFace[l.face].Silent(); silent && v.engine.Now()-since >= egressPatience || !v.byFace[l.face].alive {
				return 1
			}
		}
		return 0
	}
	slices.SortStableFunc(nodes, func(a, b *directory.Node) int { return trouble(a) - trouble(b) })
	v.egresses = nodes
	return nodes
}

// siteFor returns a web site as seen for one object. There is one such view for each first egress.
func (v *View) siteFor(site *Origin, name ndn.Name) *Origin {
	self, pinned := v.self.Node.Name, site.Entry.Egress
	if site.byEgress == nil {
		site.byEgress = map[string]*Origin{}
		if v.egress != nil && (len(pinned) == 0 || slices.Contains(pinned, self)) {
			site.Own = &Origin{Entry: site.Entry}
			site.Own.add(Upstream{Address: site.Entry.HTTP, Face: v.egress})
			site.Own.Own, site.byEgress[self] = site.Own, site.Own
		}
	}
	egresses := v.egressesFor(site.Entry, name)
	if len(egresses) == 0 {
		return site
	}
	origin := site.byEgress[egresses[0].Name]
	if origin != nil {
		return origin
	}
	origin = &Origin{Entry: site.Entry, Own: site.Own}
	for _, node := range egresses[:max(min(len(pinned), len(egresses)), 1)] {
		if node.Name != self {
			origin.add(Upstream{node.Address, v.acquire(node.Address), true})
			site.acquired = append(site.acquired, node.Address)
		} else if site.Own != nil {
			origin.add(site.Own.Upstreams[0])
		}
	}
	site.byEgress[egresses[0].Name] = origin
	return origin
}
