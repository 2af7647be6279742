package experiment

import (
	"cmp"
	"crypto/ed25519"
	"encoding/binary"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/internal/sim/simnet"
)

// forwarder is a node under test.
type forwarder interface {
	Start() error
	Stop()
	// Inspect does nothing while the node is stopped.
	Inspect(func(*core.Node))
}

// fabric is where a run's forwarders live: in the simulator, or on real sockets beside it.
type fabric interface {
	host(name string, site *simnet.Site) (*simnet.Host, error)
	forwarder(host *simnet.Host, options core.Options, routes []simnet.Route) forwarder
	// run lets time pass until done holds or the duration is over.
	run(duration time.Duration, done func() bool)
	close()
}

type virtual struct{ *simnet.Network }

func (v virtual) host(name string, site *simnet.Site) (*simnet.Host, error) {
	return v.AddHost("udp://"+name+":6363", site), nil
}

func (virtual) forwarder(host *simnet.Host, options core.Options, routes []simnet.Route) forwarder {
	f := simnet.NewForwarder(host, options)
	f.Routes = routes
	return f
}

func (v virtual) run(duration time.Duration, done func() bool) { v.RunUntil(duration, done) }

func (virtual) close() {}

// world is one run's network.
type world struct {
	*plan
	contender contender
	workload  *workload
	net       *simnet.Network
	fabric    fabric
	log       *slog.Logger

	sites     []*simnet.Site
	wires     [][2]*simnet.Wire // by link
	hosts     []*simnet.Host    // by site
	nodes     []forwarder       // by site; nil where there is none
	producers []*simnet.Producer
	homes     map[int]*simnet.Site   // where an edge's consumers are
	idle      map[int][]*simnet.Host // by edge: consumers between downloads
	consumers int
}

func keyOf(site int) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(binary.BigEndian.AppendUint64(make([]byte, ed25519.SeedSize-8), uint64(site)))
}

// nodeName is a site's name in the directory, where its own may not be valid.
func nodeName(site int) string { return fmt.Sprint("n", site) }

func (w *world) build() error {
	w.net.Direct = !w.contender.overlay && w.contender.design == ""
	for i := range w.topology.Sites {
		w.sites = append(w.sites, w.net.AddSite())
		host, err := w.fabric.host(nodeName(i), w.sites[i])
		if err != nil {
			return err
		}
		w.hosts = append(w.hosts, host)
	}
	for _, link := range w.topology.Links {
		a, b := w.topology.Ends(link)
		w.wires = append(w.wires, w.net.Connect(w.sites[a], w.sites[b], simnet.LinkSpec{
			Delay: link.Delay, Jitter: cmp.Or(link.Jitter, w.Jitter), Loss: cmp.Or(link.Loss, w.Loss),
			Bandwidth: float64(cmp.Or(link.Bandwidth, w.Bandwidth)), Queue: cmp.Or(link.Queue, w.Queue),
		}))
	}
	w.homes, w.idle = map[int]*simnet.Site{}, map[int][]*simnet.Host{}
	for _, edge := range w.edges {
		if w.homes[edge] = w.hangOff(edge, w.EdgeDelay); w.contender.design == peerToPeer {
			w.hosts[edge].Site = w.homes[edge]
		}
	}
	var originSites []*simnet.Site
	for _, site := range w.originSites {
		originSites = append(originSites, w.hangOff(site, w.OriginDelay))
	}
	for i := range w.Origins {
		host, err := w.fabric.host(fmt.Sprint("origin", i), originSites[i%len(originSites)])
		if err != nil {
			return err
		}
		producer := &simnet.Producer{Host: host, Segments: w.workload.segments, Size: w.SegmentSize, Freshness: w.Freshness}
		producer.Start()
		w.producers = append(w.producers, producer)
	}
	return w.addNodes()
}

func (w *world) hangOff(site int, delay time.Duration) *simnet.Site {
	leaf := w.net.AddSite()
	w.net.Connect(leaf, w.sites[site], simnet.LinkSpec{Delay: delay, Bandwidth: float64(w.Bandwidth), Queue: w.Queue})
	return leaf
}

