// Package tier defines the tags that the CDN's strategies put on Interests and Data between nodes. They
// mean the same to all of them, so a fleet can change strategy one node at a time.
package tier

import (
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

// Tier is what an Interest asks of its receiver, in the low bits of the frame's tag. A node passes an
// Interest on only to a later tier or, from RP, to an RP that is nearer the origin, so nothing can loop.
type Tier uint64

// The tiers.
const (
	Consumer Tier = 0 // no tag: get it anywhere
	RP       Tier = 1 // be the RP or the next hop: get it from the origin, by a detour if need be
	Relay    Tier = 2 // be a detour: get it from the origin directly
	Origin   Tier = 3 // be the origin: use your own FIB
	Copy     Tier = 4 // answer from your cache or refuse at once
)

// An Interest's tag may have these bits beside its tier. Nodes that do not know one ignore it.
const (
	// NoPrefetch is set on an Interest that is to set off no prefetch: a prefetch itself, or one from a
	// consumer that plans its own.
	NoPrefetch = 8
	// Speculative says that only prefetches wait for the reply.
	Speculative = 16
	// Repeat says that the sender is making sure of an earlier copy, and that no consumer has asked anew.
	Repeat = 32
	// ExpectLasting goes with Speculative. It says that the content's other segments have a freshness period.
	ExpectLasting = 64
)

// A reply's tag is 0 from a cache, or has these bits.
const (
	FromOrigin = 1   // the origin sent it for this request
	Waited     = 2   // the sender had to ask upstream, so the RTT is not that of one link
	Relayed    = 256 // it has come through a relay
)

// Bits 4 to 7 of a reply's tag say how much of its freshness period has passed in caches: up to ageSteps
// parts of it, or all and more. Without that, nodes that copy from each other would keep a packet fresh for ever.
const (
	// AgeBits selects those bits.
	AgeBits  = 15 << ageShift
	ageShift = 4
	ageSteps = 14
)

// AgeTag returns the bits for a packet's age, rounded up. Less than one step is left out, so that replies
// which stay fresh for long carry no tag.
func AgeTag(age, freshness time.Duration) uint64 {
	step := max(freshness/ageSteps, 1)
	switch {
	case age >= freshness:
		return AgeBits
	case age < step:
		return 0
	default:
		return uint64(min((age+step-1)/step, ageSteps)) << ageShift
	}
}

// Age returns the age that AgeTag put in a reply's tag, up to the freshness period.
func Age(tag uint64, freshness time.Duration) time.Duration {
	steps := time.Duration(tag & AgeBits >> ageShift)
	if steps >= ageSteps {
		return freshness
	}
	return freshness / ageSteps * steps
}

// IsStale reports whether a reply was stale when it left a cache.
func IsStale(tag uint64) bool { return tag&AgeBits == AgeBits }

// Above the bits that a cache stores, a reply's tag may say how long its sender waited: 0 if it does not
// say, and otherwise one more than the milliseconds. Nodes that do not know these bits ignore them.
const (
	heldShift = 16
	maxHeld   = time.Minute
)

// HeldTag returns the bits which say that the sender of a reply waited for a time.
func HeldTag(held time.Duration) uint64 {
	return uint64(min(max(held, 0), maxHeld)/time.Millisecond+1) << heldShift
}

// Held returns the time that HeldTag put in a reply's tag, if any.
func Held(tag uint64) (held time.Duration, stated bool) {
	count := tag >> heldShift & 0xffff
	if count == 0 {
		return 0, false
	}
	return time.Duration(count-1) * time.Millisecond, true
}

// Of returns an Interest's tier.
func Of(tag uint64) Tier { return Tier(tag & 7) }

// Refusal returns the reason to give downstream when no candidate is left.
func Refusal(p *fw.Pending) ndn.NackReason {
	reason := ndn.NackNoRoute
	for _, out := range p.OutRecords() {
		if out.Nacked && out.NackReason.Milder(reason) {
			reason = out.NackReason
		}
	}
	return reason
}
