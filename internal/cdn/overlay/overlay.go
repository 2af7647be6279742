// Package overlay is R-iCDN's routing engine: it derives a node's next hops from the directory's underlay.
package overlay

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"gonum.org/v1/gonum/graph/path"
	"gonum.org/v1/gonum/graph/simple"

	"github.com/icdn-go/icdn/directory"
)

// Hop is a site to send to.
type Hop struct {
	Site string `json:"site"`
	// Nodes are the usable ones at the site, in directory order.
	Nodes []string `json:"nodes"`
	// Cost is that of the whole way to the origin.
	Cost float64 `json:"cost"`
}

// Table gives one node's routes. A site carries other sites' traffic if it has a usable node and is
// regional, or if no site is regional. The rest drop out, and links through them are joined.
type Table struct {
	self       string
	isEdge     bool
	ids        map[string]int64
	sites      map[string]string   // by the address of a node or an origin
	carriers   map[string][]string // the usable nodes, by site
	underlay   *simple.WeightedDirectedGraph
	neighbours path.Shortest            // from self, never through a carrier
	toOrigin   map[string]path.Shortest // by site
}

// New builds the table of a node that is in the directory.
func New(d *directory.Directory, self string, usable func(node string) bool) *Table {
	t := &Table{ids: map[string]int64{}, sites: map[string]string{}, carriers: map[string][]string{}, toOrigin: map[string]path.Shortest{}}
	placed, regional := map[string]string{}, map[string]bool{}
	for _, site := range d.Underlay.Sites {
		for _, node := range site.Nodes {
			placed[node] = site.Name
		}
		for _, address := range site.Origins {
			t.sites[address] = site.Name
		}
		if site.Regional {
			regional[site.Name] = true
		}
	}
	t.self = cmp.Or(placed[self], self)
	t.isEdge = len(regional) > 0 && !regional[t.self]
	for _, node := range d.Nodes {
		site := cmp.Or(placed[node.Name], node.Name)
		if t.sites[node.Address] = site; site != t.self && (len(regional) == 0 || regional[site]) && usable(node.Name) {
			t.carriers[site] = append(t.carriers[site], node.Name)
		}
	}
	t.underlay = t.graph(d.Underlay.Links, nil)
	t.neighbours = path.DijkstraFrom(t.vertex(t.self), t.graph(d.Underlay.Links, t.carriers))
	return t
}

func (t *Table) vertex(site string) simple.Node {
	if _, known := t.ids[site]; !known {
		t.ids[site] = int64(len(t.ids))
	}
	return simple.Node(t.ids[site])
}

// graph has no way out of the sites that are dead ends.
func (t *Table) graph(links []directory.Link, deadEnds map[string][]string) *simple.WeightedDirectedGraph {
	g := simple.NewWeightedDirectedGraph(0, math.Inf(1))
	for _, link := range links {
		for _, ends := range [][2]string{{link.From, link.To}, {link.To, link.From}} {
			from, to := t.vertex(ends[0]), t.vertex(ends[1])
			if parallel, _ := g.Weight(from.ID(), to.ID()); deadEnds[ends[0]] == nil && link.Cost < parallel {
				g.SetWeightedEdge(simple.WeightedEdge{F: from, T: to, W: link.Cost})
			}
		}
	}
	return g
}

// Hops returns the ways to an origin's nearest address, cheapest first. Between carriers each leads
// strictly nearer in the underlay, so nodes that disagree about who is alive still make no loop.
// There are none if the origin is to be asked directly, or has no place in the underlay.
func (t *Table) Hops(addresses []string) (hops []Hop) {
	direct := math.Inf(1)
	var trees []path.Shortest
	for _, address := range addresses {
		site, placed := t.sites[address]
		if !placed {
			continue
		}
		if _, known := t.toOrigin[site]; !known {
			t.toOrigin[site] = path.DijkstraFrom(t.vertex(site), t.underlay)
		}
		if trees = append(trees, t.toOrigin[site]); t.carriers[site] == nil && (!t.isEdge || site == t.self) {
			direct = min(direct, t.neighbours.WeightTo(t.vertex(site).ID()))
		}
	}
	remaining := func(site string) float64 {
		least := math.Inf(1)
		for _, tree := range trees {
			least = min(least, tree.WeightTo(t.vertex(site).ID()))
		}
		return least
	}
	for _, site := range slices.Sorted(maps.Keys(t.carriers)) {
		cost := t.neighbours.WeightTo(t.vertex(site).ID()) + remaining(site)
		if !math.IsInf(cost, 1) && cost <= direct && (t.isEdge || remaining(site) < remaining(t.self)) {
			hops = append(hops, Hop{site, t.carriers[site], cost})
		}
	}
	slices.SortStableFunc(hops, func(a, b Hop) int { return cmp.Compare(a.Cost, b.Cost) })
	return hops
}
