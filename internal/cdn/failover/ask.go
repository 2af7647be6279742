package failover

import (
	"slices"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/reliable"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// advance asks the best upstream that is left, and refuses the Interest if there is none.
func (m *Machine) advance(p *fw.Pending, f *Fetch) {
	askers := m.Askers(p, f)
	if f.Sends > 0 && askers.Highest < tier.Origin {
		// The directory, the egress or the FIB may have changed since the last attempt.
		local, origin := m.route(p)
		if origin != nil {
			f.Origin = origin
			f.hasLocalRoute = len(local) > 0
		}
	}
	if f.hasLocalRoute && askers.Lowest <= tier.RP && m.askLocal(p, f, askers) {
		return
	}
	f.Key = dht.KeyOf(p.Interest().Name)
	asked := m.askNeighbour(p, f, askers)
	f.Key.Content = nil
	if !asked && !m.askOrigin(p, f, askers) {
		m.refuse(p, f, tier.Refusal(p))
	}
}

// askNeighbour follows the plan, and reports whether it had a step left.
func (m *Machine) askNeighbour(p *fw.Pending, f *Fetch, askers Askers) bool {
	mayPlan := askers.Highest == tier.Consumer || askers.Highest == tier.RP && m.PlansForNeighbours
	// An RP that was left for the origin has had its chance, and another would meet the same trouble.
	hasLeftRP := f.rp != nil && (f.AskedOrigin || f.Role == tier.RP && m.stillWorking(p, f.rp))
	// An RP takes all of the allowance but one copy.
	if !mayPlan || hasLeftRP || f.copiesSent > 1 {
		return false
	}
	step := m.planner.Plan(p, f)
	if step.Wait > 0 {
		if f.Target != nil {
			m.planner.Unanswered(p, f, Abandoned)
		}
		f.attempt = attempt{}
		p.WakeAfter(step.Wait)
		return true
	}
	return step.To != nil && m.ask(p, f, step.To, step.Role)
}

// stillWorking reports whether a neighbour that was asked is alive and has not refused.
func (m *Machine) stillWorking(p *fw.Pending, neighbour *Path) bool {
	out := p.OutRecord(neighbour.Face)
	return out != nil && !out.Nacked && m.Reachable(neighbour)
}

// ask makes an upstream the target. It sends nothing if a reliable link still has the same request.
func (m *Machine) ask(p *fw.Pending, f *Fetch, to *Path, role tier.Tier) bool {
	now := m.context.Now()
	out := p.OutRecord(to.Face)
	onItsWay := out != nil && roleOf(out) == role && reliable.Awaited(out, now, to.need()) && !m.renewalIsDue(p, f)
	if !onItsWay && !m.sendToTarget(p, f, to, role) {
		return false
	}
	changed := to != f.Target || role != f.Role || f.isLocal
	if changed {
		f.attempt = attempt{Target: to, Role: role, firstAt: now}
	}
	if role == tier.RP {
		f.rp = to
	}
	if changed || !onItsWay {
		m.planner.Asked(p, f)
	}
	f.resting = false
	f.sentAt = now
	f.repeatAt = 0
	f.deadline = now + to.timeout()
	if f.timeouts > 0 {
		f.deadline = now + min(max(to.timeout(), MinTimeout)<<min(f.timeouts, 4), MaxTimeout)
	}
	m.wakeLater(p, f)
	return true
}

func (m *Machine) askAgain(p *fw.Pending, f *Fetch) {
	if !m.ask(p, f, f.Target, f.Role) {
		m.advance(p, f)
	}
}

// sendToTarget sends a copy that the Interest will wait for. It stands for any renewal that is owed.
func (m *Machine) sendToTarget(p *fw.Pending, f *Fetch, to *Path, role tier.Tier) bool {
	askers := m.Askers(p, f)
	tag := m.tagFor(f, to, role, askers)
	if role == tier.RP && to == f.rp && !f.owesRenewal {
		tag |= tier.Repeat
	}
	// A downstream's nonce is passed on once, which lets forwarders outside the CDN see a loop. Further
	// copies would be taken for one where they meet it, as would one to a relay that it has passed before.
	nonce := p.Interest().Nonce
	newNonce := f.Sends > 0 && nonce == f.nonce || p.InRecord(to.Face) != nil || role == tier.Relay
	if !m.send(p, f, to, askers, tag, newNonce) {
		return false
	}
	f.nonce = nonce
	f.noteCopy(askers)
	if f.Sends > 0 {
		m.stats.Retries++
	}
	f.Sends++
	if f.owesRenewal && role != tier.Copy {
		f.owesRenewal = false
		m.renewLocal(p, f)
	}
	return true
}

// MayProbeOrigin reports whether the allowance has a copy to spare beside the target's.
func (f *Fetch) MayProbeOrigin() bool { return f.copiesLeft > 1 }

// Probe sends a copy beside the target's. Nothing waits for it, but if its reply comes first, that is the answer.
func (m *Machine) Probe(p *fw.Pending, f *Fetch, to *Path, role tier.Tier) {
	askers := m.Askers(p, f)
	if !m.send(p, f, to, askers, m.tagFor(f, to, role, askers), true) {
		return
	}
	f.probed = true
	m.stats.Probes++
	if !askers.demand {
		f.noteCopy(askers)
	}
}

func (m *Machine) tagFor(f *Fetch, to *Path, role tier.Tier, askers Askers) uint64 {
	isNode := func(u partition.Upstream) bool { return u.Face == to.Face && u.IsNode }
	if role == tier.Origin && !slices.ContainsFunc(f.Origin.Upstreams, isNode) {
		return 0
	}
	tag := uint64(role)
	if !askers.readAhead {
		tag |= tier.NoPrefetch
	}
	if !askers.demand {
		tag |= tier.Speculative
	}
	if !askers.demand && askers.expectLasting {
		tag |= tier.ExpectLasting
	}
	return tag
}

// send forwards the Interest, and counts it against the allowance if it is bound for the origin.
func (m *Machine) send(p *fw.Pending, f *Fetch, to *Path, askers Askers, tag uint64, newNonce bool) bool {
	deadline := askers.until
	if tier.Of(tag) == tier.RP {
		deadline = askers.untilForRP
	}
	if !p.Forward(to.Face, fw.Forward{Tag: tag, NewNonce: newNonce, Deadline: deadline}) {
		return false
	}
	switch roleOf(p.OutRecord(to.Face)) {
	case tier.Origin:
		m.stats.OriginInterests++
		f.spend()
	case tier.Relay:
		f.spend()
	}
	return true
}

// refuse is for an Interest that has no upstream left to ask. It sends a Nack downstream, unless an
// answer may still come:
//
//   - A local route that has been asked is waited for.
//   - Duplicate for one of several copies says only that it met another, as when the origin's forwarder leads
//     back to a producer on a node.
//   - The latest Interest may have no hops left, while an earlier one is pending upstream.
func (m *Machine) refuse(p *fw.Pending, f *Fetch, reason ndn.NackReason) {
	local := m.pendingLocal(p, f)
	metOwnCopy := reason == ndn.NackDuplicate && (f.Sends > 1 || f.probed)
	outOfHops := reason != ndn.NackNone && p.Interest().HasHopLimit && p.Interest().HopLimit == 0 && p.Awaiting()
	switch {
	case local != nil:
		if f.owesRenewal {
			m.renewLocal(p, f)
		}
		m.waitForLocal(p, f, m.Path(local.Face))
		f.deadline = never
	case f.Target != nil && (metOwnCopy || outOfHops):
		f.owesRenewal = false
		m.rest(p, f)
	default:
		p.Reject(reason)
	}
}

// rest stops the timeouts. The Interest stays pending wherever it has been sent.
func (m *Machine) rest(p *fw.Pending, f *Fetch) {
	if f.Target == nil {
		return
	}
	if !f.resting {
		f.resting = true
		m.planner.Unanswered(p, f, Abandoned)
	}
	m.wakeLater(p, f)
}

// withdraw ends an Interest for which nobody waits any longer. An RP that is working on it is asked for
// a copy instead, which it refuses, and so forgets that this node waits.
func (m *Machine) withdraw(p *fw.Pending, f *Fetch) {
	if f.rp != nil && m.stillWorking(p, f.rp) {
		m.send(p, f, f.rp, m.Askers(p, f), uint64(tier.Copy)|tier.NoPrefetch, true)
	}
	p.Reject(ndn.NackCongestion)
}
