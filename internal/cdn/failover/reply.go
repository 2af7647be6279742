package failover

import (
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// Reply is what the machine has made of Data.
type Reply struct {
	// From and Out are nil unless the machine asked the sender.
	From   *Path
	Out    *fw.OutRecord
	Source partition.Source
	// Waited is true if the reply needed the origin, so that its delay is not that of one link.
	Waited bool
	// MayReadAhead is true if the reply is one from which a reader's next requests can be guessed.
	MayReadAhead bool
}

// OnData is the trigger of fw.Strategy. It returns false if the strategy has nothing more to do: the name
// has no origin, or the Data is no answer.
func (m *Machine) OnData(p *fw.Pending, arrival *fw.Arrival) (Reply, bool) {
	f, out := m.planner.Fetch(p), p.OutRecord(arrival.From)
	if p.Interest().MustBeFresh && tier.IsStale(arrival.Tag) {
		// It is the reply to another Interest for the name, which did not ask for fresh Data.
		arrival.Ignore = true
		return Reply{}, false
	}
	askers := m.Askers(p, f)
	provisional := isProvisional(arrival.Data, f.expectLasting || askers.expectLasting)
	if provisional && !p.Satisfied() && (f.speculativeCopies > 0 || !askers.demand) {
		arrival.NoCache = true
	}
	reply := Reply{Source: partition.FromOrigin}
	switch {
	case f.Origin == nil && m.View.Origin(arrival.Data.Name) == nil:
		m.fallback.OnData(p, arrival)
		return reply, false
	case f.Origin != nil && out != nil:
		reply = m.learn(p, f, out, arrival)
	}
	if p.Satisfied() {
		return reply, true
	}
	if provisional && out != nil && m.looksFurther(p, f, out, arrival.Data.ContentType == ndn.ContentNack) {
		arrival.Ignore = true
		return reply, false
	}
	arrival.Age = tier.Age(arrival.Tag, arrival.Data.Freshness)
	arrival.ReplyTag = tier.Waited | arrival.Tag&tier.AgeBits
	if reply.Source == partition.FromOrigin {
		arrival.ReplyTag |= tier.FromOrigin
	}
	if arrival.Tag&tier.Relayed != 0 || out != nil && roleOf(out) == tier.Relay {
		arrival.ReplyTag |= tier.Relayed
		refuseToRelayAgain(p)
	}
	if f.probed {
		p.Linger(MaxTimeout)
	}
	reply.MayReadAhead = f.Origin != nil && !f.isCommand && !f.hasLocalRoute && !provisional && !arrival.NoCache
	return reply, true
}

// looksFurther deals with a "no" or a "not yet" that is no answer for those who wait, and reports whether
// this was one. A reply to a prefetch is none for a consumer who asked later. A local application's "no"
// is none for other nodes' consumers.
func (m *Machine) looksFurther(p *fw.Pending, f *Fetch, out *fw.OutRecord, isNo bool) bool {
	if f.Origin == nil || f.isCommand {
		return false
	}
	askers := m.Askers(p, f)
	switch {
	case isNo && f.isLocalRoute(out) && (askers.Highest > tier.Consumer || !f.isLocal):
		out.Nacked = true
		if f.Target != nil && out.Face == f.Target.Face {
			m.advance(p, f)
		}
		return true
	case f.speculativeCopies > 0 && askers.demand && f.Target != nil:
		f.speculativeCopies--
		out.Nacked = true
		f.noteRenewal(m.context.Now(), 0)
		m.askAgain(p, f)
		return true
	case f.speculativeCopies > 1:
		// If the Interest ended now, the reply to another copy could answer a consumer's new one.
		f.speculativeCopies--
		m.rest(p, f)
		return true
	}
	return false
}

// learn updates the figures of the path that a reply came by.
func (m *Machine) learn(p *fw.Pending, f *Fetch, out *fw.OutRecord, arrival *fw.Arrival) Reply {
	u, role := m.Path(out.Face), roleOf(out)
	reply := Reply{From: u, Out: out, Source: partition.FromOrigin, Waited: role == tier.Origin || arrival.Tag&tier.Waited != 0}
	u.noteAnswer(out, m.context.Now())
	u.watch.NoteRTT(out, m.context.Now())
	if !f.isCommand {
		m.noteDelay(f, reply)
	}
	switch {
	case role == tier.Origin:
		u.failedAt = 0
		if !f.isLocalRoute(out) {
			m.forgetDetours(f.Origin)
		}
	case role == tier.Copy:
		reply.Source = partition.FromHotNode
	case arrival.Tag&tier.FromOrigin == 0:
		reply.Source = partition.FromRP
	}
	if role == tier.Relay {
		m.noteRelayed(p, f, u, reply.Source == partition.FromOrigin)
	}
	if reply.Source == partition.FromOrigin && !p.Satisfied() && !f.isLocalRoute(out) {
		m.noteFailedAddresses(p, f, out)
	}
	return reply
}

// noteDelay takes the time that a reply took.
func (m *Machine) noteDelay(f *Fetch, reply Reply) {
	now, u := m.context.Now(), reply.From
	if reply.Out.Resent {
		// Which copy was answered is unknown. Assuming the first lets the timeout grow to fit a slow origin.
		// A prompt reply to a renewal is more likely from a producer that had nothing to say before.
		answersRenewal := f.renewedAt > 0 && reply.Out.SentAt >= f.renewedAt && now-reply.Out.SentAt <= u.watch.Stall()
		if reply.Waited && u == f.Target && !f.overtaken && !answersRenewal {
			u.reply.Add(min(now-f.firstAt, MaxTimeout))
		}
		return
	}
	// A queue builds up by degrees. A reply that is suddenly far slower was held by its producer.
	sample := min(now-reply.Out.SentAt, max(2*u.need(), MaxTimeout))
	u.firstTry.Add(sample)
	if reply.Waited {
		u.reply.Add(sample)
	}
	if roleOf(reply.Out) == tier.Origin || !reply.Waited {
		u.noteRTT(sample, now)
	}
}

// noteFailedAddresses is for an Interest that the producer has answered. A silent address that was asked
// no earlier is then not merely without an answer. A command is asked of one at a time, so there any counts.
func (m *Machine) noteFailedAddresses(p *fw.Pending, f *Fetch, answered *fw.OutRecord) {
	if len(p.OutRecords()) == 1 && !f.isCommand {
		return
	}
	for _, upstream := range f.Origin.Upstreams {
		u, at := m.Path(upstream.Face), askedAt(p, upstream.Face)
		wasSilent := u.Silent && (at >= answered.SentAt || f.isCommand && at >= 0)
		// Commands stay away from an address for as long as another serves them.
		if wasSilent || f.isCommand && m.failedLately(u) {
			u.failedAt = m.context.Now()
		}
	}
}

// OnCacheHit is the trigger of fw.Strategy.
func (m *Machine) OnCacheHit(hit *fw.Hit) {
	if tier.Of(hit.Tag) != tier.Consumer {
		hit.ReplyTag |= tier.AgeTag(hit.Age, hit.Data.Freshness)
	}
}

// OnNack is the trigger of fw.Strategy.
func (m *Machine) OnNack(p *fw.Pending, from *fw.OutRecord) {
	f := m.planner.Fetch(p)
	if f.Origin == nil {
		m.fallback.OnNack(p, from)
		return
	}
	u := m.Path(from.Face)
	u.heard = m.context.Now()
	u.Silent = false
	if roleOf(from) == tier.Origin && from.NackReason == ndn.NackNoRoute {
		u.failedAt = m.context.Now()
	}
	switch {
	case f.isCommand:
		p.RelayNacks()
		return
	case roleOf(from) == tier.Copy:
		m.planner.Missed(p, f, u)
	case f.isLocalRoute(from), from.NackReason == ndn.NackNone && f.awaitsFirstAddress(p, from):
	case from.NackReason == ndn.NackNone:
		// The producer lacks the name. That is the answer, and the path has done its job.
		if !p.Satisfied() && !m.looksFurther(p, f, from, true) {
			m.refuse(p, f, ndn.NackNone)
		}
		return
	default:
		u.noteFailure()
		if from.NackReason == ndn.NackCongestion && u == f.Target {
			m.planner.Unanswered(p, f, Congested)
		}
	}
	if u == f.Target && !p.Satisfied() {
		// The copy has not reached a producer, and the upstream that refused it will not get another.
		f.copiesLeft = max(f.copiesLeft, 1)
		m.advance(p, f)
	}
}

// awaitsFirstAddress reports whether a "no" is from an address that was only asked beside a slower one,
// which may have the name. Once the consumer asks again, any address's word is taken.
func (f *Fetch) awaitsFirstAddress(p *fw.Pending, from *fw.OutRecord) bool {
	if f.firstAddress == nil || f.renewedAt > 0 || roleOf(from) != tier.Origin {
		return false
	}
	first := p.OutRecord(f.firstAddress.Face)
	return first != nil && !first.Nacked
}
