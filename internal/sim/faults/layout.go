package faults

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
)

const (
	maxNodes = 7
	// A link has these until a fault narrows it.
	wideBandwidth = 1e8
	longQueue     = 500
)

// The origins serve three prefixes. Most names are under /app, a local application may have a route for
// /site, and /depot is only named in forwarding hints.
const (
	appPrefix   = "/app"
	sitePrefix  = "/site"
	depotPrefix = "/depot"
)

// link is a link of the map, for faults to choose from.
type link struct {
	name  string
	wires [2]*simnet.Wire
}

// build makes the map, the origins and the nodes, and starts them.
func (t *trial) build(options core.Options) error {
	routers := t.buildRouters()
	t.directory = &directory.Directory{Epoch: epoch, Heartbeat: epoch / 4, RPs: t.dice.between(1, 2), Spread: dht.Spread{After: 32, Run: 8}}
	for i := range t.dice.between(2, maxNodes) {
		t.addNode(i, options, routers)
	}
	t.addOrigins(routers)
	t.chooseReliableLinks()
	if t.dice.oneIn(2) {
		t.addLocalApplication()
	}
	for _, a := range t.hosts {
		for _, b := range t.hosts {
			t.diameter = max(t.diameter, t.Distance(a.Site, b.Site))
		}
	}
	if err := t.directory.Check(); err != nil {
		return err
	}
	for _, node := range t.nodes {
		if t.isReference() {
			t.makePlain(node)
		}
		if err := node.Start(); err != nil {
			return err
		}
	}
	return nil
}

// buildRouters makes the inner sites of the map. Hosts hang off them by links of their own.
func (t *trial) buildRouters() []*simnet.Site {
	shape := pick(t.dice, "star", "line", "ring", "tree", "mesh")
	count := t.dice.between(3, 6)
	if shape == "star" {
		count = 1
	}
	routers := make([]*simnet.Site, count)
	joined := map[[2]int]bool{}
	join := func(earlier, later int) {
		if !joined[[2]int{earlier, later}] {
			joined[[2]int{earlier, later}] = true
			t.connect(fmt.Sprintf("r%d-r%d", earlier, later), routers[earlier], routers[later], 15*time.Millisecond)
		}
	}
	routers[0] = t.AddSite()
	for i := 1; i < count; i++ {
		routers[i] = t.AddSite()
		switch shape {
		case "line", "ring":
			join(i-1, i)
		case "tree":
			join(t.dice.IntN(i), i)
		case "mesh":
			join(t.dice.IntN(i), i)
			join(t.dice.IntN(i), i)
		}
	}
	if shape == "ring" {
		join(0, count-1)
	}
	t.note("the map is a %s of %d routers", shape, count)
	return routers
}

func (t *trial) connect(name string, a, b *simnet.Site, maxDelay time.Duration) {
	spec := simnet.LinkSpec{Delay: t.dice.within(maxDelay), Bandwidth: wideBandwidth, Queue: longQueue}
	t.links = append(t.links, link{name, t.Connect(a, b, spec)})
}

// attach adds a host at a site of its own, beside one of the routers.
func (t *trial) attach(name string, routers []*simnet.Site) *simnet.Host {
	host := t.AddHost("udp://"+name+":6363", t.AddSite())
	router := t.dice.IntN(len(routers))
	t.connect(fmt.Sprintf("%s-r%d", name, router), host.Site, routers[router], 30*time.Millisecond)
	host.Tap = func(to *simnet.Host, _ []byte) bool { return t.passes(host, to) }
	t.hosts = append(t.hosts, host)
	return host
}

// nameOf returns a host's name for the story.
func nameOf(host *simnet.Host) string {
	return strings.TrimSuffix(strings.TrimPrefix(host.Address, "udp://"), ":6363")
}

