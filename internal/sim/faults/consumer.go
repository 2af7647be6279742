package faults

import (
	"fmt"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
)

const (
	hopLimit = 255
	// patience is how often a consumer sends a request in vain before it gives up. Transmissions do not
	// count during the storm, or before the answer exists.
	patience = 15
	// notYetPause is how long an early viewer waits after a "not yet".
	notYetPause = 150 * time.Millisecond
)

// consumer carries out a plan, from a host beside its node.
type consumer struct {
	plan
	trial *trial
	host  *simnet.Host
	// patientUntil is when its transmissions begin to count against its patience.
	patientUntil time.Duration
	// requests has all that it has made so far, and open those that have no answer yet.
	requests, open []*request
	done           bool

	nonce  uint32
	wakeAt time.Duration
	wire   []byte
}

// request is one thing that a consumer wants, however often it has to ask.
type request struct {
	interest         ndn.Interest
	number           int
	firstAt, againAt time.Duration
	sentInVain       int
	answer           answer
	// wait is the time from the first transmission to the answer.
	wait time.Duration
}

func (t *trial) startConsumer(p plan, stormEnd time.Duration) {
	number := len(t.consumers)
	c := &consumer{plan: p, trial: t, patientUntil: max(stormEnd, p.topic.readyAt), nonce: uint32(number) << 20}
	c.host = t.AddHost(fmt.Sprint("consumer", number), p.node.Site)
	c.host.Local = true
	c.host.Deliver = c.receive
	t.consumers = append(t.consumers, c)
	c.wake(p.start)
	if p.leaveAt != 0 {
		t.At(p.leaveAt, c.leave)
	}
}

func (c *consumer) String() string { return c.host.Address + " at " + c.node.Options.Name }

func (c *consumer) leave() { c.done = true }

// wake asks for a call of work, unless an earlier one is coming.
func (c *consumer) wake(at time.Duration) {
	if c.wakeAt != 0 && c.wakeAt <= at {
		return
	}
	c.wakeAt = at
	c.trial.At(at, func() {
		if c.wakeAt == at {
			c.wakeAt = 0
			c.work()
		}
	})
}

// work sends what is due.
func (c *consumer) work() {
	if c.done {
		return
	}
	now := c.trial.Now()
	for len(c.open) < c.window && len(c.requests) < c.count {
		due := c.start + time.Duration(len(c.requests))*c.pace
		if now < due {
			c.wake(due)
			break
		}
		r := &request{number: len(c.requests), firstAt: now, againAt: now}
		c.requests = append(c.requests, r)
		c.open = append(c.open, r)
	}
	for _, r := range c.open {
		if now >= r.againAt {
			if r.sentInVain >= patience {
				c.leave()
				return
			}
			c.send(r)
		}
		c.wake(r.againAt)
	}
	c.done = len(c.open) == 0 && len(c.requests) == c.count
}

func (c *consumer) send(r *request) {
	now := c.trial.Now()
	c.nonce++
	if r.interest.Name == nil || c.signsAgain {
		r.interest = c.newInterest(r.number)
	}
	r.interest.Nonce = c.nonce
	r.againAt = now + c.interval
	if now >= c.patientUntil {
		r.sentInVain++
	}
	c.trial.ledger.noteTransmission(c.topic, &r.interest, now)
	c.wire = r.interest.Append(c.wire[:0])
	c.host.Send(c.node.Host, c.wire)
}

func (c *consumer) newInterest(number int) ndn.Interest {
	interest := ndn.Interest{
		Name: c.name(number), MustBeFresh: c.mustBeFresh, CanBePrefix: c.canBePrefix,
		Lifetime: c.lifetime, HopLimit: hopLimit, HasHopLimit: true,
	}
	if c.topic.hint != nil {
		interest.AddHint(c.topic.hint)
	}
	switch {
	case c.topic.kind != command:
	case c.topic.signed:
		interest.Sign(ndn.Signer{}, nil, time.Unix(0, int64(c.trial.Now())), uint64(c.nonce))
	default:
		interest.SetParameters(fmt.Append(nil, "open ", number))
	}
	return interest
}

func (c *consumer) receive(_ *simnet.Host, wire []byte) {
	var frame ndn.Frame
	if c.done || frame.Decode(wire) != nil {
		return
	}
	if frame.Nack {
		c.receiveNack(&frame)
	} else {
		c.receiveData(&frame)
	}
}

func (c *consumer) receiveNack(frame *ndn.Frame) {
	var interest ndn.Interest
	if interest.Decode(frame.Payload) != nil {
		return
	}
	at := slices.IndexFunc(c.open, func(r *request) bool { return r.interest.Name.Equal(interest.Name) })
	if at < 0 {
		return
	}
	c.trial.checkNack(c, interest.Name, frame.NackReason)
	// Like ndnget, it takes Congestion and Duplicate for a loss.
	if frame.NackReason == ndn.NackNone || frame.NackReason == ndn.NackNoRoute {
		c.take(at, nackAnswer(frame.NackReason))
	}
}

func (c *consumer) receiveData(frame *ndn.Frame) {
	var data ndn.Data
	if data.Decode(frame.Payload) != nil {
		return
	}
	at := slices.IndexFunc(c.open, func(r *request) bool { return r.interest.Matches(&data) })
	if at < 0 {
		return
	}
	says, madeAt := readStamp(&data)
	if c.mustBeFresh && says != wrongBytes {
		c.trial.checkFreshness(c, &data, madeAt)
	}
	c.take(at, says)
}

// take ends an open request with an answer, unless that only says "not yet".
func (c *consumer) take(at int, got answer) {
	now := c.trial.Now()
	r := c.open[at]
	if c.asksEarly && (got == applicationNack || got == nackAnswer(ndn.NackNone)) {
		r.againAt = min(r.againAt, now+notYetPause)
		// The producer is reached, so this is no reason to give up. The round's limit still holds.
		r.sentInVain = 0
	} else {
		r.answer = got
		r.wait = now - r.firstAt
		c.open = slices.Delete(c.open, at, at+1)
	}
	c.work()
}
