// Package failover gets an Interest answered for each of the CDN's strategies. A strategy says which
// neighbours are worth asking. This package decides when to ask again and when to move on.
//
// An Interest goes to these upstreams, each when the one before has refused it or is out of reach:
//
//  1. the routes in the node's own FIB (local.go);
//  2. the neighbours that the strategy names (ask.go);
//  3. the origin's addresses (origin.go);
//  4. a neighbour that can reach the origin, as a relay (detour.go).
//
// Silence may mean a lost packet, a dead path or a producer with nothing to say. A neighbour's heartbeats
// tell which (timeout.go). An origin has none, so it gets a few copies in different ways, and after that
// only what the consumer sends again (renewal.go). A command is never repeated (command.go).
//
// A prefetch leaves no trace in what consumers get (prefetch.go).
//
// It uses only what an outsider's strategy could.
package failover

import (
	"errors"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// Planner is the part in which the strategies differ.
type Planner interface {
	// Fetch returns the record of a pending Interest, which is part of the planner's own.
	Fetch(p *fw.Pending) *Fetch
	// Plan names the next neighbour to ask. It must name none twice in one role.
	Plan(p *fw.Pending, f *Fetch) Step
	// ChooseAddress picks one of an origin's addresses that answer and have not been asked.
	ChooseAddress(p *fw.Pending, f *Fetch, addresses []*Path) *Path
	// Asked reports that f has a new target, or that its target has been sent another copy.
	Asked(p *fw.Pending, f *Fetch)
	// Unanswered reports that the reply of f's target is no longer expected.
	Unanswered(p *fw.Pending, f *Fetch, why Outcome)
	// Missed reports that a neighbour did not give the copy that it was asked for.
	Missed(p *fw.Pending, f *Fetch, neighbour *Path)
	// StillWants reports whether an Interest for which no downstream waits is a prefetch that is still of use.
	StillWants(p *fw.Pending) bool
}

// Step is whom to ask or else, if Wait is not zero, when to plan again. The zero Step is the origin.
type Step struct {
	To   *Path
	Role tier.Tier
	Wait time.Duration
}

// Outcome is why a reply is no longer expected.
type Outcome int

// The outcomes.
const (
	Abandoned Outcome = iota // for a reason that says nothing of the path's load
	Lost                     // the path has answered others meanwhile
	Congested                // the upstream sent a Congestion Nack
)

// Machine forwards the Interests of one strategy. The strategy passes its triggers on to it.
type Machine struct {
	// View is the node's.
	View *partition.View
	// PlansForNeighbours is set by a strategy that may pass a neighbour's Interest to another neighbour.
	// Its plans must then lead ever nearer to the origin.
	PlansForNeighbours bool
	// Prefetches is set by a strategy that does. Under any other a reader feels the whole of a timeout, so
	// the machine acts sooner.
	Prefetches bool

	context  *fw.Context
	planner  Planner
	fallback fw.Strategy
	stats    *partition.Stats

	paths       map[*fw.Face]*Path
	recentPaths [16]*Path
	addresses   []*Path
}

// New makes a machine. The fallback forwards the names that have no origin in the directory, and reads
// its own parameters from the context.
func New(c *fw.Context, planner Planner, fallback fw.StrategyType) (*Machine, error) {
	direct, err := fallback.New(c)
	if err != nil {
		return nil, err
	}
	view := partition.Of(c)
	if view == nil {
		return nil, errors.New("it needs a directory; set `directory` in the config")
	}
	return &Machine{
		View:    view,
		context: c, planner: planner, fallback: direct, stats: view.Stats(), paths: map[*fw.Face]*Path{},
	}, nil
}

// OnInterest is the trigger of fw.Strategy.
func (m *Machine) OnInterest(p *fw.Pending, from *fw.InRecord) {
	f := m.planner.Fetch(p)
	asked := tier.Of(from.Tag)
	if asked >= tier.Copy {
		p.Nack(from.Face, ndn.NackNoRoute)
		return
	}
	local, origin := m.route(p)
	if origin == nil {
		m.forget(p, f)
		m.fallback.OnInterest(p, from)
		return
	}
	if len(local) > 0 && (asked == tier.Origin || asked == tier.Consumer && isAddress(origin, from.Face)) {
		m.passToLocal(p, from, local)
		return
	}
	if asked == tier.Origin {
		origin = origin.Own
	}
	switch {
	case origin == nil:
		p.Nack(from.Face, ndn.NackNoRoute)
	case isCommand(p.Interest()):
		m.sendCommand(p, f, from, local, origin)
	case f.Origin == nil, f.Origin.Entry != origin.Entry && !f.Origin.Entry.Prefix.Equal(origin.Entry.Prefix):
		m.start(p, f, local, origin, asked)
	case asked == tier.Origin && (f.Origin != origin || f.Role != tier.Origin):
		// This node is the egress, and the neighbour that it has been waiting for may be the one that asks.
		m.start(p, f, local, origin, asked)
	case asked == tier.Relay:
		m.relay(p, f)
	default:
		m.onLaterInterest(p, f, from)
	}
}

// start takes up an Interest that is new, or that has to go to another origin than before.
func (m *Machine) start(p *fw.Pending, f *Fetch, local []fw.NextHop, origin *partition.Origin, asked tier.Tier) {
	f.Origin = origin
	f.hasLocalRoute = len(local) > 0
	f.onlyRelays = asked == tier.Relay
	f.allowance = firstAllowance(origin, asked)
	m.advance(p, f)
}

// forget clears the record, so that the next Interest for the name starts afresh.
func (m *Machine) forget(p *fw.Pending, f *Fetch) {
	if f.Target != nil {
		m.planner.Unanswered(p, f, Abandoned)
	}
	*f = Fetch{}
}
