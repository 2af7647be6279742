package failover

import (
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
)

// A renewal is an Interest for a name that is already pending: a consumer's retransmission, or another
// consumer's request. It has to reach the producer, which may have an answer by now, and whose own record
// would otherwise expire first. It waits until the latest copy has had time to be answered, so that a crowd
// costs one copy.
type renewal struct {
	owesRenewal bool
	// joinedPrefetch is true if the renewal is only the first reader of a prefetch.
	joinedPrefetch bool
	// renewedAt is when the latest renewal came, and renewBy is the latest time for passing on the one owed.
	renewedAt, renewBy time.Duration
}

func (r *renewal) noteRenewal(now, patience time.Duration) {
	if !r.owesRenewal || now+patience < r.renewBy {
		r.renewBy = now + patience
	}
	r.owesRenewal = true
	r.renewedAt = now
}

// onLaterInterest handles any Interest but the first for a name, other than one to be relayed.
func (m *Machine) onLaterInterest(p *fw.Pending, f *Fetch, from *fw.InRecord) {
	if !m.isRepeat(p, f, from) {
		f.joinedPrefetch = f.latestIsSpeculative && !f.owesRenewal
		f.noteRenewal(m.context.Now(), p.Interest().Lifetime/2)
		full := firstAllowance(f.Origin, tier.Consumer).copiesLeft
		f.copiesLeft = min(f.copiesLeft+renewalCopies, full)
		f.usedSpare = false
		f.onlyRelays = false
	}
	switch {
	case f.Target == nil:
		// The plan is not ready, and has set the timer.
	case tier.Of(from.Tag) == tier.RP && m.mayWaitFor(f, from.Face):
		m.advance(p, f)
	case f.joinedPrefetch && !f.resting && f.renewBy > m.context.Now()+f.Target.timeout():
		// This is how most segments are read. The timer that is running will look in time.
	case f.owesRenewal:
		m.OnTimer(p)
	}
}

// isRepeat reports whether a neighbour is only making sure that its Interest has arrived. If the repeat
// outlasts the copy that went upstream, the Interest that it stands for was lost on its way here.
func (m *Machine) isRepeat(p *fw.Pending, f *Fetch, from *fw.InRecord) bool {
	if from.Tag&tier.Repeat == 0 || f.Target == nil || f.onlyRelays {
		return false
	}
	return from.Expiry <= p.OutRecord(f.Target.Face).Expiry+MinTimeout
}

// mayWaitFor reports whether the target might in turn be waiting for a neighbour that takes this node for
// its RP. That can happen while nodes disagree about who is alive.
func (m *Machine) mayWaitFor(f *Fetch, asker *fw.Face) bool {
	if m.PlansForNeighbours {
		return f.Role == tier.RP && f.Target.Face == asker
	}
	return f.Role == tier.RP || f.Role == tier.Copy
}

// renewalTime returns when the renewal that is owed is to be passed on.
func (m *Machine) renewalTime(p *fw.Pending, f *Fetch) time.Duration {
	target, out := f.Target, p.OutRecord(f.Target.Face)
	latest := min(f.renewBy, out.Expiry-min(target.timeout(), (out.Expiry-out.SentAt)/2))
	at := out.SentAt + min(max(MinTimeout, target.watch.Stall()), target.timeout())
	switch {
	case f.resting:
		return min(out.SentAt+MinTimeout, latest)
	case target.Face.Reliable && isWebSite(f.Origin):
		// An egress answers in the end, and asking for Data while it is queued would fetch it twice.
		return latest
	case f.Key.HasSegment && target.mayHaveLongQueue() && out.Expiry-out.SentAt > MaxTimeout+MinTimeout:
		// The next timeout will pass it on. A copy for each retransmission would only lengthen the queue.
		return out.Expiry - MinTimeout
	case target.Face.Reliable:
		at = max(at, out.SentAt+target.watch.Stall())
	}
	// While other replies arrive, this one may be queued behind them. That is so if they are for older
	// Interests, and likely for a segment that is known to exist.
	overtaken := target.newestAnswered > out.SentAt
	if f.joinedPrefetch || !overtaken {
		at = max(at, target.busyUntil())
	}
	return min(at, latest)
}

func (m *Machine) renewalIsDue(p *fw.Pending, f *Fetch) bool {
	// A neighbour that is asked for a copy soon answers or times out.
	if !f.owesRenewal || f.Target == nil || f.Role == tier.Copy {
		return false
	}
	return m.context.Now() >= m.renewalTime(p, f)
}

// renewOrWait is for an Interest that has not timed out. A renewal leaves the timeout running, or a
// consumer that asks often would keep the node from noticing a failure.
func (m *Machine) renewOrWait(p *fw.Pending, f *Fetch) {
	switch {
	case !m.renewalIsDue(p, f):
		m.seekDetour(p, f, 0)
		m.wakeLater(p, f)
	case f.resting:
		m.retry(p, f)
	case m.sendToTarget(p, f, f.Target, f.Role):
		m.wakeLater(p, f)
	default:
		f.owesRenewal = false // Its hop limit does not let it go on.
		m.wakeLater(p, f)
	}
}

// mayHaveLongQueue reports whether a link that may drop packets is not known to be quick.
func (u *Path) mayHaveLongQueue() bool {
	return !u.Face.Reliable && u.firstTry.Timeout(FirstTimeout, 0) >= FirstTimeout
}