func (w *world) addNodes() error {
	network, err := w.directory()
	if err != nil {
		return err
	}
	w.nodes = make([]forwarder, len(w.sites))
	for site, host := range w.hosts {
		options := core.Options{
			Name: nodeName(site), Plugins: w.plugins, Log: w.log, Policy: w.BaselinePolicy,
			Strategies: map[string]core.Choice{"/": w.contender.strategy()}, Cache: w.cache(site),
		}
		if !w.contender.overlay {
			w.nodes[site] = w.fabric.forwarder(host, options, w.routes(site))
		} else if len(w.partitionsOf(site)) > 0 {
			options.Directory, options.Key, options.Policy = network, keyOf(site), w.Policy
			w.nodes[site] = w.fabric.forwarder(host, options, nil)
		}
	}
	return nil
}

// cache bounds a store by packets, as scenarios do. Its bytes never bind, but are in proportion, since
// nodes are weighed by them.
func (w *world) cache(site int) fw.CacheConfig {
	const generousOverhead = 1500
	packets := w.cachePackets(site)
	return fw.CacheConfig{Packets: packets, Bytes: int64(packets) * int64(w.SegmentSize+generousOverhead)}
}

func (w *world) directory() (*directory.Directory, error) {
	if !w.contender.overlay {
		return nil, nil
	}
	d := &directory.Directory{Epoch: w.Epoch, Heartbeat: w.Heartbeat, RPs: w.RPs}
	if w.contender.design == "" {
		d.Underlay = w.underlay()
	}
	for site, host := range w.hosts {
		if partitions := w.partitionsOf(site); len(partitions) > 0 {
			d.Nodes = append(d.Nodes, directory.Node{
				Name: nodeName(site), Address: host.Address, PublicKey: keyfile.Public(keyOf(site)),
				Partitions: partitions, Location: w.topology.Sites[site].Location,
			})
		}
	}
	for i, producer := range w.producers {
		d.Origins = append(d.Origins, directory.Origin{Prefix: w.workload.prefix(i), Addresses: []string{producer.Address}})
	}
	return d, d.Check()
}

// underlay describes the map, with delays in milliseconds as costs.
func (w *world) underlay() (u directory.Underlay) {
	for _, link := range w.topology.Links {
		a, b := w.topology.Ends(link)
		u.Links = append(u.Links, directory.Link{From: nodeName(a), To: nodeName(b), Cost: milliseconds(link.Delay)})
	}
	for site := 0; site < len(w.sites) && len(u.Links) > 0; site++ {
		u.Sites = append(u.Sites, directory.Site{Name: nodeName(site), Regional: slices.Contains(w.regional, site)})
	}
	for i := 0; i < len(w.producers) && len(u.Links) > 0; i++ {
		site := &u.Sites[w.originSites[i%len(w.originSites)]]
		site.Origins = append(site.Origins, w.producers[i].Address)
	}
	return u
}

// linkStateRoutes gives each origin every next hop that is loop-free in the sense of RFC 5286: the
// neighbour's own shortest path does not lead back through this site. Costs are delays in microseconds.
func (w *world) linkStateRoutes(site int) (routes []simnet.Route) {
	for i, producer := range w.producers {
		prefix, target := w.workload.prefix(i), w.originSites[i%len(w.originSites)]
		if site == target {
			routes = append(routes, simnet.Route{Prefix: prefix, Via: producer.Address})
		}
		for _, link := range w.topology.Links {
			a, b := w.topology.Ends(link)
			if neighbour := a + b - site; (a == site || b == site) && w.delays[neighbour][target] < w.delays[neighbour][site]+w.delays[site][target] {
				cost := link.Delay + w.delays[neighbour][target]
				routes = append(routes, simnet.Route{Prefix: prefix, Via: w.hosts[neighbour].Address, Cost: uint64(cost.Microseconds())})
			}
		}
	}
	return routes
}

// consumer returns a host for one download at an edge.
func (w *world) consumer(edge int) (*simnet.Host, error) {
	if idle := w.idle[edge]; len(idle) > 0 {
		w.idle[edge] = idle[1:]
		return idle[0], nil
	}
	w.consumers++
	return w.fabric.host(fmt.Sprint("consumer", w.consumers), w.homes[edge])
}
