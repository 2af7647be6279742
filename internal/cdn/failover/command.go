package failover

import (
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// echoTime is how soon after a command the same one is taken for a copy that the network has made.
// It is best-route's first interval.
const echoTime = 10 * time.Millisecond

// failureMemory is how long commands avoid an address that has failed.
const failureMemory = 30 * time.Second

// isCommand reports whether an Interest is signed or has parameters. A second copy of one might be carried
// out twice, or be refused as a replay.
func isCommand(interest *ndn.Interest) bool {
	return interest.Parameters() != nil || isSignedInName(interest.Name)
}

// isSignedInName recognises the format from before packet version 0.3, in which the last two components
// hold a SignatureInfo and a SignatureValue.
func isSignedInName(name ndn.Name) bool {
	const typeSignatureInfo, typeSignatureValue = 22, 23
	rest, last := name.Split()
	if !holdsElement(last, typeSignatureValue) {
		return false
	}
	_, beforeLast := rest.Split()
	return holdsElement(beforeLast, typeSignatureInfo)
}

func holdsElement(c ndn.Component, want uint64) bool {
	typ, _, rest := tlv.Read(c.Value())
	return c.Type() == ndn.TypeGeneric && typ == want && len(rest) == 0
}

// way is an upstream in a role.
type way struct {
	path *Path
	role tier.Tier
}

// sendCommand passes a command on once for this transmission, straight to the origin. No cache could
// answer it, and a node on the way could only lose or repeat it.
func (m *Machine) sendCommand(p *fw.Pending, f *Fetch, from *fw.InRecord, local []fw.NextHop, origin *partition.Origin) {
	now := m.context.Now()
	if f.Target != nil && now-f.sentAt < echoTime && p.Awaiting() {
		return
	}
	if f.Target != nil && now-f.sentAt >= f.Target.timeout() && f.Target.heard <= f.sentAt && !f.isLocal {
		// The consumer has waited in vain, which is all the evidence that a command gives.
		m.View.Poll(f.Target.Face)
		f.Target.Silent = f.Role == tier.Origin
		m.dropDetour(origin, f.Target)
	}
	f.Origin = origin
	f.isCommand = true
	f.renewedAt = now
	f.hasLocalRoute = len(local) > 0
	isRelay := tier.Of(from.Tag) >= tier.Relay
	if isRelay {
		local = nil
	}
	next, isLocal := m.wayForCommand(p, f, local, isRelay)
	tag := uint64(0)
	if next.path != nil && !isLocal {
		tag = m.tagFor(f, next.path, next.role, Askers{demand: true})
	}
	if next.path == nil || !p.Forward(next.path.Face, fw.Forward{Tag: tag, NewNonce: next.role == tier.Relay || p.InRecord(next.path.Face) != nil}) {
		if !p.Awaiting() {
			p.Reject(tier.Refusal(p))
		}
		return
	}
	if next.role == tier.Origin && !isLocal {
		m.stats.OriginInterests++
	}
	f.attempt = attempt{Target: next.path, Role: next.role, isLocal: isLocal, firstAt: now, sentAt: now}
	// The consumer's next command may arrive just before this one expires here.
	p.WakeAfter(p.Interest().Lifetime * 7 / 8)
}

// noteUnansweredCommand is for a command that is about to expire. If its address has sent nothing at all
// since, the next commands try another. A command that is signed anew has another name, so this is all that
// they can learn from this one.
func (m *Machine) noteUnansweredCommand(f *Fetch) {
	if f.Target != nil && f.Role == tier.Origin && !f.isLocal && f.Target.heard <= f.sentAt {
		f.Target.failedAt = m.context.Now()
	}
}

// wayForCommand follows best-route: the first way that has not been tried, or else the one that was tried
// longest ago. The order is fixed, so that the steps of one exchange meet the same producer. Ways that are
// known to have failed come last, and a relay is added once every address is silent.
func (m *Machine) wayForCommand(p *fw.Pending, f *Fetch, local []fw.NextHop, isRelay bool) (best way, isLocal bool) {
	var bestAskedAt time.Duration
	consider := func(path *Path, role tier.Tier, fromFIB bool) {
		if best.path == nil || askedAt(p, path.Face) < bestAskedAt {
			best = way{path, role}
			bestAskedAt = askedAt(p, path.Face)
			isLocal = fromFIB
		}
	}
	for _, hop := range local {
		if p.Eligible(hop.Face) {
			consider(m.Path(hop.Face), tier.Origin, true)
		}
	}
	var failed []*Path
	var first *Path
	allSilent := true
	for _, upstream := range f.Origin.Upstreams {
		if !mayAsk(p, upstream) {
			continue
		}
		u := m.Path(upstream.Face)
		if first == nil {
			first = u
		}
		allSilent = allSilent && u.Silent
		if m.hasFailed(u) {
			failed = append(failed, u)
		} else {
			consider(u, tier.Origin, false)
		}
	}
	mayDetour := first != nil && allSilent && !isRelay
	if mayDetour && m.detourFor(p, f, first) != nil {
		consider(first.detour, tier.Relay, false)
	}
	for _, u := range failed {
		consider(u, tier.Origin, false)
	}
	// Every second retransmission looks for a detour.
	if mayDetour && bestAskedAt >= 0 && f.Role != tier.Relay {
		relay := m.nextRelay(p, f, first)
		if relay != nil {
			return way{relay, tier.Relay}, false
		}
	}
	return best, isLocal
}

// hasFailed reports whether there is more than silence against an address.
func (m *Machine) hasFailed(address *Path) bool {
	isNeighbour := m.View.PeerOn(address.Face) != nil
	return m.failedLately(address) || isNeighbour && !m.Reachable(address)
}

func (m *Machine) failedLately(address *Path) bool {
	return address.failedAt > 0 && m.context.Now()-address.failedAt < failureMemory
}
