package cstrategy

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/partition"
)

const (
	// maxSends bounds what one Interest can cost, even if a loop outside the CDN keeps renewing it.
	maxSends = 16
	// maxStrikes timeouts in a row end the wait for a neighbour that still answers heartbeats.
	maxStrikes = 3
	// recheckInterval is how often an Interest in trouble looks for news of its upstream or of a detour.
	recheckInterval = 20 * time.Millisecond
)

// fetch is the strategy's record of one pending Interest. Its origin is nil if best-route has it.
type fetch struct {
	origin *partition.Origin
	key    dht.Key // without Content, except during advance
	stream *stream // set on a prefetch

	target   *path
	tier     tier.Tier
	firstAt  time.Duration // when the target was first asked
	sentAt   time.Duration
	deadline time.Duration
	strikes  int
	sends    int
	lost     bool
	probed   bool
}

func (s *strategy) start(p *fw.Pending, f *fetch, origin *partition.Origin) {
	f.origin = origin
	s.probeBudget = min(s.probeBudget+s.probeShare, maxProbeBurst)
	s.advance(p, f)
}

// tiersWaiting returns the lowest and highest tier.Tier among the downstreams. A prefetch of this node's
// own counts as a consumer.
func tiersWaiting(p *fw.Pending, f *fetch) (lowest, highest tier.Tier) {
	if f.stream == nil {
		lowest = tier.Copy
	}
	for _, in := range p.InRecords() {
		lowest, highest = min(lowest, tier.Of(in.Tag)), max(highest, tier.Of(in.Tag))
	}
	return lowest, highest
}

// advance asks the best candidate that is left, and refuses the Interest if there is none.
func (s *strategy) advance(p *fw.Pending, f *fetch) {
	f.key = dht.KeyOf(p.Interest().Name)
	lowest, highest := tiersWaiting(p, f)
	if f.sends > 0 && highest < tier.Origin {
		// The directory or the egress may have changed since the last attempt.
		if origin, resolved := p.Route().Source.(*partition.Origin); resolved {
			f.origin = origin
		}
	}
	sent := false
	if highest == tier.Consumer {
		chosen, ok := s.pickInPartition(p, f)
		sent = ok && s.ask(p, f, chosen.path, chosen.tier)
	}
	if !sent {
		sent = s.askOrigin(p, f, lowest < tier.Relay, highest >= tier.Relay)
	}
	if f.key.Content = nil; sent {
		return
	}
	p.Reject(tier.Refusal(p))
}

// askOrigin asks an origin or, if all are silent, a neighbour that can reach one. A node that is
// itself a detour always asks the origin, so no two nodes can wait for each other.
func (s *strategy) askOrigin(p *fw.Pending, f *fetch, mayDetour, isDetour bool) bool {
	origin := s.pickOrigin(p, f)
	switch {
	case origin == nil:
		return false
	case !origin.down:
	case mayDetour && s.detourFor(p, origin) != nil:
		if isDetour {
			s.send(p, f, origin, tier.Origin, true)
		} else {
			s.probeOrigin(p, f, origin, probeInterval)
		}
		return s.ask(p, f, origin.detour, tier.Relay)
	case mayDetour:
		s.scout(p, f, origin)
	default:
		// The asker may be cut off from the RP as well as from the origin.
		if rp := s.view.RPs(s.view.Point(f.key))[0]; rp.Face != nil && p.InRecord(rp.Face) == nil && p.OutRecord(rp.Face) == nil {
			s.send(p, f, s.path(rp.Face), tier.Copy, true)
		}
	}
	return s.ask(p, f, origin, tier.Origin)
}

// detourFor returns the origin's known detour, unless that has failed this Interest.
func (s *strategy) detourFor(p *fw.Pending, origin *path) *path {
	if origin.detour == nil || !s.reachable(origin.detour) {
		return nil
	}
	if out := p.OutRecord(origin.detour.face); out != nil && out.Nacked && tier.Of(out.Tag) == tier.Relay {
		return nil
	}
	return origin.detour
}

// ask makes an upstream the one that the Interest waits for. Only the first copy keeps its nonce,
// which lets forwarders outside the CDN see a loop; later ones would be taken for one where they meet it.
func (s *strategy) ask(p *fw.Pending, f *fetch, to *path, role tier.Tier) bool {
	now := s.context.Now()
	if f.sends >= maxSends {
		return true
	}
	if !s.send(p, f, to, role, f.sends > 0 || p.InRecord(to.face) != nil) {
		return false
	}
	if f.sends > 0 {
		s.stats.Retries++
	}
	if to != f.target || role != f.tier {
		f.target, f.tier, f.firstAt, f.strikes, f.lost = to, role, now, 0, false
	}
	f.sends++
	f.sentAt, f.deadline = now, now+min(to.timeout()<<min(f.strikes, 4), maxTimeout)
	if f.strikes > 0 || to.down {
		p.WakeAfter(recheckInterval)
	} else {
		p.WakeAfter(to.lossWait())
	}
	return true
}

