package failover

import (
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

const (
	// The search for a detour asks each neighbour once in a round. Rounds get longer while the silence lasts.
	firstRound = 250 * time.Millisecond
	// relaysAtOnce is how many neighbours one Interest asks in a round. A download has enough Interests
	// to ask them all, and a lone one, whose producer may only be silent, costs the origin little.
	relaysAtOnce      = 2
	relaysForPrefetch = 8
)

// search is the state of the search for a detour to one address.
type search struct {
	// nextRelay is the index among the neighbours at which it goes on.
	nextRelay int
	// turnsLeft is how many more may be asked before roundEnds.
	turnsLeft int
	roundEnds time.Duration
}

// detourFor returns an address's known detour, unless that has failed this Interest.
func (m *Machine) detourFor(p *fw.Pending, f *Fetch, address *Path) *Path {
	detour := address.detour
	if detour == nil || !m.Reachable(detour) || f.refusedAs(tier.Relay, p.OutRecord(detour.Face)) {
		return nil
	}
	return detour
}

// noteRelayed takes a reply from a neighbour that was asked as a relay. The first to answer becomes the
// detour. If that was only from its cache, it gives way to one that has fetched from the origin.
func (m *Machine) noteRelayed(p *fw.Pending, f *Fetch, relay *Path, fetched bool) {
	now := m.context.Now()
	if fetched {
		relay.relayedAt = now
	}
	isLate := p.Satisfied() && (f.Target == nil || !f.Target.Silent)
	if isLate {
		return
	}
	for _, upstream := range f.Origin.Upstreams {
		u := m.Path(upstream.Face)
		if u.detour == nil || !m.Reachable(u.detour) || fetched && now-u.detour.relayedAt > MaxTimeout {
			u.detour = relay
		}
	}
}

// dropDetour is for a detour that has stopped working.
func (m *Machine) dropDetour(origin *partition.Origin, detour *Path) {
	for _, upstream := range origin.Upstreams {
		u := m.Path(upstream.Face)
		if u.detour == detour {
			u.detour = nil
		}
	}
}

// forgetDetours is for an origin that has answered at one of its addresses.
func (m *Machine) forgetDetours(origin *partition.Origin) {
	for _, upstream := range origin.Upstreams {
		m.Path(upstream.Face).detour = nil
	}
}

// seekDetour asks some neighbours to relay an Interest for which a silent address has had its time.
// The first to fetch it becomes the detour. The Interest has ownTurns even if others have used up the round,
// or those that no producer answers could use up every round.
func (m *Machine) seekDetour(p *fw.Pending, f *Fetch, ownTurns int) {
	now, address := m.context.Now(), f.Target
	// One that is held back because it may be queued joins in on a path that has been quick. Without prefetches
	// to do the searching, it also does on one that has not been measured.
	mayJoin := !address.mayHaveLongQueue() || !m.Prefetches && address.firstTry.Samples == 0
	isOverdue := f.originTimeouts > 0 || now >= f.deadline && mayJoin
	if f.Role != tier.Origin || !address.Silent || !isOverdue || m.Askers(p, f).Lowest >= tier.Relay {
		return
	}
	if m.isTooLate(p, f) {
		return
	}
	if now >= address.roundEnds {
		address.turnsLeft = len(m.View.Peers())
		address.roundEnds = now + firstRound<<min(max(address.silences-1, 0), 3)
	}
	turns := ownTurns
	if now >= f.searchAgainAt {
		turns = max(turns, address.turnsLeft)
	}
	copies := f.copiesLeft
	if f.originTimeouts < 2 && f.renewedAt == 0 {
		copies-- // One is kept for the next timeout, in case the origin is away only for a moment.
	}
	count := max(min(relaysAtOnce, copies, turns), 0)
	// A prefetched segment is known to exist, so silence means failure. It may be all that its download has
	// asked of this node so far, and so gets further relays beyond its allowance.
	further := 0
	if f.latestIsSpeculative && f.originTimeouts == 1 {
		further = min(relaysForPrefetch, turns) - count
	}
	for i := range count + further {
		relay := m.nextRelay(p, f, address)
		if relay == nil {
			return
		}
		if i >= count {
			f.copiesLeft++
		}
		address.turnsLeft = max(address.turnsLeft-1, 0)
		f.searchAgainAt = address.roundEnds
		m.Probe(p, f, relay, tier.Relay)
	}
}

// nextRelay returns a neighbour that might reach a silent address, or nil. Different Interests take the
// neighbours in turn. One Interest tries them all before it tries any again, and that only after a renewal.
func (m *Machine) nextRelay(p *fw.Pending, f *Fetch, address *Path) *Path {
	peers := m.View.Peers()
	var best *Path
	bestAskedAt, bestTurn := f.renewedAt, 0
	for turn := range peers {
		u := m.Path(peers[(address.nextRelay+turn)%len(peers)].Face)
		askedAt := time.Duration(-1)
		out := p.OutRecord(u.Face)
		if out != nil && tier.Of(out.Tag) != tier.Copy {
			askedAt = out.SentAt
		}
		if u != address && askedAt < bestAskedAt && m.Reachable(u) {
			best = u
			bestAskedAt = askedAt
			bestTurn = turn
		}
	}
	address.nextRelay += bestTurn + 1
	return best
}

// relay serves a neighbour that cannot reach the origin itself. That neighbour does the repeating, so
// each of its Interests is passed on once.
func (m *Machine) relay(p *fw.Pending, f *Fetch) {
	f.copiesLeft++
	if f.onlyRelays {
		f.noteRenewal(m.context.Now(), 0)
		m.advance(p, f)
		return
	}
	address := m.pickAddress(p, f)
	if address == nil {
		f.copiesLeft--
		return
	}
	m.Probe(p, f, address, tier.Origin)
	f.nonce = p.Interest().Nonce
	f.copiesSent-- // It is on the neighbour's account.
}

// refuseToRelayAgain is for Data that has come through a relay. A relay may be an edge that waits for its
// own user as the RP, and the same Data could go round between them for as long as consumers ask for fresh.
func refuseToRelayAgain(p *fw.Pending) {
	if !p.Interest().MustBeFresh {
		return
	}
	for i := len(p.InRecords()) - 1; i >= 0; i-- {
		in := p.InRecords()[i]
		if tier.Of(in.Tag) == tier.Relay {
			p.Nack(in.Face, ndn.NackDuplicate)
		}
	}
}

// askRPForCopy is for a relay whose origin is silent. Its user may be cut off from the RP as well.
func (m *Machine) askRPForCopy(p *fw.Pending, f *Fetch) {
	rp := m.View.RPs(m.View.Point(f.Key))[0]
	if rp.Face != nil && p.InRecord(rp.Face) == nil && p.OutRecord(rp.Face) == nil {
		m.Probe(p, f, m.Path(rp.Face), tier.Copy)
	}
}
