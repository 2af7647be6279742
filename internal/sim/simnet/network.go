// Package simnet is a discrete-event network in virtual time. It carries encoded frames between hosts:
// the daemon's own nodes, and simple consumers and producers. Equal seeds give equal runs.
package simnet

import (
	"math"
	"math/rand/v2"
	"slices"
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
	// Observe, if set, hears what happens to each frame. It must not send or keep the frame.
	Observe func(Observation)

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
	// Loss, Duplication and Corruption are probabilities. Corruption flips one bit of the frame, or
	// cuts it short, and no checksum notices.
	Loss, Duplication, Corruption float64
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
	// Local makes forwarders take the host for an application on their own machine.
	Local bool

	network *Network
	streams []*stream
	onBreak func(remote *Host)
}

type packet struct {
	frame    []byte
	from, to *Host
	at       *Site
	sentAt   time.Duration
	// place is zero for a datagram.
	place streamPlace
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

// Crosses reports whether a packet takes a wire on its way between two sites.
func (n *Network) Crosses(from, to *Site, wire *Wire) bool {
	for from != to {
		next := n.nextWire(from, to)
		if next == nil || next == wire {
			return next != nil
		}
		from = next.To
	}
	return false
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
	if to == nil {
		return
	}
	n := h.network
	p := n.newPacket(packet{frame: frame, from: h, to: to, sentAt: n.now})
	if s := h.streamTo(to); s != nil {
		p.place = s.nextPlace()
	}
	n.observe(Sent, p)
	n.launch(p)
}

// launch starts a packet on its way from its sender.
func (n *Network) launch(p *packet) {
	p.at = p.from.Site
	switch {
	case p.from.Tap != nil && !p.from.Tap(p.to, p.frame):
		n.lose(p)
	case p.at == p.to.Site:
		n.events.push(event{at: n.now, packet: p})
	default:
		n.forward(p)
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
	switch {
	case p.at != p.to.Site:
		wire := n.nextWire(p.at, p.to.Site)
		if wire == nil || !n.transmit(wire, p) {
			n.lose(p)
		}
	case p.to.Deliver == nil:
		n.lose(p)
	case p.reliable():
		n.deliverInOrder(p)
	default:
		n.deliver(p)
	}
}

func (n *Network) deliver(p *packet) {
	n.observe(Arrived, p)
	p.to.Deliver(p.from, p.frame)
	n.recycle(p)
}

func (n *Network) lose(p *packet) {
	n.observe(Lost, p)
	if p.reliable() {
		n.resendLater(p)
	} else {
		n.recycle(p)
	}
}

func (n *Network) recycle(p *packet) { n.spare = append(n.spare, p) }

func (n *Network) chance(probability float64) bool {
	return probability > 0 && n.rand.Float64() < probability
}

// corrupt damages a packet's frame.
func (n *Network) corrupt(p *packet) {
	if len(p.frame) == 0 {
		return
	}
	original := slices.Clone(p.frame)
	at := n.rand.IntN(len(p.frame))
	if n.rand.IntN(4) == 0 {
		p.frame = p.frame[:at]
	} else {
		p.frame[at] ^= 1 << n.rand.IntN(8)
	}
	if n.Observe != nil {
		n.Observe(Observation{What: Corrupted, From: p.from, To: p.to, Frame: p.frame, Original: original, SentAt: p.sentAt})
	}
}

func (n *Network) transmit(w *Wire, p *packet) bool {
	waiting := w.departures
	for len(waiting) > 0 && waiting[0] <= n.now {
		waiting = waiting[1:]
	}
	if len(waiting) == 0 {
		waiting = w.departures[:0]
	}
	w.departures = waiting
	// A reliable link keeps back what the queue has no room for, and discards what fails its checksum.
	overflows := w.Queue > 0 && len(waiting) >= w.Queue && !p.reliable()
	corrupted := n.chance(w.Corruption)
	if w.Down || overflows || n.chance(w.Loss) || corrupted && p.reliable() {
		w.Dropped++
		return false
	}
	if corrupted {
		n.corrupt(p)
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
	arrive(p)
	if !p.reliable() && n.chance(w.Duplication) {
		n.observe(Duplicated, p)
		arrive(n.newPacket(*p))
	}
	return true
}
