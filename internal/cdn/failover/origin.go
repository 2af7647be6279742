package failover

import (
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/partition"
)

// probeInterval is how often a silent address that is not in use is tried again.
const probeInterval = time.Second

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
	}
	if !m.ask(p, f, address, tier.Origin) {
		return false
	}
	if f.firstAddress == nil {
		f.firstAddress = address
	}
	m.seekDetour(p, f, 1)
	return true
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
	if now >= address.nextProbe && f.MayProbeOrigin() && p.OutRecord(address.Face) == nil {
		address.nextProbe = now + probeInterval
		m.Probe(p, f, address, tier.Origin)
	}
}
