package fw

import (
	"slices"

	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

func (e *Engine) onInterest(from *Face, frame *ndn.Frame, interest *ndn.Interest) {
	if !e.admit(from, frame, interest) {
		return
	}
	if serve := e.handlerFor(interest.Name); serve != nil {
		serve(from, frame, interest, nil)
		return
	}
	e.hashes.computeFiled(e.seed, interest.Name)
	hash := e.hashes.whole()
	p, crowded := e.pit.find(hash, interest)
	if e.deadNonces.has(deadNonceKey(hash, interest.Nonce), e.now) || p != nil && p.loops(from, interest.Nonce) {
		e.onLoop(from, frame, interest)
		return
	}
	var cached Slot
	undecided := false
	if p == nil || len(p.in) == 0 {
		cached, undecided = e.findCached(interest)
	}
	if cached != 0 {
		e.counters.Satisfied++
		e.answerFromCache(cached, from, frame, interest)
		return
	}
	e.counters.CacheMisses++
	load := loadOf(interest)
	isRepeat := p != nil && p.InRecord(from) != nil
	if isRepeat {
		load -= p.InRecord(from).load
	}
	if crowded || e.pit.load+load > e.limits.Pending || from.pendingLoad+load > from.pendingLimit() {
		e.refuse(from, frame, interest, ndn.NackCongestion, DropPITFull)
		return
	}
	if p != nil && p.satisfied {
		e.end(p)
		p = nil
	}
	if p == nil {
		p = e.pit.insert(e, e.hashes, interest, e.strategies.longest(e.hashes, nil))
	}
	if p.record(from, frame, interest); interest.Lifetime > e.limits.Lifetime {
		e.CountDrop(DropLifetime)
	}
	if frame.NextHopFaceID == 0 {
		isAnswered := isRepeat && p.checking()
		if !e.hold(p, undecided) && !isAnswered {
			e.offer(p, from)
		}
	} else if to := e.faces[FaceID(frame.NextHopFaceID)]; to != nil {
		p.Forward(to, Forward{})
	}
	e.settle(p)
}

// hold keeps a new entry waiting while the host looks for its route, or is undecided about its cached Data.
func (e *Engine) hold(p *Pending, undecided bool) bool {
	if !p.held && len(p.out) == 0 && e.host != nil && (undecided || e.host.Resolving(p.interest.Name)) {
		p.held = true
		p.WakeAfter(tick)
	}
	return p.held
}

func (e *Engine) resume(p *Pending) {
	p.held = false
	p.wake = 0
	e.hashes.computeFiled(e.seed, p.interest.Name)
	cached, undecided := e.findCached(&p.interest)
	switch {
	case cached != 0:
		for _, in := range p.in {
			e.answerFromCache(cached, in.Face, &ndn.Frame{Tag: in.Tag, PitToken: in.token}, &p.interest)
		}
		p.satisfied = true
		e.end(p)
	case !e.hold(p, undecided):
		for _, in := range slices.Clone(p.in) {
			e.offer(p, in.Face)
		}
	}
}

// offer gives an Interest to the strategy and, if that panics, to its replacement.
func (e *Engine) offer(p *Pending, from *Face) {
	for range 2 {
		in := p.InRecord(from)
		if in == nil || p.owner.guard(func() { p.owner.strategy.OnInterest(p, in) }) {
			return
		}
	}
}

// admit applies the rules that need no table, and rewrites the Interest as it is to be forwarded.
func (e *Engine) admit(from *Face, frame *ndn.Frame, interest *ndn.Interest) bool {
	if !from.local && isLocalhost(interest.Name) || frame.NextHopFaceID != 0 && !from.LocalFields {
		e.CountDrop(DropScope)
		return false
	}
	if interest.HasHopLimit {
		if interest.HopLimit == 0 {
			e.CountDrop(DropHopLimit)
			return false
		}
		interest.SetHopLimit(interest.HopLimit - 1)
	}
	arrived := len(interest.ForwardingHint) > 0 && e.inRegion(interest)
	if !arrived && interest.HasNonce() {
		return true
	}
	if arrived {
		interest.ForwardingHint = nil
	}
	if !interest.HasNonce() {
		interest.Nonce = e.rand.Uint32()
	}
	e.rewritten = interest.Append(e.rewritten[:0])
	if len(e.rewritten) > ndn.MaxPacketSize || interest.Decode(e.rewritten) != nil {
		e.CountDrop(DropMalformed)
		return false
	}
	return true
}

func (e *Engine) inRegion(interest *ndn.Interest) bool {
	for hint := range interest.Hints() {
		if slices.ContainsFunc(e.regions, func(region ndn.Name) bool { return region.HasPrefix(hint) }) {
			return true
		}
	}
	return false
}

// loops reports whether the entry has seen the nonce, other than from the same downstream.
func (p *Pending) loops(from *Face, nonce uint32) bool {
	seen := false
	for i := range p.in {
		if p.in[i].Nonce == nonce {
			if p.in[i].Face == from {
				return false
			}
			seen = true
		}
	}
	return seen || slices.ContainsFunc(p.out, func(out OutRecord) bool { return out.Nonce == nonce })
}

// onLoop drops an Interest that has been here before, with a Nack unless its strategy wants none.
func (e *Engine) onLoop(from *Face, frame *ndn.Frame, interest *ndn.Interest) {
	nack := true
	owner := e.strategies.longest(e.hashes, nil)
	watcher, watches := owner.strategy.(LoopWatcher)
	if watches {
		owner.guard(func() { nack = watcher.OnLoop(from, interest) })
	}
	if !nack {
		e.CountDrop(DropLoop)
		return
	}
	e.refuse(from, frame, interest, ndn.NackDuplicate, DropLoop)
}

func (e *Engine) refuse(from *Face, frame *ndn.Frame, interest *ndn.Interest, reason ndn.NackReason, drop Drop) {
	e.CountDrop(drop)
	from.Send(ndn.Frame{Payload: interest.Wire, Nack: true, NackReason: reason, PitToken: frame.PitToken})
}

// findCached returns the slot that answers an Interest whose name is in e.hashes, or 0, and decodes its
// packet into e.data. undecided is true if there is a packet, but the host cannot say yet whether to serve it.
func (e *Engine) findCached(interest *ndn.Interest) (id Slot, undecided bool) {
	id = e.store.lookup(e.hashes, interest, &e.data)
	if id == 0 || e.checker.verifier == nil {
		return id, false
	}
	trust := e.checker.verifier.Trust(e.data.Name, e.store.slots[id].signer)
	if trust == verify.Untrusted {
		e.CountDrop(DropSignature)
		e.store.dropPacket(id)
		e.store.prune(id)
	}
	if trust != verify.Trusted {
		return 0, trust == verify.Undecided
	}
	e.noteKey(&e.data)
	return id, false
}

// noteKey shows the verifier Data that passes without a check, if it holds a key.
func (e *Engine) noteKey(data *ndn.Data) {
	if data.ContentType == ndn.ContentKey && e.checker.verifier != nil {
		e.checker.verifier.NoteKey(data)
	}
}

// answerFromCache sends the packet that findCached has just found.
func (e *Engine) answerFromCache(id Slot, from *Face, frame *ndn.Frame, interest *ndn.Interest) {
	e.counters.CacheHits++
	hit := &e.hit
	*hit = Hit{Interest: interest, Data: &e.data, From: from, Tag: frame.Tag}
	hit.Age = e.now - (e.store.slots[id].staleAt - e.data.Freshness)
	hit.Prefetched, hit.StoredTag = e.store.read(id)
	owner := e.strategies.longest(e.hashes, nil)
	owner.guard(func() { owner.strategy.OnCacheHit(hit) })
	reply := ndn.Frame{Payload: e.data.Wire, PitToken: frame.PitToken, IncomingFaceID: uint64(contentStoreFace)}
	if frame.Tag != 0 {
		reply.Tag = hit.ReplyTag
	}
	from.Send(reply)
}

func (e *Engine) onData(from *Face, frame *ndn.Frame, data *ndn.Data) {
	if !from.local && isLocalhost(data.Name) {
		e.CountDrop(DropScope)
		return
	}
	if serve := e.handlerFor(data.Name); serve != nil {
		serve(from, frame, nil, data)
		return
	}
	verifier := e.checker.verifier
	switch {
	case !e.match(from, data):
		e.CountDrop(DropUnsolicited)
	case verifier != nil && verifier.Trust(data.Name, 0) != verify.Trusted:
		e.queueCheck(from, frame, data)
	case verifier == nil && e.host != nil && !e.host.Accepts(data):
		e.refuseData(from)
	default:
		e.noteKey(data)
		e.deliver(from, frame, data, &verify.Verdict{Step: verify.StepAccept})
	}
}

// match fills e.hashes and e.matches for Data, and reports whether its sender was asked for it.
func (e *Engine) match(from *Face, data *ndn.Data) bool {
	e.hashes.compute(e.seed, data.Name)
	e.matches = e.pit.appendMatches(e.matches[:0], e.hashes, data)
	return slices.ContainsFunc(e.matches, func(p *Pending) bool { return p.OutRecord(from) != nil })
}

// refuseData counts the Data that has just been matched as a Nack from its sender.
func (e *Engine) refuseData(from *Face) {
	e.CountDrop(DropSignature)
	for _, p := range e.matches {
		if out := p.OutRecord(from); out != nil {
			e.refused(p, out, ndn.NackNoRoute)
		}
	}
}

// deliver gives the Data that has just been matched to its strategies, its downstreams and the store.
func (e *Engine) deliver(from *Face, frame *ndn.Frame, data *ndn.Data, verdict *verify.Verdict) {
	arrival := &e.arrival
	*arrival = Arrival{Data: data, From: from, Tag: frame.Tag, Congested: frame.CongestionMark > 0, NoCache: frame.NoCache}
	e.deliveryRound++
	e.deliveries = e.deliveries[:0]
	first, wanted := false, false
	for _, p := range e.matches {
		if p.ended || !verdict.Covers(p.interest.Name) {
			continue
		}
		first, wanted = first || !p.satisfied, wanted || len(p.in) > 0 || !p.originated
		p.owner.guard(func() { p.owner.strategy.OnData(p, arrival) })
		if arrival.Ignore {
			arrival.Ignore = false
			arrival.NoCache = true
		} else if !p.ended {
			e.satisfy(p, arrival, frame.CongestionMark)
		}
	}
	if first && !arrival.NoCache && !verdict.NoCache {
		e.store.insert(e.hashes, arrival, !wanted, verdict.Signer)
	}
}

// satisfy sends Data to the entry's downstreams, once for each PIT token and not back to its sender.
func (e *Engine) satisfy(p *Pending, arrival *Arrival, mark uint64) {
	for i := range p.in {
		in := &p.in[i]
		if in.Expiry < e.now || in.Face == arrival.From || !in.Face.claimDelivery(in.token) {
			continue
		}
		frame := ndn.Frame{Payload: arrival.Data.Wire, PitToken: in.token, CongestionMark: mark, IncomingFaceID: uint64(arrival.From.id)}
		if in.Tag != 0 {
			frame.Tag = arrival.ReplyTag
		}
		in.Face.Send(frame)
	}
	// Data that stays fresh would stop a looping Interest at the cache; other Data needs the list.
	if p.interest.MustBeFresh && arrival.Data.Freshness < deadNonceLifetime {
		e.buryNonces(p)
	}
	p.satisfied, p.wake = true, 0
	if p.lingering {
		p.clearInRecords()
		p.out = slices.DeleteFunc(p.out, func(out OutRecord) bool { return out.Face == arrival.From })
	}
	if p.lingering && p.Awaiting() {
		p.rearm()
	} else {
		e.end(p)
	}
}

func (e *Engine) onNack(from *Face, frame *ndn.Frame, interest *ndn.Interest) {
	e.hashes.computeFiled(e.seed, interest.Name)
	var out *OutRecord
	p, _ := e.pit.find(e.hashes.whole(), interest)
	if p != nil {
		out = p.OutRecord(from)
	}
	if out == nil || out.Nonce != interest.Nonce {
		e.CountDrop(DropUnsolicited)
		return
	}
	p.mark = frame.CongestionMark
	e.refused(p, out, frame.NackReason)
}

func (e *Engine) refused(p *Pending, out *OutRecord, reason ndn.NackReason) {
	out.Nacked, out.NackReason = true, reason
	if p.checking() {
		return // the strategy hears of that reply instead, as Data or as a Nack
	}
	p.owner.guard(func() { p.owner.strategy.OnNack(p, out) })
	if p.wake == 0 && !p.Awaiting() {
		e.end(p)
	}
	e.settle(p)
}

func (e *Engine) onPendingTimer(p *Pending) {
	switch {
	case p.expiry <= e.now:
		if !p.satisfied {
			p.owner.guard(func() { p.owner.strategy.OnExpire(p) })
		}
		e.end(p)
	case p.held:
		e.resume(p)
	case p.wake != 0 && p.wake <= e.now && p.checking():
		p.wake = e.now + wakeDelay
	case p.wake != 0 && p.wake <= e.now:
		p.wake = 0
		p.owner.guard(func() { p.owner.strategy.OnTimer(p) })
	}
	e.settle(p)
}

// settle follows every trigger: it ends an entry on which nobody waits, and sets the timer of any other.
func (e *Engine) settle(p *Pending) {
	if len(p.in) == 0 && !p.originated && !p.Awaiting() {
		e.end(p)
	}
	p.rearm()
}

func (e *Engine) end(p *Pending) {
	switch {
	case p.ended:
		return
	case p.satisfied:
		e.counters.Satisfied++
	default:
		e.counters.Unsatisfied++
		e.buryNonces(p)
	}
	p.owner.notifyEnd(p)
	e.pit.remove(p)
}

func (e *Engine) buryNonces(p *Pending) {
	for i := range p.out {
		e.deadNonces.add(deadNonceKey(p.hash, p.out[i].Nonce), e.now)
	}
}
