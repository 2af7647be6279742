package cstrategy

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/reliable"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/partition"
)

// A neighbour that still answers heartbeats is left after maxStrikes timeouts, but not before stuckAfter.
// On a reliable link one timeout takes that long.
const (
	maxStrikes = 3
	stuckAfter = 7 * minTimeout
)

// OnTimer implements fw.Strategy.
func (s *strategy) OnTimer(p *fw.Pending) {
	f := fw.StateOf[fetch](p)
	switch {
	case f.origin == nil || f.sends >= maxSends:
	case s.shouldLeave(p, f):
		s.advance(p, f)
	case f.target.face.Reliable:
		s.checkReliable(p, f)
	default:
		s.checkLossy(p, f)
	}
}

// shouldLeave reports whether the target is a neighbour that has fallen silent, or a silent origin to
// which a detour has been found.
func (s *strategy) shouldLeave(p *fw.Pending, f *fetch) bool {
	target := f.target
	if f.tier != tier.Origin {
		return !s.reachable(target)
	}
	if !target.down {
		return f.origin.Entry.HTTP != "" && f.strikes == 1 && !s.reachable(target)
	}
	lowest, _ := tiersWaiting(p, f)
	return lowest < tier.Relay && s.detourFor(p, target) != nil
}

// wakeLater sets the timer. An Interest that is in trouble, or on a reliable link, looks for news often.
func (s *strategy) wakeLater(p *fw.Pending, f *fetch) {
	now, target := s.context.Now(), f.target
	delay := target.lossWait()
	if target.face.Reliable {
		delay = target.watch.Wait(now, f.firstAt, target.need())
	} else if f.strikes > 0 || target.down || now >= f.deadline {
		delay = reliable.Recheck(now - f.firstAt)
	}
	if now < f.deadline {
		delay = min(delay, f.deadline-now)
	} else if now < target.busyUntil() {
		delay = min(delay, target.busyUntil()-now)
	}
	p.WakeAfter(delay)
}

// checkReliable is the timer of an Interest that went out on a link that mends its own losses.
func (s *strategy) checkReliable(p *fw.Pending, f *fetch) {
	now, target := s.context.Now(), f.target
	verdict := target.watch.Judge(s.view, p.OutRecord(target.face), now, f.firstAt, target.need())
	if f.tier == tier.Origin && target.watch.ProducerSilent(f.origin, now, f.firstAt, target.need()) {
		verdict = reliable.Silent
	}
	switch {
	case verdict == reliable.Silent && (f.strikes == 0 || now >= f.deadline), verdict == reliable.Overdue:
		s.onTimeout(p, f, verdict == reliable.Silent)
	case verdict == reliable.Dropped:
		s.askAgain(p, f)
	default:
		s.wakeLater(p, f)
	}
}

// checkLossy is the timer of an Interest that went out on a link that may drop packets.
func (s *strategy) checkLossy(p *fw.Pending, f *fetch) {
	now, target := s.context.Now(), f.target
	overtaken := target.newestAnswered > f.sentAt
	lost := overtaken && now-f.sentAt >= target.lossWait()<<min(f.strikes, 4)
	if !lost && now < f.deadline || !overtaken && s.mayBeQueued(f) {
		s.wakeLater(p, f)
		return
	}
	quiet := target.heard <= f.sentAt
	if f.repeatAt == 0 && !quiet && (overtaken || f.strikes > 0) {
		f.repeatAt = target.reserveRepeat(now)
	}
	if now < f.repeatAt {
		p.WakeAfter(f.repeatAt - now)
		return
	}
	f.lost = lost
	if !overtaken {
		s.view.Poll(target.face)
		target.noteSilence(now)
	}
	s.onTimeout(p, f, quiet)
}

