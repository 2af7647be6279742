// Package simnet is a discrete-event network in virtual time. It carries encoded frames between hosts:
// the daemon's own nodes, and simple consumers and producers. Equal seeds give equal runs.
package simnet

import (
	"math"
	"math/rand/v2"
	"time"

	"gonum.org/v1/gonum/graph/path"
	"gonum.org/v1/gonum/graph/simple"
)

// HeaderBytes is added to every frame for its IPv4 and UDP headers.
const HeaderBytes = 28

// Network is an underlay of sites and links, with hosts at the sites. Packets take the path of least
// delay, which does not change when a link fails.
type Network struct {
	// Direct makes packets between adjacent sites take the link that joins them, even if it is slower.
	Direct bool

	now    time.Duration
	events eventQueue
	rand   *rand.Rand
	graph  *simple.WeightedUndirectedGraph
	sites  []*Site
	hosts  map[string]*Host
	spare  []*packet
}

// Site is a router of the underlay.
type Site struct {
	id       int64
	outgoing []*Wire
	distance *path.Shortest // from here, once needed
	inbound  []*Wire        // by site: its next wire towards here
}

// LinkSpec describes a link, the same in both directions.
type LinkSpec struct {
	Delay time.Duration
	// Jitter is the most that is added at random to a packet's delay. It reorders packets.
	Jitter time.Duration
	// Bandwidth is in bits a second and Queue in packets; zero is unlimited.
	Bandwidth float64
	Queue     int
	// Loss and Duplication are probabilities.
	Loss, Duplication float64
}

// Wire is one direction of a link. Its LinkSpec and Down may be changed at any time.
type Wire struct {
	LinkSpec
	From, To *Site
	Down     bool
	// Bytes, with headers, have been sent; Dropped counts packets.
	Bytes, Dropped uint64

	weight     float64
	departures []time.Duration
}

// Host is an endpoint with an address.
type Host struct {
	Address string
	Site    *Site
	// Deliver gets each frame, which it may change but not keep. Nil drops it.
	Deliver func(from *Host, frame []byte)
	// Tap, if set, sees each frame that the host sends, and drops it by returning false.
	Tap func(to *Host, frame []byte) bool

	network *Network
}

type packet struct {
	frame    []byte
	from, to *Host
	at       *Site
}

// New returns an empty network at time 0.
func New(seed uint64) *Network {
	return &Network{rand: rand.New(rand.NewPCG(seed, 1)), graph: simple.NewWeightedUndirectedGraph(0, math.Inf(1)), hosts: map[string]*Host{}}
}

// AddSite adds a router. All sites and links come before the first packet.
func (n *Network) AddSite() *Site {
	site := &Site{id: int64(len(n.sites))}
	n.sites = append(n.sites, site)
	n.graph.AddNode(simple.Node(site.id))
	return site
}

// Connect joins two different sites, and returns the wires from a and from b.
func (n *Network) Connect(a, b *Site, spec LinkSpec) [2]*Wire {
	weight := float64(spec.Delay + 1) // never 0, so that next hops cannot circle
	wires := [2]*Wire{{LinkSpec: spec, From: a, To: b, weight: weight}, {LinkSpec: spec, From: b, To: a, weight: weight}}
	a.outgoing, b.outgoing = append(a.outgoing, wires[0]), append(b.outgoing, wires[1])
	n.graph.SetWeightedEdge(simple.WeightedEdge{F: simple.Node(a.id), T: simple.Node(b.id), W: weight})
	return wires
}

// AddHost adds an endpoint with a unique address.
func (n *Network) AddHost(address string, site *Site) *Host {
	host := &Host{Address: address, Site: site, network: n}
	n.hosts[address] = host
	return host
}

// Host returns the endpoint with an address, or nil.
func (n *Network) Host(address string) *Host { return n.hosts[address] }

func (n *Network) weightTo(from, to *Site) float64 {
	if to.distance == nil {
		shortest := path.DijkstraFrom(simple.Node(to.id), n.graph)
		to.distance, to.inbound = &shortest, make([]*Wire, len(n.sites))
	}
	return to.distance.WeightTo(from.id)
}

// Distance returns the least one-way delay between two connected sites.
func (n *Network) Distance(from, to *Site) time.Duration { return time.Duration(n.weightTo(from, to)) }

// Hops returns the number of links that a packet crosses between two sites.
func (n *Network) Hops(from, to *Site) (hops int) {
	for ; from != to && n.nextWire(from, to) != nil; from = n.nextWire(from, to).To {
		hops++
	}
	return hops
}

// nextWire breaks ties by the order of the links, where gonum's own paths would do so at random.
func (n *Network) nextWire(from, to *Site) *Wire {
	if to.inbound != nil && to.inbound[from.id] != nil {
		return to.inbound[from.id]
	}
	remaining := n.weightTo(from, to)
	for _, wire := range from.outgoing {
		shortest := wire.weight+n.weightTo(wire.To, to) == remaining && !math.IsInf(remaining, 1)
		if n.Direct && wire.To == to || shortest && to.inbound[from.id] == nil {
			to.inbound[from.id] = wire
		}
	}
	return to.inbound[from.id]
}

// Send transmits a copy of a frame. A nil host is an address at which nothing listens.
func (h *Host) Send(to *Host, frame []byte) {
	if n := h.network; to != nil && (h.Tap == nil || h.Tap(to, frame)) {
		p := n.newPacket(packet{frame, h, to, h.Site})
		if h.Site == to.Site {
			n.events.push(event{at: n.now, packet: p})
		} else {
			n.forward(p)
		}
	}
}

func (n *Network) newPacket(like packet) (p *packet) {
	if last := len(n.spare) - 1; last >= 0 {
		p, n.spare = n.spare[last], n.spare[:last]
	} else {
		p = &packet{}
	}
	like.frame = append(p.frame[:0], like.frame...)
	*p = like
	return p
}

func (n *Network) forward(p *packet) {
	if p.at == p.to.Site {
		if p.to.Deliver != nil {
			p.to.Deliver(p.from, p.frame)
		}
	} else if wire := n.nextWire(p.at, p.to.Site); wire != nil && n.transmit(wire, p) {
		return
	}
	n.spare = append(n.spare, p)
}

func (n *Network) transmit(w *Wire, p *packet) bool {
	waiting := w.departures
	for len(waiting) > 0 && waiting[0] <= n.now {
		waiting = waiting[1:]
	}
	if len(waiting) == 0 {
		waiting = w.departures[:0]
	}
	if w.departures = waiting; w.Down || w.Queue > 0 && len(waiting) >= w.Queue || w.Loss > 0 && n.rand.Float64() < w.Loss {
		w.Dropped++
		return false
	}
	size, departure := len(p.frame)+HeaderBytes, n.now
	if w.Bytes += uint64(size); w.Bandwidth > 0 {
		if len(waiting) > 0 {
			departure = waiting[len(waiting)-1]
		}
		departure += time.Duration(float64(size) * 8 / w.Bandwidth * float64(time.Second))
		w.departures = append(waiting, departure)
	}
	arrive := func(p *packet) {
		at := departure + w.Delay
		if w.Jitter > 0 {
			at += time.Duration(n.rand.Int64N(int64(w.Jitter)))
		}
		n.events.push(event{at: at, packet: p})
	}
	p.at = w.To
	if arrive(p); w.Duplication > 0 && n.rand.Float64() < w.Duplication {
		arrive(n.newPacket(*p))
	}
	return true
}
