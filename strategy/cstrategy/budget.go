package cstrategy

import (
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/internal/support/ring"
	"github.com/icdn-go/icdn/internal/support/window"
	"github.com/icdn-go/icdn/ndn"
)

const (
	leastWindow = 4 << 10
	mostWindow  = 16 << 20
	// Until the window has filled the path, it allows firstPackets or, once the bandwidth is known,
	// what the path holds at that, up to mostFirstWindow.
	firstPackets    = 16
	mostFirstWindow = 512 << 10
	// tick is the resolution of the engine's timers, and so of the pace.
	tick = time.Millisecond
	// maxBurst is how many prefetches may go out in a tick on a lossy link, beyond one for each reply.
	// Their Data comes back together, and must fit a router's short queue.
	maxBurst = 8
	// maxWaiting bounds the lanes that wait for one upstream. One more is tried again at its reader's next read.
	maxWaiting = maxStreams
)

// budget is what may be asked of one upstream. Every Interest for a segment counts against it, but only
// prefetches wait for it, and they take turns.
type budget struct {
	window *window.Window
	link   *sharedLink
	// replySize is what the next reply is expected to weigh.
	replySize int
	// ceiling is the bytes in flight at which prefetch stops on a lossy link, or 0. It is a little over what
	// the path holds, which leaves the room in its queues to consumers' bursts.
	ceiling int
	// burst is how many prefetches may still go out before burstEnds.
	burst     int
	burstEnds time.Duration

	waiting ring.Queue[*lane]
	// waitingSince is when the last lane came that found no other waiting.
	waitingSince time.Duration
	timer        *fw.Timer
}

// charge is one Interest's share of a budget. The zero value is none, and ending that does nothing.
type charge struct {
	budget *budget
	ticket window.Ticket
	// rate is its part of sharedLink.asked.
	rate int
}

func (s *strategy) budgetOf(u *path) *budget {
	if u.budget == nil {
		config := window.Config{Least: leastWindow, First: leastWindow, Most: mostWindow, Burst: 2 * tick}
		u.budget = &budget{window: window.New(config), link: &s.link, replySize: ndn.MaxPacketSize}
		u.budget.timer = s.context.NewTimer(func() { s.serveTurns(u) })
	}
	u.budget.window.Lossless = u.Face.Reliable
	return u.budget
}

// debit charges an Interest that has just been sent to its target, in place of any earlier copy.
func (s *strategy) debit(f *fetch) {
	f.charge.cancel()
	if !f.Key.HasSegment {
		return
	}
	now, b := s.context.Now(), s.budgetOf(s.path(f.Target.Face))
	if !b.busy(now) {
		b.window.Idle()
	}
	f.charge = charge{budget: b, ticket: b.window.Send(now, b.replySize)}
	if b.mayOverflow() {
		f.charge.rate = int(float64(b.replySize) / b.roundTrip().Seconds())
		b.link.add(now, f.charge.rate)
	}
}

// busy reports whether the budget has held prefetch back for a whole round trip. Only then does the rate
// of the replies show what the path carries.
func (b *budget) busy(now time.Duration) bool {
	return b.waiting.Len() > 0 && now-b.waitingSince >= b.window.LeastRTT()
}

// credit ends the charge of an Interest that its target has answered.
func (s *strategy) credit(f *fetch, out *fw.OutRecord, arrival *fw.Arrival) {
	b, u, size := f.charge.budget, s.path(f.Target.Face), len(arrival.Data.Wire)
	if b == nil {
		return
	}
	now := s.context.Now()
	held, stated := tier.Held(arrival.Tag)
	if !stated && arrival.Tag&tier.Waited != 0 {
		held = s.guessHeld(u, now-out.SentAt)
	}
	if b.window.LeastRTT() == 0 {
		b.replySize = size
	}
	b.replySize = max(b.replySize-b.replySize/4, size)
	untimed := out.Resent || out.SentAt != f.charge.ticket.SentAt() || held > now-out.SentAt
	b.window.Delivered(now, f.charge.ticket, window.Reply{Size: size, Marked: arrival.Congested, Untimed: untimed, Held: held})
	b.link.asked -= f.charge.rate
	f.charge = charge{}
	b.followBandwidth(&u.bandwidth)
	if arrival.Congested {
		b.stopGrowth(now)
	} else {
		b.burst = min(b.burst+1, maxBurst)
	}
}

// roundTrip returns the time from a prefetch's turn to its reply, without queues.
func (b *budget) roundTrip() time.Duration { return b.window.LeastRTT() + b.window.Held() + tick }