// mayBeQueued reports whether an Interest that is late, but not overtaken, is better waited for, because
// a second copy could only lengthen the queue that holds the first. That is so while replies to older
// Interests arrive. It is also so for a while if another Interest has just been repeated to find out
// what is wrong, unless there is somewhere else to go.
func (s *strategy) mayBeQueued(f *fetch) bool {
	now, target := s.context.Now(), f.target
	if now < target.busyUntil() {
		return true
	}
	if now >= target.nextTrial || target.trialsLeft > 0 || now-f.sentAt >= maxTimeout {
		return false
	}
	if f.tier != tier.Origin {
		return f.tier == tier.RP
	}
	return !slices.ContainsFunc(f.origin.Upstreams, func(u partition.Upstream) bool {
		return u.Face != target.face && !s.path(u.Face).down
	})
}

// busyUntil returns until when the upstream's latest reply suggests that more are queued behind it.
func (u *path) busyUntil() time.Duration { return u.heard + u.timeout()/2 }

// noteSilence counts an Interest that is repeated on trial. The path's other late ones are then held back,
// for longer each time. If the path has been quick, a sudden silence is more likely a failure than a
// queue, so the first trial takes enough Interests to keep a reader going.
func (u *path) noteSilence(now time.Duration) {
	if now < u.nextTrial {
		u.trialsLeft--
		return
	}
	u.trialsLeft = 0
	if u.silences == 0 && u.reply.Samples > 0 && u.need() == minTimeout {
		u.trialsLeft = rankedBurst - 1
	}
	u.nextTrial = now + min(u.timeout()<<min(u.silences, 4), maxTimeout)
	u.silences++
}

// reserveRepeat returns a time at which to repeat a lost Interest. Those that a full queue dropped together
// would overflow it again, in the same order, if they were repeated together.
func (u *path) reserveRepeat(now time.Duration) time.Duration {
	spacing := tick
	if u.bandwidth.known() {
		spacing = max(u.bandwidth.lastBurstTime()/rankedBurst, tick/maxBurst)
	}
	at := min(max(u.nextRepeat, now), now+minTimeout)
	u.nextRepeat = at + spacing
	return at
}

// onTimeout gives up on the latest copy of an Interest. quiet says that its upstream has sent nothing since.
func (s *strategy) onTimeout(p *fw.Pending, f *fetch, quiet bool) {
	now, target := s.context.Now(), f.target
	f.strikes++
	target.noteFailure()
	if !quiet {
		// Silence is more often a failure than a full queue, so it does not count.
		f.charge.lose(now)
		target.loss.noteLost(now)
	}
	switch {
	case f.tier == tier.Origin:
		if f.keepsWaitingForEgress() && s.reachable(target) {
			s.askAgain(p, f)
			return
		}
		target.down = target.down || quiet && !f.keepsWaitingForEgress()
		s.markSilentAddresses(p, f)
	case f.tier == tier.Copy:
		s.content(f.key.Hash).noteMiss(target, now)
	case f.tier == tier.Relay && target.relayedAt <= f.sentAt:
		s.setDetour(f.origin, target, nil)
	case f.strikes < maxStrikes && !target.face.Reliable || now-f.firstAt < stuckAfter:
		// The poll will show whether the neighbour is gone. If not, it is recovering on its own.
		s.askAgain(p, f)
		return
	}
	s.advance(p, f)
}

// markSilentAddresses marks the origin's addresses that this Interest left earlier, when they were still
// answering others, and that have been silent for a whole timeout since.
func (s *strategy) markSilentAddresses(p *fw.Pending, f *fetch) {
	if f.origin.Entry.HTTP != "" {
		return
	}
	for _, upstream := range f.origin.Upstreams {
		u, out := s.path(upstream.Face), p.OutRecord(upstream.Face)
		left := u != f.target && out != nil && !out.Nacked && !u.face.Reliable
		if left && s.context.Now()-max(u.heard, out.SentAt) >= u.timeout() {
			u.down = true
		}
	}
}

// keepsWaitingForEgress reports whether the target is an egress that has not had its time yet. An egress
// is as slow as its web server, and this node's own cannot be out of reach.
func (f *fetch) keepsWaitingForEgress() bool {
	return f.origin.Entry.HTTP != "" && (f.strikes < maxStrikes || f.origin == f.origin.Own)
}

func (s *strategy) askAgain(p *fw.Pending, f *fetch) {
	if !s.ask(p, f, f.target, f.tier) {
		s.advance(p, f)
	}
}
