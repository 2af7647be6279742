package fw

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

// Pending is a PIT entry: one Interest with everyone who asked for it and everyone who was asked.
// The engine reuses it after it ends, so a strategy must not keep one between triggers.
type Pending struct {
	engine *Engine
	pendingFlags

	interest ndn.Interest // decoded from wire
	wire     []byte
	hash     uint64
	hashes   nameHashes
	sibling  *Pending
	in       []InRecord
	out      []OutRecord
	timer    Timer

	owner      *Context
	ownerIndex int
	state      any
}

// pendingFlags is the part of an entry that starts from zero when it is reused.
type pendingFlags struct {
	latest      *Face // the sender of wire; nil if it is the strategy's own
	expiry      time.Duration
	wake        time.Duration
	suppression time.Duration
	mark        uint64 // a congestion mark to pass on

	isPrefix, held, originated, satisfied, lingering, ended, stateInUse bool
}

// InRecord is a downstream's latest request.
type InRecord struct {
	Face   *Face
	Tag    uint64
	Nonce  uint32
	Expiry time.Duration

	load  int
	token []byte
	wire  []byte // its own Interest, once another downstream's has replaced it in the entry
}

// OutRecord is the latest request to an upstream.
type OutRecord struct {
	Face   *Face
	Tag    uint64
	Nonce  uint32
	SentAt time.Duration
	Expiry time.Duration
	// Resent is true if the upstream was asked more than once, so that a reply's RTT is ambiguous.
	Resent     bool
	Nacked     bool
	NackReason ndn.NackReason

	suppression time.Duration
	checking    uint64 // the hash of its latest reply while that waits for a check, or else 0
}

// StateOf returns the strategy's own record for p, which is zero at first. A strategy should use one
// type T: its records are then reused with the entries, and nothing is allocated.
func StateOf[T any](p *Pending) *T {
	state, ok := p.state.(*T)
	switch {
	case !ok:
		state = new(T)
		p.state = state
	case !p.stateInUse:
		*state = *new(T)
	}
	p.stateInUse = true
	return state
}

// Interest returns the latest Interest received. It must not be changed.
func (p *Pending) Interest() *ndn.Interest { return &p.interest }

// InRecords returns the downstreams that wait. The slice is valid until the next call on p that sends.
func (p *Pending) InRecords() []InRecord { return p.in }

// OutRecords returns the upstreams that were asked. The slice is valid until the next call on p that sends.
func (p *Pending) OutRecords() []OutRecord { return p.out }

// InRecord returns a downstream's record, or nil.
func (p *Pending) InRecord(face *Face) *InRecord {
	for i := range p.in {
		if p.in[i].Face == face {
			return &p.in[i]
		}
	}
	return nil
}

// OutRecord returns an upstream's record, or nil.
func (p *Pending) OutRecord(face *Face) *OutRecord {
	for i := range p.out {
		if p.out[i].Face == face {
			return &p.out[i]
		}
	}
	return nil
}

// Awaiting reports whether any upstream may still answer.
func (p *Pending) Awaiting() bool {
	for i := range p.out {
		if out := &p.out[i]; !out.Nacked && out.Expiry > p.engine.now && !out.Face.removed {
			return true
		}
	}
	return false
}

// Satisfied reports whether Data has already been delivered, so that this arrival is a late one.
func (p *Pending) Satisfied() bool { return p.satisfied }

// Route returns the next hops for the first forwarding hint that has any or, without hints, for the name.
func (p *Pending) Route() (route Route) {
	if len(p.interest.ForwardingHint) == 0 {
		return p.engine.route(p.interest.Name, p.hashes)
	}
	for hint := range p.interest.Hints() {
		if route = p.engine.Lookup(hint); len(route.NextHops) > 0 {
			break
		}
	}
	return route
}

// Eligible reports whether the Interest may go to a face: it breaks no scope and does not go back
// to the downstream that sent it last.
func (p *Pending) Eligible(to *Face) bool { return to != p.latest && p.inScope(to) }

func (p *Pending) inScope(to *Face) bool {
	name := p.interest.Name
	fromNetwork := p.latest != nil && !p.latest.local
	return !to.removed && (to.local || !isLocalhost(name) && (!isLocalhop(name) || !fromNetwork))
}

// Forward says how to send an Interest. The zero value sends it as it came.
type Forward struct {
	// NewNonce makes the copy distinct, so that it is not taken for a loop where it meets another.
	NewNonce bool
	// Tag reaches the next forwarder's strategy, if it is not zero.
	Tag uint64
	// Deadline, if it is not zero, gives the copy a lifetime that ends then. A copy that is sent late need
	// not keep an upstream waiting after the downstreams have given up.
	Deadline time.Duration
}

// Forward sends the Interest upstream. It returns false if the face is gone, or if the Interest's
// scope or hop limit forbids it.
func (p *Pending) Forward(to *Face, how Forward) bool {
	e := p.engine
	switch {
	case p.ended || !p.inScope(to):
		return false
	case p.interest.HasHopLimit && p.interest.HopLimit == 0 && !to.local:
		e.CountDrop(DropHopLimit)
		return false
	}
	received := p.interest.Nonce
	if how.NewNonce {
		p.interest.SetNonce(e.rand.Uint32())
		// Only a loop can bring this nonce back, perhaps after a later copy has replaced its record.
		e.deadNonces.add(deadNonceKey(p.hash, p.interest.Nonce), e.now)
	}
	wire, lifetime := p.wire, p.lifetime()
	if how.Deadline != 0 {
		wire, lifetime = p.withDeadline(how.Deadline)
	}
	record := OutRecord{Face: to, Tag: how.Tag, Nonce: p.interest.Nonce, SentAt: e.now, Expiry: e.now + lifetime}
	if old := p.OutRecord(to); old != nil {
		record.Resent, record.suppression = true, old.suppression
		*old = record
	} else {
		p.out = append(p.out, record)
	}
	frame := ndn.Frame{Payload: wire, Tag: how.Tag, CongestionMark: p.mark}
	if p.latest != nil {
		frame.IncomingFaceID = uint64(p.latest.id)
	}
	to.Send(frame)
	p.interest.SetNonce(received)
	return true
}

