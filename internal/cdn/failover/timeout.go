package failover

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/reliable"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/partition"
)

const (
	// A neighbour that still answers heartbeats is given maxTimeouts, and at least stuckAfter. On a reliable
	// link one timeout takes that long.
	maxTimeouts = 3
	stuckAfter  = 7 * MinTimeout
	// firstTrial is how many Interests are repeated when a path that has been quick falls silent.
	firstTrial = 16
	// Lost Interests are repeated at least minSpacing apart, and usualSpacing if the bandwidth is not known.
	usualSpacing = time.Millisecond
	minSpacing   = usualSpacing / 8
)

// OnTimer is the trigger of fw.Strategy.
func (m *Machine) OnTimer(p *fw.Pending) {
	f := m.planner.Fetch(p)
	switch {
	case f.Origin == nil:
		m.fallback.OnTimer(p)
	case f.isCommand:
		m.noteUnansweredCommand(f)
	case m.Askers(p, f).count == 0 && !m.planner.StillWants(p):
		m.withdraw(p, f)
	case f.Target == nil:
		m.advance(p, f)
	case f.isLocal:
		m.checkLocal(p, f)
	case m.shouldLeave(p, f):
		m.leave(p, f)
	case f.resting && !f.owesRenewal && f.Target.Face.LossAt > p.OutRecord(f.Target.Face).SentAt:
		m.replaceDropped(p, f)
	case f.resting:
		m.renewOrWait(p, f)
	case f.Target.Face.Reliable:
		m.checkReliable(p, f)
	default:
		m.checkLossy(p, f)
	}
}

// shouldLeave reports whether the target is a neighbour that has fallen silent, or a silent origin to
// which a detour has been found.
func (m *Machine) shouldLeave(p *fw.Pending, f *Fetch) bool {
	switch {
	case f.resting && f.copiesLeft == 0 && f.usedSpare:
		return false
	case f.Role != tier.Origin:
		return !m.Reachable(f.Target)
	case !f.Target.Silent:
		return isWebSite(f.Origin) && f.timeouts == 1 && !m.Reachable(f.Target)
	}
	detour := m.detourFor(p, f, f.Target)
	if detour == nil || m.Askers(p, f).Lowest >= tier.Relay {
		return false
	}
	// The address's own reply may be a little behind the one that came through the detour.
	hasFailed := f.Target.failedAt > f.firstAt && m.context.Now() >= f.Target.failedAt+min(f.Target.RTT.Mean, MinTimeout)
	// A segment is worth a spare copy, because a whole download waits for it.
	return f.copiesLeft > 0 || hasFailed && f.Key.HasSegment
}

// leave moves on from a path that is known to have failed. That is worth a copy beyond the allowance.
func (m *Machine) leave(p *fw.Pending, f *Fetch) {
	if f.Role == tier.Copy {
		m.planner.Missed(p, f, f.Target)
	}
	if f.copiesLeft == 0 && !f.usedSpare {
		f.copiesLeft = 1
		f.usedSpare = true
	}
	m.advance(p, f)
}

// wakeLater sets the timer. An Interest that is in trouble, or on a reliable link, looks for news often.
func (m *Machine) wakeLater(p *fw.Pending, f *Fetch) {
	now, target := m.context.Now(), f.Target
	delay := target.lossWait()
	switch {
	case f.resting:
		delay = reliable.Recheck(now - f.firstAt)
	case target.Face.Reliable:
		delay = target.watch.Wait(now, f.firstAt, target.need())
	case f.timeouts > 0 || target.Silent || now >= f.deadline:
		delay = reliable.Recheck(now - f.firstAt)
	}
	if !f.resting {
		delay = min(delay, target.timeout())
	}
	if now < f.deadline {
		delay = min(delay, f.deadline-now)
	} else if now < target.busyUntil() && !f.resting {
		delay = min(delay, target.busyUntil()-now)
	}
	if f.owesRenewal && f.Role != tier.Copy {
		delay = min(delay, m.renewalTime(p, f)-now)
	}
	p.WakeAfter(delay)
}