// mayOverflow reports whether the path is known to lead through routers that drop what they cannot queue.
func (b *budget) mayOverflow() bool { return !b.window.Lossless && b.window.LeastRTT() >= nearRTT }

// bytesAt returns what is in flight on the path at a rate, without a queue.
func (b *budget) bytesAt(rate float64) int {
	return int(min(rate*b.roundTrip().Seconds(), mostWindow))
}

// carried returns the most that the path has lately been seen to deliver in a round trip.
func (b *budget) carried() int { return b.bytesAt(b.window.Rate()) }

// followBandwidth tells the window what the trains have shown, which is known long before it has filled
// the path itself, if it ever does.
func (b *budget) followBandwidth(measured *bandwidth) {
	holds := b.bytesAt(measured.rate)
	first := min(holds, mostFirstWindow)
	if measured.known() {
		b.ceiling = withHeadroom(holds)
	} else {
		first = max(first, firstPackets*b.replySize)
	}
	b.window.SetFirst(first)
}

// stopGrowth follows a congestion mark. For two round trips, only an unmarked reply lets a prefetch out.
func (b *budget) stopGrowth(now time.Duration) {
	b.burst = 0
	b.burstEnds = now + 2*b.window.LeastRTT()
}

// guessHeld is for a neighbour that does not say how long it waited. All beyond its heartbeats' RTT counts.
func (s *strategy) guessHeld(u *path, rtt time.Duration) time.Duration {
	peer := s.view.PeerOn(u.Face)
	if peer == nil {
		return 0
	}
	return max(rtt-peer.RTT(), 0)
}

// unavoidableWait returns how long the downstreams have waited for an upstream's distance. It leaves out
// the time in queues, which their windows must see.
func (s *strategy) unavoidableWait(p *fw.Pending, u *path, arrival *fw.Arrival) time.Duration {
	if u.budget == nil {
		return 0
	}
	wait, _ := tier.Held(arrival.Tag)
	wait += u.budget.window.LeastRTT()
	for _, in := range p.InRecords() {
		arrived := in.Expiry - p.Interest().Lifetime
		wait = min(wait, s.context.Now()-arrived)
	}
	return wait
}

// cancel ends a charge whose fate says nothing of the path.
func (c *charge) cancel() {
	if c.budget != nil {
		c.budget.window.Cancel(c.ticket)
		c.release()
	}
}

// lose ends the charge of an Interest that the path has dropped.
func (c *charge) lose(now time.Duration) {
	if c.budget != nil {
		c.budget.link.noteLoss(now)
		c.budget.window.Lost(c.ticket)
		c.release()
	}
}

// release wakes the lanes that wait, since no reply will.
func (c *charge) release() {
	if c.budget.waiting.Len() > 0 && !c.budget.timer.Running() {
		c.budget.timer.Reset(0)
	}
	c.budget.link.asked -= c.rate
	*c = charge{}
}

// due returns when the next prefetch may go out, or window.Never if a charge has to end first.
func (b *budget) due(now time.Duration) time.Duration {
	if !b.mayOverflow() {
		return b.window.Due()
	}
	inFlight := b.window.InFlight()
	if b.ceiling > 0 && inFlight >= b.ceiling || inFlight > 0 && b.link.full(now) {
		return window.Never
	}
	if now >= b.burstEnds {
		b.burst = maxBurst
		b.burstEnds = now.Truncate(tick) + tick
	}
	if b.burst <= 0 {
		return max(b.window.Due(), b.burstEnds)
	}
	return b.window.Due()
}

// enqueue makes a lane wait for its upstream's budget.
func (s *strategy) enqueue(l *lane) {
	b := s.budgetOf(l.upstream)
	if b.waiting.Len() >= maxWaiting {
		return
	}
	if b.waiting.Len() == 0 {
		b.waitingSince = s.context.Now()
	}
	l.waiting = true
	b.waiting.Push(l)
}

// serveTurns lets the lanes that wait for an upstream fetch one segment each in turn, while its budget allows.
func (s *strategy) serveTurns(u *path) {
	b, now := u.budget, s.context.Now()
	for b != nil && b.waiting.Len() > 0 {
		due := b.due(now)
		if due == window.Never {
			return
		}
		if due > now {
			b.timer.Reset(due - now)
			return
		}
		l := *b.waiting.At(0)
		if s.fetchNext(l) {
			b.burst--
		}
		b.waiting.Pop()
		switch {
		case !s.wantsTurn(l):
			l.waiting = false
		case l.upstream == u:
			b.waiting.Push(l)
		default:
			l.waiting = false
			s.enqueue(l)
			l.upstream.budget.timer.Reset(0)
		}
	}
}