func (t *trial) addNode(i int, options core.Options, routers []*simnet.Site) {
	d := t.directory
	options.Name = fmt.Sprint("n", i)
	options.Directory = d
	options.Key = ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(i)}, ed25519.SeedSize))
	options.Cache.Bytes = pick[int64](t.dice, 0, 20_000, 100_000, 1_000_000)
	// Without the limit, a corrupted lifetime could outlast the trial.
	options.Limits.Lifetime = maxLifetime
	node := simnet.NewForwarder(t.attach(options.Name, routers), options)
	node.Digests = true
	t.nodes = append(t.nodes, node)

	listed := directory.Node{Name: options.Name, Address: node.Address, PublicKey: keyfile.Public(options.Key), Partitions: choosePartitions(t.dice)}
	d.Nodes = append(d.Nodes, listed)
	for range min(i, 2) {
		earlier := d.Nodes[t.dice.IntN(i)].Name
		d.Underlay.Links = append(d.Underlay.Links, directory.Link{From: options.Name, To: earlier, Cost: float64(t.dice.between(1, 5))})
	}
	t.note("%s is in %v and caches %d bytes", options.Name, listed.Partitions, options.Cache.Bytes)
}

func choosePartitions(d dice) []string {
	return pick(d, [][]string{{"a"}, {"a"}, {"a"}, {"b"}, {"a", "b"}}...)
}

func (t *trial) addOrigins(routers []*simnet.Site) {
	var addresses []string
	unknown := pick(t.dice, bySilence, byNetworkNack)
	for i := range t.dice.between(1, 2) {
		host := t.attach(fmt.Sprint("origin", i), routers)
		host.Deliver = (&producer{trial: t, host: host, unknown: unknown}).receive
		t.origins = append(t.origins, host)
		addresses = append(addresses, host.Address)
	}
	for _, prefix := range []string{appPrefix, sitePrefix, depotPrefix} {
		t.directory.Origins = append(t.directory.Origins, directory.Origin{Prefix: ndn.MustParseName(prefix), Addresses: slices.Clone(addresses)})
	}
	t.directory.Underlay.Sites = []directory.Site{{Name: "n0", Origins: addresses}}
	t.note("%d nodes and %d origins, which refuse unknown names by %s", len(t.nodes), len(t.origins), unknown)
}

func (t *trial) chooseReliableLinks() {
	which := pick(t.dice, "none", "none", "all", "those between nodes", "some")
	var some []string
	for i, node := range t.nodes {
		for _, other := range t.hosts[i+1:] {
			switch {
			case which == "all", which == "those between nodes" && !t.isOrigin(other):
				t.MakeReliable(node.Host, other)
			case which == "some" && t.dice.oneIn(2):
				t.MakeReliable(node.Host, other)
				some = append(some, nameOf(node.Host)+"-"+nameOf(other))
			}
		}
	}
	if which == "some" {
		which = fmt.Sprint(some)
	}
	t.note("reliable links: %s", which)
}

// makePlain takes a node out of the CDN and gives it routes to the origins. A local route inherits
// them, as it does in NFD.
func (t *trial) makePlain(node *simnet.Forwarder) {
	node.Options.Directory = nil
	prefixes := []ndn.Name{{}}
	for _, local := range node.Routes {
		prefixes = append(prefixes, local.Prefix)
	}
	for _, prefix := range prefixes {
		for i, origin := range t.origins {
			node.Routes = append(node.Routes, simnet.Route{Prefix: prefix, Via: origin.Address, Cost: uint64(1 + i)})
		}
	}
}

func (t *trial) isOrigin(host *simnet.Host) bool { return slices.Contains(t.origins, host) }

// nodeIndex returns -1 for a host that is not a node.
func (t *trial) nodeIndex(host *simnet.Host) int { return slices.Index(t.hosts[:len(t.nodes)], host) }

// passes reports whether no cut stops a frame. A reliable link needs both directions, for its acknowledgements.
func (t *trial) passes(from, to *simnet.Host) bool {
	if from.ReliableTo(to) {
		return t.joined(from, to)
	}
	return t.cuts[[2]*simnet.Host{from, to}] == 0
}

func (t *trial) joined(a, b *simnet.Host) bool {
	return t.cuts[[2]*simnet.Host{a, b}]+t.cuts[[2]*simnet.Host{b, a}] == 0
}