func (s *strategy) send(p *fw.Pending, f *fetch, to *path, role tier.Tier, newNonce bool) bool {
	tag := uint64(role)
	if !slices.ContainsFunc(p.InRecords(), func(in fw.InRecord) bool { return in.Tag&tier.NoPrefetch == 0 }) {
		tag |= tier.NoPrefetch
	}
	if role == tier.Origin && !slices.ContainsFunc(f.origin.Upstreams, func(u partition.Upstream) bool { return u.Face == to.face && u.IsNode }) {
		tag = 0
	}
	sent := p.Forward(to.face, fw.Forward{Tag: tag, NewNonce: newNonce})
	if sent && role == tier.Origin {
		s.stats.OriginInterests++
	}
	return sent
}

// OnTimer implements fw.Strategy.
func (s *strategy) OnTimer(p *fw.Pending) {
	f, now := fw.StateOf[fetch](p), s.context.Now()
	if f.origin == nil || f.sends >= maxSends {
		return
	}
	target := f.target
	lowest, _ := tiersWaiting(p, f)
	overtaken := f.strikes == 0 && target.newestAnswered > f.sentAt && now-f.sentAt >= target.lossWait()
	switch {
	case (f.tier != tier.Origin || f.origin.Entry.HTTP != "" && f.strikes == 1 && !target.down) && !s.reachable(target),
		f.tier == tier.Origin && target.down && lowest < tier.Relay && s.detourFor(p, target) != nil:
		s.advance(p, f)
	case now >= f.deadline || overtaken:
		f.lost = overtaken
		s.onTimeout(p, f)
	case f.strikes > 0 || target.down:
		p.WakeAfter(min(recheckInterval+(now-f.firstAt)/8, f.deadline-now))
	default:
		p.WakeAfter(min(target.lossWait(), f.deadline-now))
	}
}

func (s *strategy) onTimeout(p *fw.Pending, f *fetch) {
	target, quiet := f.target, f.target.heard <= f.sentAt
	f.strikes++
	target.noteFailure()
	if f.stream != nil {
		f.stream.backOff(s.context.Now())
	}
	if !f.lost {
		s.view.Poll(target.face)
	}
	switch {
	case f.tier == tier.Origin:
		// An egress is as slow as its web server, and this node's own cannot be out of reach.
		patient := f.origin.Entry.HTTP != "" && (f.strikes < maxStrikes || f.origin == f.origin.Own)
		if target.down = target.down || quiet && !patient; patient && s.reachable(target) {
			s.ask(p, f, target, tier.Origin)
			return
		}
	case f.tier == tier.Copy:
		s.content(f.key.Hash).noteMiss(target, s.context.Now())
	case f.tier == tier.Relay && quiet:
		s.setDetour(f.origin, target, nil)
	case f.strikes < maxStrikes:
		// The poll will show whether the neighbour is gone. If not, it is recovering on its own.
		s.ask(p, f, target, f.tier)
		return
	}
	s.advance(p, f)
}

// setDetour replaces an origin's detour, where that is old.
func (s *strategy) setDetour(origin *partition.Origin, old, detour *path) {
	for _, upstream := range origin.Upstreams {
		if u := s.path(upstream.Face); u.detour == old {
			u.detour = detour
		}
	}
}

// learn updates the path's figures from a reply, and reports whether the upstream is near.
func (s *strategy) learn(p *fw.Pending, f *fetch, out *fw.OutRecord, arrival *fw.Arrival) (near bool) {
	now, u := s.context.Now(), s.path(out.Face)
	isOrigin := out.Tag == 0 || tier.Of(out.Tag) == tier.Origin
	waited := isOrigin || arrival.Tag&tier.Waited != 0
	u.noteResolved(out.SentAt, now)
	switch {
	case !out.Resent:
		if waited {
			u.reply.Add(now - out.SentAt)
		}
		if isOrigin || !waited {
			u.noteRTT(out.SentAt, now)
		}
	case waited && u == f.target && !f.lost:
		// Which copy was answered is unknown. Assuming the first lets the timeout grow to fit a slow origin.
		u.reply.Add(min(now-f.firstAt, maxTimeout))
	}
	if isOrigin {
		u.detour = nil
	} else if tier.Of(out.Tag) == tier.Relay && !p.Satisfied() && arrival.Tag&tier.Waited != 0 {
		s.setDetour(f.origin, nil, u)
	}
	return !out.Resent && u.near(waited, out.SentAt, now)
}