// withDeadline returns the Interest with a lifetime that ends at a time, and that lifetime.
// The bytes are valid until the next call.
func (p *Pending) withDeadline(deadline time.Duration) (wire []byte, lifetime time.Duration) {
	e := p.engine
	left := max((deadline - e.now).Round(time.Millisecond), time.Millisecond)
	if left == p.lifetime() {
		return p.wire, left
	}
	shortened := p.interest
	shortened.Lifetime = left
	e.shortened = shortened.Append(e.shortened[:0])
	if len(e.shortened) > ndn.MaxPacketSize {
		return p.wire, p.lifetime()
	}
	return e.shortened, left
}

// Nack refuses one downstream's Interest, unless that has expired, and forgets that downstream.
func (p *Pending) Nack(to *Face, reason ndn.NackReason) {
	at := slices.IndexFunc(p.in, func(in InRecord) bool { return in.Face == to })
	if at < 0 {
		return
	}
	in, wire := &p.in[at], p.wire
	if len(in.wire) > 0 {
		wire = in.wire
	}
	if in.Expiry >= p.engine.now {
		to.Send(ndn.Frame{Payload: wire, Nack: true, NackReason: reason, PitToken: in.token, CongestionMark: p.mark})
	}
	p.setLoad(in, 0)
	last := len(p.in) - 1
	p.in[at], p.in[last] = p.in[last], p.in[at]
	p.in = p.in[:last]
}

// Reject refuses every downstream's Interest and ends p.
func (p *Pending) Reject(reason ndn.NackReason) {
	for len(p.in) > 0 {
		p.Nack(p.in[0].Face, reason)
	}
	p.engine.end(p)
}

// RelayNacks is NFD's answer to a Nack. Once every upstream has refused, it passes the mildest reason
// downstream. If the only upstream left is also a downstream, the two would wait for each other, so
// that one is told at once.
func (p *Pending) RelayNacks() {
	mildest, waiting := ndn.NackNone, 0
	var last *Face
	for _, out := range p.out {
		if !out.Nacked && !out.Face.removed {
			waiting, last = waiting+1, out.Face
		} else if out.NackReason.Milder(mildest) {
			mildest = out.NackReason
		}
	}
	switch waiting {
	case 0:
		p.Reject(mildest)
	case 1:
		p.Nack(last, mildest)
	}
}

// WakeAfter asks for OnTimer, in place of any earlier request. Data or the end of p cancels it.
func (p *Pending) WakeAfter(delay time.Duration) {
	p.wake = p.engine.now + max(delay, 1)
	p.rearm()
}

// Linger is for OnData. It keeps p for a while, so that other upstreams' replies reach OnData too.
func (p *Pending) Linger(duration time.Duration) {
	p.lingering, p.expiry = true, p.engine.now+duration
}

func (p *Pending) lifetime() time.Duration { return min(p.interest.Lifetime, p.engine.limits.Lifetime) }

func (p *Pending) rearm() {
	switch {
	case p.ended:
	case p.wake != 0:
		p.engine.timers.schedule(&p.timer, min(p.wake, p.expiry))
	default:
		p.engine.timers.schedule(&p.timer, p.expiry)
	}
}

func (p *Pending) setLoad(in *InRecord, load int) {
	in.Face.pendingLoad += load - in.load
	p.engine.pit.load += load - in.load
	in.load = load
}

func (p *Pending) clearInRecords() {
	for i := range p.in {
		p.setLoad(&p.in[i], 0)
		p.in[i].wire = nil
	}
	p.in = p.in[:0]
}

func loadOf(interest *ndn.Interest) int { return 1 + len(interest.Wire)/256 }

// record stores a downstream's Interest as the entry's latest.
func (p *Pending) record(from *Face, frame *ndn.Frame, interest *ndn.Interest) *InRecord {
	if previous := p.InRecord(p.latest); previous != nil && p.latest != from {
		previous.wire = append(previous.wire[:0], p.wire...)
	}
	hopsLeft := p.interest.HopLimit
	p.wire = append(p.wire[:0], interest.Wire...)
	_ = p.interest.Decode(p.wire) // a copy of what was just decoded
	if frame.Tag != 0 && len(p.in) > 0 && interest.HasHopLimit {
		// Strategies that ask each other for help would otherwise use up their own consumers' hops.
		p.interest.SetHopLimit(max(hopsLeft, interest.HopLimit))
	}
	p.latest, p.mark = from, frame.CongestionMark

	in := p.InRecord(from)
	if in == nil {
		p.in = slices.Grow(p.in, 1)[:len(p.in)+1]
		in = &p.in[len(p.in)-1]
	}
	in.Face, in.Tag, in.Nonce, in.Expiry = from, frame.Tag, interest.Nonce, p.engine.now+p.lifetime()
	in.token, in.wire = append(in.token[:0], frame.PitToken...), in.wire[:0]
	p.setLoad(in, loadOf(interest))
	p.expiry = 0
	for i := range p.in {
		p.expiry = max(p.expiry, p.in[i].Expiry)
	}
	return in
}