// checkReliable is the timer of an Interest that went out on a link that mends its own losses.
func (m *Machine) checkReliable(p *fw.Pending, f *Fetch) {
	now, target := m.context.Now(), f.Target
	verdict := target.watch.Judge(m.View, p.OutRecord(target.Face), now, f.firstAt, target.need())
	// A node goes on answering heartbeats when the producer behind it hangs, or when it loses its way to the
	// origin. An RP then finds another way by itself, but a relay or one of several addresses does not.
	hasAlternative := f.Role == tier.Relay || f.Role == tier.Origin && !isWebSite(f.Origin) && len(f.Origin.Upstreams) > 1
	if hasAlternative && now >= target.watch.UnansweredAt(f.firstAt, target.need()) {
		verdict = reliable.Silent
	}
	switch {
	case verdict == reliable.Silent && (f.timeouts == 0 || now >= f.deadline):
		m.onTimeout(p, f, true)
	case verdict == reliable.Overdue || now >= reliable.OverdueAt(f.sentAt, target.need()):
		// The verdict counts from the latest copy, which may be a renewal.
		m.onTimeout(p, f, verdict == reliable.Silent)
	case verdict == reliable.Dropped:
		m.replaceDropped(p, f)
	default:
		m.renewOrWait(p, f)
	}
}

// replaceDropped sends again what a reliable link has given up on. That is not counted as a further copy.
func (m *Machine) replaceDropped(p *fw.Pending, f *Fetch) {
	before := f.allowance
	if !m.sendToTarget(p, f, f.Target, f.Role) {
		m.advance(p, f)
		return
	}
	f.allowance = before
	m.wakeLater(p, f)
}

// checkLossy is the timer of an Interest that went out on a link that may drop packets.
func (m *Machine) checkLossy(p *fw.Pending, f *Fetch) {
	now, target := m.context.Now(), f.Target
	overtaken := target.newestAnswered > f.sentAt
	lost := overtaken && now-f.sentAt >= target.lossWait()<<min(f.timeouts, 4)
	if !lost && now < f.deadline || !overtaken && m.mayBeQueued(f) {
		m.renewOrWait(p, f)
		return
	}
	quiet := target.heard <= f.sentAt
	if f.repeatAt == 0 && !quiet && (overtaken || f.timeouts > 0) {
		f.repeatAt = target.reserveRepeat(now)
	}
	if now < f.repeatAt {
		p.WakeAfter(f.repeatAt - now)
		return
	}
	f.overtaken = lost
	if !overtaken {
		m.View.Poll(target.Face)
	}
	if !overtaken && f.takesPartInTrials() {
		target.noteTrial(now)
	}
	m.onTimeout(p, f, quiet)
}

// mayBeQueued reports whether an Interest that is late, but not overtaken, is better waited for, because
// a second copy could only lengthen the queue that holds the first. That is so while replies to older
// Interests arrive. It is also so for a while if another Interest has just been repeated to find out
// what is wrong, unless there is somewhere else to go.
func (m *Machine) mayBeQueued(f *Fetch) bool {
	now, target := m.context.Now(), f.Target
	if now < target.busyUntil() {
		return true
	}
	if !f.takesPartInTrials() || now >= target.nextTrial || target.trialsLeft > 0 || now-f.sentAt >= MaxTimeout {
		return false
	}
	if f.Role != tier.Origin {
		return f.Role == tier.RP
	}
	return !slices.ContainsFunc(f.Origin.Upstreams, func(u partition.Upstream) bool {
		return u.Face != target.Face && !m.Path(u.Face).Silent
	})
}

// takesPartInTrials leaves out Interests that will not be repeated, and those for other names than
// segments. They build no queues, and their silence must not hold back a download's recovery.
func (f *Fetch) takesPartInTrials() bool { return f.Key.HasSegment && f.copiesLeft > 0 }

// noteTrial counts an Interest that is repeated to find out what is wrong. The path's other late ones are
// then held back, for longer each time. If the path has been quick, a sudden silence is more likely a
// failure than a queue, so the first trial takes enough Interests to keep a reader going.
func (u *Path) noteTrial(now time.Duration) {
	if now < u.nextTrial {
		u.trialsLeft--
		return
	}
	u.trialsLeft = 0
	if u.silences == 0 && u.reply.Samples > 0 && u.need() <= MinTimeout {
		u.trialsLeft = firstTrial - 1
	}
	u.nextTrial = now + min(u.timeout()<<min(u.silences, 4), MaxTimeout)
	u.silences++
}

