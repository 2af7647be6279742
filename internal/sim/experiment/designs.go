package experiment

import (
	"cmp"
	"slices"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/simnet"
)

// design is a baseline from the papers. All but the model are real nodes with LRU caches.
type design string

const (
	flat         design = "flat-cdn"         // each node asks the origin
	hierarchical design = "hierarchical-cdn" // each edge asks its nearest regional, which asks the origin
	central      design = "central-cdn"      // each domain has one cache, where its paths are shortest
	static       design = "static-cdn"       // the same, but it serves only every second origin
	clientServer design = "client-server"    // nothing is cached
	peerToPeer   design = "p2p"              // nodes stand behind the access links and ask the nearest holder
	idealModel   design = "relaxed-model"    // see solveModel
)

var designs = []design{flat, hierarchical, central, static, clientServer, peerToPeer, idealModel}

// strategy returns the one that the contender's nodes run.
func (c contender) strategy() core.Choice {
	switch c.design {
	case "":
		return c.Choice
	case peerToPeer:
		return core.Choice{Name: "nearest-replica"}
	}
	return core.Choice{Name: "best-route"}
}

// parent returns the site that a node asks in place of the origin, or its own.
func (w *world) parent(site int) int {
	if w.contender.design == hierarchical && len(w.regional) > 0 {
		return slices.MinFunc(w.regional, func(a, b int) int { return cmp.Compare(w.delays[site][a], w.delays[site][b]) })
	}
	if w.contender.design != central && w.contender.design != static {
		return site
	}
	var domain []int
	for other := range w.sites {
		if w.topology.Sites[other].Domain == w.topology.Sites[site].Domain {
			domain = append(domain, other)
		}
	}
	hops := func(server int) (sum int) {
		for _, other := range domain {
			sum += w.net.Hops(w.sites[other], w.sites[server])
		}
		return sum
	}
	return slices.MinFunc(domain, func(a, b int) int { return hops(a) - hops(b) })
}

func (w *world) cachePackets(site int) int {
	switch d := w.contender.design; {
	case (d == central || d == static) && w.parent(site) == site:
		return w.ServerPackets
	case d == central || d == static || d == clientServer:
		return 0
	}
	return w.workload.caches[site]
}

// routes are the static ones of a node without a directory.
func (w *world) routes(site int) (routes []simnet.Route) {
	if w.contender.design == "" {
		return w.linkStateRoutes(site)
	}
	parent := w.parent(site)
	for i, producer := range w.producers {
		route := simnet.Route{Prefix: w.workload.prefix(i), Via: w.hosts[parent].Address}
		if parent == site || w.contender.design == static && i%2 == 1 {
			route.Via = producer.Address
		}
		routes = append(routes, route)
	}
	return routes
}
