// Package candidates is what routed, nearest-replica and swarm have in common. It asks the neighbours
// that a Plan names one after another, and leaves the rest to package failover.
package candidates

import (
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/failover"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// maxPlanned is how many neighbours an Interest tries before the origin.
const maxPlanned = 4

// Request is an Interest that needs an upstream. It is valid during one call.
type Request struct {
	Key    dht.Key
	Origin *partition.Origin
	// Direct is true if only this node's own consumers wait.
	Direct bool

	pending *fw.Pending
}

// MayAsk reports whether a neighbour is answering, has not had this role yet and is not itself waiting.
// Copies go stale together, so only one holder is asked for a fresh one.
func (r *Request) MayAsk(peer *partition.Peer, role tier.Tier) bool {
	if role == tier.Copy && r.pending.Interest().MustBeFresh && len(r.pending.OutRecords()) > 0 {
		return false
	}
	out := r.pending.OutRecord(peer.Face)
	return answering(peer) && (out == nil || tier.Of(out.Tag) == tier.Copy && role != tier.Copy) && r.pending.InRecord(peer.Face) == nil
}

func answering(peer *partition.Peer) bool {
	_, silent := peer.Silent()
	return peer.Face != nil && peer.Alive() && !silent
}

// Step is whom to ask or else, if Wait is not zero, when to plan again. The zero Step is the origin.
type Step struct {
	Peer *partition.Peer
	Role tier.Tier
	Wait time.Duration
}

// Chain is a strategy once Plan and Neighbours are set. The other functions may be nil.
type Chain struct {
	fw.BaseStrategy
	View *partition.View
	Plan func(*Request) Step
	// Missed hears that a neighbour did not give the copy that it was asked for.
	Missed func(dht.Key, *partition.Peer)
	// Wanted hears of each consumer's Interest, cache hits too.
	Wanted func(dht.Key)
	// Keeps says whether Data is to be cached. What passes through for another node always is.
	Keeps func(dht.Key) bool
	// Neighbours lists, for people, those that Plan would name.
	Neighbours func(dht.Key, *partition.Origin) []partition.Ranked

	machine *failover.Machine
	request Request
}

// fetch is the record of one pending Interest.
type fetch struct {
	failover.Fetch
	// load is that of the upstream for which the Interest waits, or nil.
	load *load
}

// load counts the Interests that wait for one upstream.
type load struct{ outstanding int }

func (f *fetch) release() {
	if f.load != nil {
		f.load.outstanding--
		f.load = nil
	}
}

// New makes a chain. The fallback forwards the names that have no origin in the directory, and reads
// its own parameters from the context.
func New(c *fw.Context, fallback fw.StrategyType) (*Chain, error) {
	s := &Chain{}
	machine, err := failover.New(c, planner{s}, fallback)
	if err != nil {
		return nil, err
	}
	machine.PlansForNeighbours = true
	s.machine = machine
	s.View = machine.View
	c.WatchEnds(func(p *fw.Pending) { fw.StateOf[fetch](p).release() })
	return s, nil
}

func (s *Chain) loadOf(face *fw.Face) *load {
	path := s.machine.Path(face)
	if path.Notes == nil {
		path.Notes = &load{}
	}
	return path.Notes.(*load)
}

// Outstanding returns the number of Interests that wait for a neighbour.
func (s *Chain) Outstanding(peer *partition.Peer) int { return s.loadOf(peer.Face).outstanding }

// OnInterest implements fw.Strategy.
func (s *Chain) OnInterest(p *fw.Pending, from *fw.InRecord) {
	isNew := fw.StateOf[fetch](p).Origin == nil
	if isNew && tier.Of(from.Tag) == tier.Consumer && s.Wanted != nil {
		_, resolved := p.Route().Source.(*partition.Origin)
		if resolved {
			s.Wanted(dht.KeyOf(p.Interest().Name))
		}
	}
	s.machine.OnInterest(p, from)
}

// OnData implements fw.Strategy.
func (s *Chain) OnData(p *fw.Pending, arrival *fw.Arrival) {
	reply, isAnswer := s.machine.OnData(p, arrival)
	if !isAnswer || reply.From == nil || p.Satisfied() {
		return
	}
	fw.StateOf[fetch](p).release()
	key := dht.KeyOf(arrival.Data.Name)
	keep := s.Keeps == nil || s.Keeps(key)
	for _, in := range p.InRecords() {
		if tier.Of(in.Tag) == tier.Consumer {
			s.View.Served(&key, len(arrival.Data.Wire), reply.Source)
		}
		keep = keep || tier.Of(in.Tag) == tier.RP
	}
	arrival.NoCache = arrival.NoCache || !keep
}

// OnCacheHit implements fw.Strategy.
func (s *Chain) OnCacheHit(hit *fw.Hit) {
	s.machine.OnCacheHit(hit)
	if tier.Of(hit.Tag) != tier.Consumer || s.View.Directory().Lookup(hit.Data.Name) == nil {
		return
	}
	key := dht.KeyOf(hit.Data.Name)
	s.View.Served(&key, len(hit.Data.Wire), partition.FromOwnCache)
	if s.Wanted != nil {
		s.Wanted(key)
	}
}

// OnNack implements fw.Strategy.
func (s *Chain) OnNack(p *fw.Pending, from *fw.OutRecord) { s.machine.OnNack(p, from) }

// OnLoop implements fw.LoopWatcher.
func (s *Chain) OnLoop(from *fw.Face, interest *ndn.Interest) bool {
	return s.machine.OnLoop(from, interest)
}

// OnTimer implements fw.Strategy.
func (s *Chain) OnTimer(p *fw.Pending) { s.machine.OnTimer(p) }

// Explain implements partition.Explainer.
func (s *Chain) Explain(name ndn.Name) []partition.Ranked {
	origin := s.View.Origin(name)
	if origin == nil {
		return nil
	}
	ranking := s.Neighbours(dht.KeyOf(name), origin)
	for _, u := range origin.Upstreams {
		ranking = append(ranking, partition.Ranked{
			Upstream: u.Address, Role: "origin", CostMS: s.machine.Path(u.Face).RTT.Mean.Seconds() * 1000, Reason: "serves " + origin.Entry.Prefix.String(),
		})
	}
	return ranking
}