// reserveRepeat returns a time at which to repeat a lost Interest. Those that a full queue dropped together
// would overflow it again, in the same order, if they were repeated together.
func (u *Path) reserveRepeat(now time.Duration) time.Duration {
	spacing := usualSpacing
	if u.PacketTime > 0 {
		spacing = max(u.PacketTime, minSpacing)
	}
	at := min(max(u.nextRepeat, now), now+MinTimeout)
	u.nextRepeat = at + spacing
	return at
}

// onTimeout gives up on the latest copy of an Interest. quiet says that its upstream has sent nothing since.
func (m *Machine) onTimeout(p *fw.Pending, f *Fetch, quiet bool) {
	target := f.Target
	f.timeouts++
	target.noteFailure()
	if !quiet {
		m.planner.Unanswered(p, f, Lost)
	}
	switch f.Role {
	case tier.Origin:
		f.originTimeouts++
		target.Silent = target.Silent || quiet && !f.keepsWaitingForEgress()
		m.markSilentAddresses(p, f)
	case tier.Copy:
		m.planner.Missed(p, f, target)
	case tier.Relay:
		if target.relayedAt <= max(f.sentAt, m.context.Now()-target.timeout()) {
			m.dropDetour(f.Origin, target)
		}
	}
	if m.isTooLate(p, f) && f.Role != tier.Copy {
		m.rest(p, f)
		return
	}
	m.retry(p, f)
}

// isTooLate reports whether the downstreams will have given up before another copy could be answered.
func (m *Machine) isTooLate(p *fw.Pending, f *Fetch) bool {
	askers := m.Askers(p, f)
	return askers.count > 0 && !f.owesRenewal && askers.until-m.context.Now() < min(f.Target.lossWait(), MinTimeout)
}

// retry asks the target again or moves on, after a timeout or for a downstream that has asked again.
func (m *Machine) retry(p *fw.Pending, f *Fetch) {
	switch {
	case !m.Reachable(f.Target):
		m.advance(p, f)
	case f.Role == tier.RP:
		m.retryRP(p, f)
	case f.Role == tier.Origin && f.keepsWaitingForEgress() && f.copiesLeft > 0:
		m.askAgain(p, f)
	default:
		m.advance(p, f)
	}
}

// retryRP is for an RP that lives. It is recovering on its own, or its producer has nothing to say.
// In case neither is so, the edge asks the origin in the end. The nodes between edge and RP leave that
// to the edge, or each would add a copy.
func (m *Machine) retryRP(p *fw.Pending, f *Fetch) {
	hasTries := f.timeouts < maxTimeouts && !f.Target.Face.Reliable
	lowest := m.Askers(p, f).Lowest
	isEdge := lowest == tier.Consumer
	switch {
	case lowest >= tier.Relay:
		m.rest(p, f) // Only a relay's user is left, whose Interest has gone to the origin.
	case hasTries || m.context.Now()-f.firstAt < stuckAfter:
		m.askAgain(p, f)
	case isEdge:
		f.keepToLastCopy()
		m.advance(p, f)
	case f.owesRenewal:
		m.askAgain(p, f)
	default:
		m.rest(p, f)
	}
}

// keepToLastCopy cuts an edge's allowance, since its RP has used the rest.
func (f *Fetch) keepToLastCopy() {
	switch {
	case isWebSite(f.Origin):
	case f.owesRenewal:
		f.copiesLeft = min(f.copiesLeft, renewalCopies)
	default:
		f.copiesLeft = max(1-f.copiesSent, 0)
	}
}

// markSilentAddresses marks the origin's addresses that this Interest left earlier, when they were still
// answering others, and that have been silent for a whole timeout since.
func (m *Machine) markSilentAddresses(p *fw.Pending, f *Fetch) {
	if isWebSite(f.Origin) {
		return
	}
	for _, upstream := range f.Origin.Upstreams {
		u, out := m.Path(upstream.Face), p.OutRecord(upstream.Face)
		left := u != f.Target && out != nil && !out.Nacked && !u.Face.Reliable
		if left && m.context.Now()-max(u.heard, out.SentAt) >= u.timeout() {
			u.Silent = true
		}
	}
}

// keepsWaitingForEgress reports whether the target is an egress that has not had its time yet. An egress
// is as slow as its web server, and this node's own cannot be out of reach.
func (f *Fetch) keepsWaitingForEgress() bool {
	return isWebSite(f.Origin) && (f.timeouts < maxTimeouts || f.Origin == f.Origin.Own)
}
