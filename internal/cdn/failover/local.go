package failover

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// route returns an Interest's origin, and the next hops from the node's own FIB that come before it.
// The origin is nil if the name has none, or if this node is the origin and has a route.
func (m *Machine) route(p *fw.Pending) (local []fw.NextHop, origin *partition.Origin) {
	route := p.Route()
	origin, resolved := route.Source.(*partition.Origin)
	if resolved || len(route.NextHops) == 0 {
		return nil, origin
	}
	name := p.Interest().Name
	for hint := range p.Interest().Hints() {
		if hint.HasPrefix(route.Prefix) {
			name = hint
			break
		}
	}
	origin = m.View.Origin(name)
	if origin == nil || origin.Here || len(route.NextHops) <= len(origin.Upstreams) {
		return nil, nil
	}
	// The host has put the origin's addresses after the FIB's next hops.
	return route.NextHops[:len(route.NextHops)-len(origin.Upstreams)], origin
}

// askLocal asks the cheapest local route that has not been asked, and reports whether to wait for it.
//
// The node's own consumers wait until they ask again, as with best-route. Other nodes' consumers wait for
// one timeout, and not at all for a route that has been silent, so that it cannot hold up their downloads.
func (m *Machine) askLocal(p *fw.Pending, f *Fetch, askers Askers) bool {
	local, _ := m.route(p)
	for _, hop := range local {
		if p.OutRecord(hop.Face) != nil || !p.Eligible(hop.Face) {
			continue
		}
		if !p.Forward(hop.Face, fw.Forward{NewNonce: f.Sends > 0 && p.Interest().Nonce == f.nonce, Deadline: askers.until}) {
			continue
		}
		f.Sends++
		f.nonce = p.Interest().Nonce
		f.noteCopy(askers)
		to := m.Path(hop.Face)
		if to.Silent && askers.Lowest > tier.Consumer {
			f.probed = true // Its reply has to be seen, even after the origin's.
			continue
		}
		m.waitForLocal(p, f, to)
		return true
	}
	return false
}

func (m *Machine) waitForLocal(p *fw.Pending, f *Fetch, to *Path) {
	if f.Target != nil {
		m.planner.Unanswered(p, f, Abandoned)
	}
	now := m.context.Now()
	f.attempt = attempt{Target: to, Role: tier.Origin, isLocal: true, firstAt: now, sentAt: now, deadline: now + to.timeout(), resting: true}
	f.owesRenewal = false
	m.wakeLater(p, f)
}

// checkLocal is the timer of an Interest that waits for a local route.
func (m *Machine) checkLocal(p *fw.Pending, f *Fetch) {
	neighbourWaits := m.Askers(p, f).Highest == tier.RP
	timedOut := neighbourWaits && m.context.Now() >= f.deadline
	if timedOut && f.Target.heard <= f.sentAt {
		f.Target.Silent = true
	}
	if timedOut || m.renewalIsDue(p, f) || f.Target.Face.Removed() {
		m.advance(p, f)
	} else {
		m.wakeLater(p, f)
	}
}

// renewLocal passes a renewal to the local route that was asked longest ago, after the CDN has been asked too.
func (m *Machine) renewLocal(p *fw.Pending, f *Fetch) {
	oldest := m.pendingLocal(p, f)
	if oldest != nil && oldest.SentAt < m.context.Now() {
		p.Forward(oldest.Face, fw.Forward{NewNonce: true, Deadline: m.Askers(p, f).until})
	}
}

// pendingLocal returns the record of the local route that has had the Interest longest without refusing it.
func (m *Machine) pendingLocal(p *fw.Pending, f *Fetch) (oldest *fw.OutRecord) {
	if !f.hasLocalRoute {
		return nil
	}
	local, _ := m.route(p)
	for _, hop := range local {
		out := p.OutRecord(hop.Face)
		if out != nil && !out.Nacked && p.Eligible(hop.Face) && (oldest == nil || out.SentAt < oldest.SentAt) {
			oldest = out
		}
	}
	return oldest
}

// isLocalRoute reports whether a face is one of the Interest's local routes, and was asked as that.
func (f *Fetch) isLocalRoute(out *fw.OutRecord) bool {
	return f.hasLocalRoute && out.Tag == 0 && !isAddress(f.Origin, out.Face)
}

func isAddress(origin *partition.Origin, face *fw.Face) bool {
	return slices.ContainsFunc(origin.Upstreams, func(u partition.Upstream) bool { return u.Face == face })
}

// passToLocal is for an Interest that comes from the origin's side, and so is meant for a producer on this
// node. It goes to the local route that was asked longest ago, and never back into the CDN.
func (m *Machine) passToLocal(p *fw.Pending, from *fw.InRecord, local []fw.NextHop) {
	var best *fw.Face
	var bestAskedAt time.Duration
	for _, hop := range local {
		if p.Eligible(hop.Face) && (best == nil || askedAt(p, hop.Face) < bestAskedAt) {
			best = hop.Face
			bestAskedAt = askedAt(p, hop.Face)
		}
	}
	switch {
	case best == nil:
		p.Nack(from.Face, ndn.NackNoRoute)
	case bestAskedAt < 0 || m.context.Now()-bestAskedAt >= echoTime:
		p.Forward(best, fw.Forward{})
	}
}

// OnLoop is the trigger of fw.LoopWatcher. An Interest for a name with a local route may come back from the
// origin's forwarder, which leads to the same producer. A Nack would make that forwarder refuse everyone
// else who waits there.
func (m *Machine) OnLoop(_ *fw.Face, interest *ndn.Interest) (nack bool) {
	route := m.context.Lookup(interest.Name)
	hasLocalRoute := route.Source == nil && len(route.NextHops) > 0
	return !hasLocalRoute || m.View.Origin(interest.Name) == nil
}
