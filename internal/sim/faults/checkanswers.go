package faults

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// promptSlack is how much longer than best-route an answer may take, beyond the delay of a longer path. It is
// well below the time after which a consumer retransmits.
const promptSlack = 300 * time.Millisecond

// isPromised reports whether the network, as it is now, lets a correct strategy answer a consumer.
func (t *trial) isPromised(c *consumer) bool {
	reached := t.originsReached(c.node)
	switch {
	case c.needs == everyOrigin:
		return reached == len(t.origins)
	case c.needs == anyOrigin || reached > 0:
		return reached > 0
	default:
		return t.hasDetour(c.node)
	}
}

// originsReached counts the origins that a running node reaches directly.
func (t *trial) originsReached(node *simnet.Forwarder) (count int) {
	for _, origin := range t.origins {
		if node.Node != nil && t.joined(node.Host, origin) {
			count++
		}
	}
	return count
}

func (t *trial) hasDetour(node *simnet.Forwarder) bool {
	return node.Node != nil && slices.ContainsFunc(node.Node.View.Peers(), func(peer *partition.Peer) bool {
		neighbour := t.nodes[t.nodeIndex(t.Host(peer.Node.Address))]
		return t.joined(node.Host, neighbour.Host) && t.originsReached(neighbour) > 0
	})
}

// spoilt reports whether corruption may have changed a request's answer. A segment of a plain file is spoilt
// only by its own packets; a hint or a prefix carries the damage to other names.
func (t *trial) spoilt(c *consumer, r *request) bool {
	if c.topic.hint != nil || c.canBePrefix {
		return c.topic.corrupted
	}
	return t.ledger.account(r.interest.Name).corrupted
}

// checkDelivery expects a consumer that stayed, and was promised answers, to have them all.
func (t *trial) checkDelivery(c *consumer) {
	answered := len(c.requests) - len(c.open)
	if answered == c.count || c.leaveAt != 0 || !t.isPromised(c) {
		return
	}
	if slices.ContainsFunc(c.open, func(r *request) bool { return t.spoilt(c, r) }) {
		return
	}
	stuck := c.topic.prefix
	if len(c.open) > 0 {
		stuck = c.open[0].interest.Name
	}
	t.fail(Delivery, stuck, "%s, begun at %.3fs, had only %d of %d answers at %.3fs", c, c.start.Seconds(), answered, c.count, t.Now().Seconds())
}

// checkAnswers compares what a consumer got with what its twin got from best-route.
func (t *trial) checkAnswers(c, twin *consumer) {
	for i, r := range c.requests {
		name := r.interest.Name
		if r.answer == noAnswer || t.spoilt(c, r) {
			continue
		}
		if r.answer == wrongBytes {
			t.fail(SameAnswers, name, "%s got %s", c, r.answer)
		}
		if i >= len(twin.requests) || twin.requests[i].answer == noAnswer {
			continue // The twin left before it had the answer.
		}
		want := twin.requests[i]
		if r.answer != want.answer && !t.mayDiffer(c, r) {
			t.fail(SameAnswers, name, "at %.3fs %s got %s, where best-route gives %s", (r.firstAt + r.wait).Seconds(), c, r.answer, want.answer)
		}
		// Beyond a path through every node, a strategy may ask a tracker first.
		longerPath := time.Duration(2*(len(t.nodes)+1)) * t.diameter
		if t.healthy && !c.mayBeSlow && r.wait > want.wait+longerPath+promptSlack {
			t.fail(Promptness, name, "from %.3fs %s waited %.3fs on a healthy network, where best-route takes %.3fs",
				r.firstAt.Seconds(), c, r.wait.Seconds(), want.wait.Seconds())
		}
	}
}

// mayDiffer reports whether faults explain an answer that best-route does not give without them.
func (t *trial) mayDiffer(c *consumer, r *request) bool {
	switch r.answer {
	case replayRefused:
		return t.ledger.account(r.interest.Name).causes() > 1
	case nackAnswer(ndn.NackNoRoute):
		return !t.isPromised(c)
	default:
		return false
	}
}

// checkNack judges a Nack that a consumer got. Where the producer only ever answers or keeps silent, a chain
// of best-route forwarders gives none, however broken it is, unless a link's copy is taken for a loop.
func (t *trial) checkNack(c *consumer, name ndn.Name, reason ndn.NackReason) {
	about := c.topic
	mayKeepSilent := about.refusal == bySilence && (about.staysUnanswered() || about.kind == live)
	linksCopy := reason == ndn.NackDuplicate && t.ledger.account(name).duplicates > 0
	if mayKeepSilent && !about.corrupted && !linksCopy {
		t.fail(FalseNack, name, "at %.3fs %s got Nack %s, though the producer only kept silent", t.Now().Seconds(), c, reason)
	}
}

// checkFreshness judges Data that a consumer got for MustBeFresh. Each cache counts the freshness period from
// the packet's arrival, as NFD does, so a path through every node may add up as many periods. For the same
// reason nothing is promised once anyone has asked without MustBeFresh: that moves stale Data from one cache
// to the next, where it is fresh again.
func (t *trial) checkFreshness(c *consumer, data *ndn.Data, madeAt time.Duration) {
	age := t.Now() - madeAt
	allowed := time.Duration(len(t.nodes))*data.Freshness + t.pathDelay(c.topic)
	if age > allowed && !c.topic.corrupted && !c.topic.staleWelcome {
		t.fail(Freshness, data.Name, "at %.3fs %s got Data that is fresh for %v and %.3fs old; a chain of %d caches allows %.3fs",
			t.Now().Seconds(), c, data.Freshness, age.Seconds(), len(t.nodes), allowed.Seconds())
	}
}
