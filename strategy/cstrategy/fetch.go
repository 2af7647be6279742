package cstrategy

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/reliable"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/partition"
)

// maxSends bounds what one Interest can cost, even if a loop outside the CDN keeps renewing it.
const maxSends = 16

// fetch is the strategy's record of one pending Interest. Its origin is nil if best-route has it.
type fetch struct {
	origin *partition.Origin
	key    dht.Key // without Content, except during advance
	stream *stream // set on a prefetch

	attempt
	// rp is the latest neighbour that was asked as an RP.
	rp     *path
	charge charge
	sends  int
	probed bool
}

// attempt is the wait for one upstream in one role.
type attempt struct {
	target   *path
	tier     tier.Tier
	firstAt  time.Duration // when the target was first asked
	sentAt   time.Duration
	deadline time.Duration
	// repeatAt is the time reserved for the next copy, or 0.
	repeatAt time.Duration
	strikes  int
	// lost is true if the latest timeout was of an Interest that later ones had overtaken.
	lost bool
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
	out := p.OutRecord(to.face)
	onItsWay := out != nil && roleOf(out) == role && reliable.Awaited(out, now, to.need())
	if !onItsWay {
		if !s.send(p, f, to, role, f.sends > 0 || p.InRecord(to.face) != nil) {
			return false
		}
		if f.sends > 0 {
			s.stats.Retries++
		}
		f.sends++
	}
	changed := to != f.target || role != f.tier
	if changed {
		f.attempt = attempt{target: to, tier: role, firstAt: now}
	}
	if role == tier.RP {
		f.rp = to
	}
	if changed || !onItsWay {
		s.debit(f)
	}
	f.sentAt = now
	f.repeatAt = 0
	f.deadline = now + min(to.timeout()<<min(f.strikes, 4), maxTimeout)
	s.wakeLater(p, f)
	return true
}

// roleOf returns what an upstream was asked to be. An origin that is not a node is sent no tag.
func roleOf(out *fw.OutRecord) tier.Tier {
	if out.Tag == 0 {
		return tier.Origin
	}
	return tier.Of(out.Tag)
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

// setDetour replaces an origin's detour, where that is old.
func (s *strategy) setDetour(origin *partition.Origin, old, detour *path) {
	for _, upstream := range origin.Upstreams {
		if u := s.path(upstream.Face); u.detour == old {
			u.detour = detour
		}
	}
}

// learn updates the path's figures from a reply, and reports whether the upstream is near.
func (s *strategy) learn(p *fw.Pending, f *fetch, u *path, out *fw.OutRecord, arrival *fw.Arrival) (near bool) {
	now := s.context.Now()
	isOrigin := roleOf(out) == tier.Origin
	waited := isOrigin || arrival.Tag&tier.Waited != 0
	u.noteResolved(out, now)
	switch {
	case !out.Resent:
		if waited {
			u.reply.Add(now - out.SentAt)
		}
		if isOrigin || !waited {
			u.noteRTT(out.SentAt, now)
		}
		// A web server's pace says nothing of the link.
		if !waited || f.origin.Entry.HTTP == "" {
			s.measureBandwidth(u, out.SentAt, len(arrival.Data.Wire))
		}
	case waited && u == f.target && !f.lost:
		// Which copy was answered is unknown. Assuming the first lets the timeout grow to fit a slow origin.
		u.reply.Add(min(now-f.firstAt, maxTimeout))
	}
	if u == f.target {
		s.credit(f, out, arrival)
	}
	if isOrigin {
		u.detour = nil
	} else if tier.Of(out.Tag) == tier.Relay && waited {
		s.noteRelayed(p, f, u)
	}
	return !out.Resent && u.near(waited, out.SentAt, now)
}

// noteRelayed takes a reply that a neighbour fetched when asked as a relay. The first such neighbour
// becomes the detour, even if another has answered from its cache before.
func (s *strategy) noteRelayed(p *fw.Pending, f *fetch, relay *path) {
	if relay == f.rp {
		return // it may be answering as the RP, by a detour of its own
	}
	relay.relayedAt = s.context.Now()
	if !p.Satisfied() || f.target != nil && f.target.down {
		s.setDetour(f.origin, nil, relay)
	}
}
