package overlay

import (
	"fmt"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/candidates"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/partition"
)

// maxRoutes is how many origins' routes are remembered.
const maxRoutes = 4096

// Router keeps a running node's table current with the directory and with who is alive.
type Router struct {
	view   *partition.View
	table  *Table // nil once out of date
	alive  map[string]*partition.Peer
	routes map[*partition.Origin][]Hop
}

// NewRouter returns a router that lasts as long as the strategy.
func NewRouter(c *fw.Context) *Router {
	r := &Router{view: partition.Of(c)}
	r.view.Watch(c, partition.Watcher{RPsChanged: func() { r.table = nil }})
	return r
}

// Plan names the cheapest next hop that is left. The nodes of one site share the contents by hash.
func (r *Router) Plan(request *candidates.Request) candidates.Step {
	for _, hop := range r.hops(request.Origin) {
		for i := range hop.Nodes {
			peer := r.alive[hop.Nodes[(request.Key.Hash+uint64(i))%uint64(len(hop.Nodes))]]
			if request.MayAsk(peer, tier.RP) {
				return candidates.Step{Peer: peer, Role: tier.RP}
			}
		}
	}
	return candidates.Step{}
}

func (r *Router) hops(origin *partition.Origin) []Hop {
	if r.table == nil || len(r.routes) == maxRoutes {
		r.alive, r.routes = map[string]*partition.Peer{}, map[*partition.Origin][]Hop{}
		for _, peer := range r.view.Peers() {
			if peer.Alive() {
				r.alive[peer.Node.Name] = peer
			}
		}
		r.table = New(r.view.Directory(), r.view.Self().Node.Name, func(node string) bool { return r.alive[node] != nil })
	}
	hops, known := r.routes[origin]
	if !known {
		var addresses []string
		for _, upstream := range origin.Upstreams {
			addresses = append(addresses, upstream.Address)
		}
		hops = r.table.Hops(addresses)
		r.routes[origin] = hops
	}
	return hops
}

// Explain lists the next hops.
func (r *Router) Explain(key dht.Key, origin *partition.Origin) (ranking []partition.Ranked) {
	for _, hop := range r.hops(origin) {
		peer := r.alive[hop.Nodes[key.Hash%uint64(len(hop.Nodes))]]
		ranking = append(ranking, partition.Ranked{
			Upstream: peer.Node.Name, Role: "next hop", CostMS: peer.RTT().Seconds() * 1000, Reason: fmt.Sprintf("the way to the origin costs %.4g", hop.Cost),
		})
	}
	return ranking
}
