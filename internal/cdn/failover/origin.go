package failover

import (
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/partition"
)

const (
	// probeInterval is how often a silent address that is not in use is tried again.
	probeInterval = time.Second
	// relaysAtOnce is how many neighbours one timeout sends in search of a detour.
	relaysAtOnce = 2
)

// askOrigin asks one of the origin's addresses or, if all are silent, a neighbour that can reach one.
// It returns false if every address has refused.
func (m *Machine) askOrigin(p *fw.Pending, f *Fetch, askers Askers) bool {
	address := m.pickAddress(p, f)
	if address == nil {
		return false
	}
	if f.copiesLeft == 0 && f.Target != nil && !f.owesRenewal {
		m.rest(p, f)
		return true
	}
	f.AskedOrigin = true
	// A relay never uses a relay itself, so no two nodes can wait for each other.
	mayDetour := askers.Lowest < tier.Relay
	switch {
	case !address.Silent:
		m.probeSilentAddresses(p, f, address)
	case !mayDetour:
		m.askRPForCopy(p, f)
	case m.detourFor(p, f, address) != nil:
		m.probeIfDue(p, f, address)
		return m.ask(p, f, address.detour, tier.Relay)
	case f.timeouts > 0:
		m.seekDetour(p, f, address, min(relaysAtOnce, f.copiesLeft-1))
	}
	return m.ask(p, f, address, tier.Origin)
}

// pickAddress returns the address to ask next: one that answers and has not been asked, else one that
// answers, else a silent one. Among equals it is the one that was asked longest ago. It returns nil if all
// have refused.
func (m *Machine) pickAddress(p *fw.Pending, f *Fetch) *Path {
	m.addresses = m.addresses[:0]
	var best *Path
	var bestAskedAt time.Duration
	for _, upstream := range f.Origin.Upstreams {
		u, out := m.Path(upstream.Face), p.OutRecord(upstream.Face)
		if f.refusedAs(tier.Origin, out) || !mayAsk(p, upstream) {
			continue
		}
		askedAt := time.Duration(-1)
		if out != nil && roleOf(out) == tier.Origin {
			askedAt = out.SentAt
		} else if !u.Silent {
			m.addresses = append(m.addresses, u)
		}
		if best == nil || best.Silent && !u.Silent || best.Silent == u.Silent && askedAt < bestAskedAt {
			best = u
			bestAskedAt = askedAt
		}
	}
	switch {
	case len(m.addresses) == 0:
		return best
	case isWebSite(f.Origin):
		return m.addresses[0]
	default:
		return m.planner.ChooseAddress(p, f, m.addresses)
	}
}

// mayAsk keeps an Interest from going back to where it came from. A node may be asked, as its tag tells it
// to look in its own FIB.
func mayAsk(p *fw.Pending, upstream partition.Upstream) bool {
	return !upstream.Face.Removed() && (upstream.IsNode || p.Eligible(upstream.Face))
}

// probeSilentAddresses finds out whether addresses that are passed over have come back.
func (m *Machine) probeSilentAddresses(p *fw.Pending, f *Fetch, inUse *Path) {
	for _, upstream := range f.Origin.Upstreams {
		u := m.Path(upstream.Face)
		if u != inUse && u.Silent {
			m.probeIfDue(p, f, u)
		}
	}
}

func (m *Machine) probeIfDue(p *fw.Pending, f *Fetch, address *Path) {
	now := m.context.Now()
	if now >= address.nextProbe && f.copiesLeft > 1 && p.OutRecord(address.Face) == nil {
		address.nextProbe = now + probeInterval
		m.Probe(p, f, address, tier.Origin)
	}
}

// detourFor returns an address's known detour, unless that has failed this Interest.
func (m *Machine) detourFor(p *fw.Pending, f *Fetch, address *Path) *Path {
	detour := address.detour
	if detour == nil || !m.Reachable(detour) || f.refusedAs(tier.Relay, p.OutRecord(detour.Face)) {
		return nil
	}
	return detour
}

// setDetour replaces the detour of those of an origin's addresses that have the old one.
func (m *Machine) setDetour(origin *partition.Origin, old, detour *Path) {
	for _, upstream := range origin.Upstreams {
		u := m.Path(upstream.Face)
		if u.detour == old {
			u.detour = detour
		}
	}
}

// seekDetour asks some neighbours to relay the Interest. The first to fetch it becomes the detour.
func (m *Machine) seekDetour(p *fw.Pending, f *Fetch, address *Path, count int) {
	for range min(count, len(m.View.Peers())) {
		relay := m.nextRelay(p, address)
		if relay == nil {
			return
		}
		m.Probe(p, f, relay, tier.Relay)
	}
}

// nextRelay returns a neighbour that might reach a silent address, or nil. Different Interests take the
// neighbours in turn, and one Interest tries them all before it tries any again.
func (m *Machine) nextRelay(p *fw.Pending, address *Path) *Path {
	peers := m.View.Peers()
	var best *Path
	bestAskedAt, bestTurn := m.context.Now(), 0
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
	f.copiesSent-- // It is on the neighbour's account.
}

// askRPForCopy is for a relay whose origin is silent. Its user may be cut off from the RP as well.
func (m *Machine) askRPForCopy(p *fw.Pending, f *Fetch) {
	rp := m.View.RPs(m.View.Point(f.Key))[0]
	if rp.Face != nil && p.InRecord(rp.Face) == nil && p.OutRecord(rp.Face) == nil {
		m.Probe(p, f, m.Path(rp.Face), tier.Copy)
	}
}
