package faults

import (
	"time"

	"github.com/icdn-go/icdn/ndn"
)

const (
	// copiesPerTransmission is what one unanswered Interest may cost the origins on a healthy network. It
	// leaves room to recover from a loss. Under faults any node may be asked for a detour, and may cost as much.
	copiesPerTransmission = 5
	// On a healthy network, a node that needs a name from its neighbours asks meanFanOut of them on average,
	// at most. A round may go over that by fanOutSlack, since it may have few names.
	meanFanOut  = 2
	fanOutSlack = 30
	// timerSlack is allowed for the coarseness of the nodes' timers.
	timerSlack = 20 * time.Millisecond
)

// staysUnanswered reports whether the load that a topic's names cause is bounded one by one. The others are
// segments, which may be prefetched, or are answered at once.
func (about *topic) staysUnanswered() bool { return about.kind == missing || about.kind == longPoll }

func (about *topic) mayBePrefetched() bool { return about.kind == download || about.kind == live }

// pathDelay returns the longest that a topic's packet can have been on its way, if it passed every node.
func (t *trial) pathDelay(about *topic) time.Duration {
	return time.Duration(len(t.nodes))*about.slowestHop + t.clocksLost + timerSlack
}

// checkAtOrigin judges an Interest that has just reached an origin.
func (t *trial) checkAtOrigin(about *topic, a *account, interest *ndn.Interest) {
	name := interest.Name
	if about.kind == command && !a.corrupted && a.atOrigins > a.causes() {
		t.fail(AtMostOnce, name, "it reached the producers %d times; its consumer sent it %d times and links duplicated it %d times",
			a.atOrigins, a.transmissions, a.duplicates)
	}
	if about.corrupted {
		return
	}
	if !carriesHint(interest, about.hint) {
		t.fail(Hint, name, "it reached an origin without the forwarding hint %s", about.hint)
	}
	allowed := copiesPerTransmission
	if !t.healthy {
		allowed *= len(t.nodes)
	}
	if about.staysUnanswered() && a.atOrigins > allowed*a.causes() {
		t.fail(OriginLoad, name, "%d transmissions became %d Interests at the origins; %d each are allowed", a.causes(), a.atOrigins, allowed)
	}
	wantedUntil := a.wantedUntil
	if about.mayBePrefetched() {
		// A prefetch that is made for a reader's last Interest has a lifetime of its own.
		wantedUntil = about.wantedUntil + ndn.DefaultLifetime
	}
	// A detour may lead back through a node, and the hop limit shows how long this Interest's path really was.
	delay := t.pathDelay(about)
	if extraHops := hopLimit - int(interest.HopLimit) - len(t.nodes); interest.HasHopLimit && extraHops > 0 {
		delay += time.Duration(extraHops) * about.slowestHop
	}
	if t.Now() > wantedUntil+delay {
		t.fail(AfterLifetime, name, "it reached an origin at %.3fs, though nobody wanted it after %.3fs and the path explains only %.3fs",
			t.Now().Seconds(), wantedUntil.Seconds(), delay.Seconds())
	}
}

// checkBetweenNodes judges an Interest that one node has just sent to another. On a healthy network each of its
// copies may pass every node; under faults each node may send that many to each other.
func (t *trial) checkBetweenNodes(about *topic, a *account, name ndn.Name) {
	allowed := copiesPerTransmission * (len(t.nodes) - 1)
	if !t.healthy {
		allowed *= len(t.nodes)
	}
	if about.staysUnanswered() && !about.corrupted && a.betweenNodes > allowed*a.causes() {
		t.fail(NodeLoad, name, "%d transmissions became %d Interests between nodes; %d each are allowed", a.causes(), a.betweenNodes, allowed)
	}
}

// checkFanOut finds flooding, at the end of a round.
func (t *trial) checkFanOut() {
	l := &t.ledger
	if t.healthy && l.neighboursAsked > meanFanOut*l.fetches+fanOutSlack {
		t.fail(NodeLoad, nil, "on a healthy network, nodes asked %.1f neighbours for each of %d names; %d are allowed",
			float64(l.neighboursAsked)/float64(l.fetches), l.fetches, meanFanOut)
	}
}

// checkHops finds a loop by the hop limit, which retries with new nonces do not reset. An Interest may
// pass a node twice: on its way towards the origin, and on a detour.
func (t *trial) checkHops(a *account, interest *ndn.Interest) {
	hops := hopLimit - int(interest.HopLimit)
	if interest.HasHopLimit && !a.corrupted && hops > 2*len(t.nodes) {
		t.fail(Loop, interest.Name, "it loops, and has made %d hops", hops)
	}
}
