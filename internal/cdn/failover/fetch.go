package failover

import (
	"math"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/partition"
)

// Fetch is the record of one pending Interest. A planner may read it.
type Fetch struct {
	// Origin is nil if the fallback strategy has the Interest.
	Origin *partition.Origin
	// Key has its Content only during Planner.Plan.
	Key dht.Key
	// Sends counts the copies that have gone to targets, which leaves out probes.
	Sends int
	attempt
	allowance
	renewal

	// rp is the latest neighbour that was asked as an RP.
	rp *Path
	// firstAddress is the address that was waited for first, and originTimeouts counts those of any.
	firstAddress   *Path
	originTimeouts int
	// searchAgainAt is when it may next take part in the search for a detour.
	searchAgainAt time.Duration
	// ownUntil is when the Interest expires if the strategy has expressed it, and otherwise 0.
	ownUntil time.Duration
	// nonce is the latest downstream's nonce that was passed on.
	nonce uint32

	isCommand     bool
	hasLocalRoute bool
	onlyRelays    bool // nobody but relays' users has asked, and they do the repeating
	AskedOrigin   bool
	probed        bool
	speculation
}

const never time.Duration = math.MaxInt64

// attempt is the wait for one upstream in one role.
type attempt struct {
	Target *Path
	Role   tier.Tier
	// isLocal is true if the target is from the node's own FIB. Its role is then tier.Origin.
	isLocal bool

	firstAt  time.Duration // when the target was first asked
	sentAt   time.Duration
	deadline time.Duration
	// repeatAt is the time reserved for the next copy, or 0.
	repeatAt time.Duration
	timeouts int
	// overtaken is true if the latest timeout came early, because later Interests had been answered.
	overtaken bool
	// resting is true while no timeout runs: only news, or an Interest from downstream, leads to another copy.
	resting bool
}

// A consumer's Interest reaches an origin at most firstCopies times. If an RP asks for it, the last of those
// is left to the edge, for when it has waited too long. Each retransmission adds renewalCopies.
const (
	firstCopies   = 5
	renewalCopies = 2
	// An egress asks its web server once, however often it is asked itself.
	egressCopies = 16
)

// allowance bounds what an Interest costs its origin. A copy counts whether it goes there or to a relay.
type allowance struct {
	copiesLeft, copiesSent int
	// usedSpare is true once a copy has been granted beyond those, because a better way was found.
	usedSpare bool
}

// firstAllowance leaves room to try each address, and then a relay.
func firstAllowance(origin *partition.Origin, asked tier.Tier) allowance {
	switch {
	case asked == tier.Relay:
		return allowance{copiesLeft: 1, usedSpare: true}
	case isWebSite(origin):
		return allowance{copiesLeft: egressCopies}
	}
	copies := max(firstCopies, len(origin.Upstreams)+3)
	if asked == tier.RP {
		copies--
	}
	return allowance{copiesLeft: copies}
}

func (a *allowance) spend() {
	a.copiesLeft = max(a.copiesLeft-1, 0)
	a.copiesSent++
}

func isWebSite(origin *partition.Origin) bool { return origin.Entry.HTTP != "" }

// Askers describes those who still wait for an Interest. The node's own prefetch counts as a consumer.
type Askers struct {
	Lowest, Highest tier.Tier
	// count leaves out the node's own prefetch.
	count int
	// until is when the last of them gives up. untilForRP leaves out those for whom this node is a relay.
	until, untilForRP time.Duration
	// demand is true if any of them is more than a prefetch.
	demand bool
	// expectLasting is true if a prefetch among them has tier.ExpectLasting.
	expectLasting bool
	// readAhead is true if any of them lets the next node prefetch.
	readAhead bool
}

// Askers returns who waits for an Interest.
func (m *Machine) Askers(p *fw.Pending, f *Fetch) Askers {
	askers := Askers{Lowest: tier.Copy}
	if f.ownUntil > 0 {
		askers.Lowest = tier.Consumer
		askers.expectLasting = f.expectLasting
	}
	records := p.InRecords()
	for i := range records {
		in := &records[i]
		if in.Expiry < m.context.Now() || in.Face.Removed() {
			continue
		}
		askers.count++
		askers.until = max(askers.until, in.Expiry)
		if tier.Of(in.Tag) <= tier.RP {
			askers.untilForRP = max(askers.untilForRP, in.Expiry)
		}
		askers.Lowest = min(askers.Lowest, tier.Of(in.Tag))
		askers.Highest = max(askers.Highest, tier.Of(in.Tag))
		askers.demand = askers.demand || in.Tag&tier.Speculative == 0
		askers.expectLasting = askers.expectLasting || in.Tag&tier.ExpectLasting != 0
		askers.readAhead = askers.readAhead || in.Tag&tier.NoPrefetch == 0
	}
	if askers.untilForRP == 0 && f.ownUntil > 0 {
		askers.until = max(askers.until, f.ownUntil)
		askers.untilForRP = f.ownUntil
	}
	return askers
}

// roleOf returns what an upstream was asked to be. An origin that is not a node is sent no tag.
func roleOf(out *fw.OutRecord) tier.Tier {
	if out.Tag == 0 {
		return tier.Origin
	}
	return tier.Of(out.Tag)
}

// askedAt returns when an upstream was last asked, or -1.
func askedAt(p *fw.Pending, face *fw.Face) time.Duration {
	out := p.OutRecord(face)
	if out == nil {
		return -1
	}
	return out.SentAt
}

// refusedAs reports whether an upstream has refused the Interest in a role, since a downstream last asked.
func (f *Fetch) refusedAs(role tier.Tier, out *fw.OutRecord) bool {
	return out != nil && out.Nacked && roleOf(out) == role && out.SentAt >= f.renewedAt
}
