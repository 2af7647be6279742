package faults

import (
	"time"

	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

// ledger counts the applications' packets as they cross the network.
type ledger struct {
	accounts map[string]*account
	// interests counts all that nodes have sent upstream.
	interests int
	// In this round, fetches counts each name once for each node that has asked a neighbour for it, and
	// neighboursAsked counts it once for each such neighbour too.
	fetches, neighboursAsked int
}

// account is what has happened to the Interests for one name.
type account struct {
	// transmissions counts those of consumers, and duplicates the copies that links have made.
	transmissions, duplicates int
	atOrigins, betweenNodes   int
	// wantedUntil is when the last lifetime that a consumer gave ends.
	wantedUntil time.Duration
	// asked has, for each node, a bit for each neighbour that it has asked in this round.
	asked [maxNodes]uint8
	// corrupted says that a packet of this name was damaged and still made sense.
	corrupted bool
}

// topicAccount is the same for all names of a topic.
type topicAccount struct {
	wantedUntil time.Duration
	// slowestHop is the longest that any of its packets has taken from one host to the next.
	slowestHop time.Duration
	corrupted  bool
	// staleWelcome says that a consumer has asked without MustBeFresh.
	staleWelcome bool
}

// causes returns the number of Interests that no node is to blame for.
func (a *account) causes() int { return a.transmissions + a.duplicates }

func (l *ledger) account(name ndn.Name) *account {
	a := l.accounts[string(name)]
	if a == nil {
		a = &account{}
		l.accounts[string(name)] = a
	}
	return a
}

func (l *ledger) beginRound() {
	l.fetches = 0
	l.neighboursAsked = 0
	for _, a := range l.accounts {
		clear(a.asked[:])
	}
}

func (l *ledger) noteTransmission(about *topic, interest *ndn.Interest, now time.Duration) {
	expiry := now + interest.Lifetime
	a := l.account(interest.Name)
	a.transmissions++
	a.wantedUntil = max(a.wantedUntil, expiry)
	about.wantedUntil = max(about.wantedUntil, expiry)
	about.staleWelcome = about.staleWelcome || !interest.MustBeFresh
}

func (l *ledger) noteBetweenNodes(a *account, from, to int) {
	a.betweenNodes++
	if a.asked[from] == 0 {
		l.fetches++
	}
	if a.asked[from]&(1<<to) == 0 {
		l.neighboursAsked++
	}
	a.asked[from] |= 1 << to
}

// packetName returns the name of an Interest or Data without decoding the rest, or nil.
func packetName(packet []byte) ndn.Name {
	_, body, _ := tlv.Read(packet)
	_, name, _ := tlv.Read(body)
	return name
}

// observe hears of every frame, enters it in the ledger, and runs the checks that it may break.
func (t *trial) observe(o simnet.Observation) {
	if t.traced != nil {
		t.trace(o)
	}
	if o.What == simnet.Corrupted {
		t.noteCorruption(o)
		return
	}
	var frame ndn.Frame
	if o.What == simnet.Lost || o.From.Local || o.To.Local || frame.Decode(o.Frame) != nil {
		return
	}
	about := t.topicOf(packetName(frame.Payload))
	if about == nil {
		return
	}
	about.slowestHop = max(about.slowestHop, t.Now()-o.SentAt)
	if !frame.Nack && ndn.IsInterest(frame.Payload) {
		t.observeInterest(o, about, frame.Payload)
	}
}

func (t *trial) observeInterest(o simnet.Observation, about *topic, packet []byte) {
	toOrigin := t.isOrigin(o.To)
	var interest ndn.Interest
	if o.What == simnet.Arrived && !toOrigin || interest.Decode(packet) != nil || interest.Validate() != nil {
		return
	}
	a := t.ledger.account(interest.Name)
	switch o.What {
	case simnet.Duplicated:
		a.duplicates++
	case simnet.Arrived:
		a.atOrigins++
		t.checkAtOrigin(about, a, &interest)
	default:
		t.ledger.interests++
		t.checkHops(a, &interest)
		if !toOrigin {
			t.ledger.noteBetweenNodes(a, t.nodeIndex(o.From), t.nodeIndex(o.To))
			t.checkBetweenNodes(about, a, interest.Name)
		}
	}
}

// noteCorruption marks the names that a damaged frame had and now has. No forwarder can tell such a packet
// from a good one, so little is promised for them. A frame that no longer decodes is only a loss.
func (t *trial) noteCorruption(o simnet.Observation) {
	if !decodes(o.Frame) {
		return
	}
	for _, wire := range [][]byte{o.Original, o.Frame} {
		var frame ndn.Frame
		if frame.Decode(wire) != nil {
			continue
		}
		name := packetName(frame.Payload)
		if about := t.topicOf(name); about != nil {
			about.corrupted = true
			t.ledger.account(name).corrupted = true
		}
	}
}

func decodes(wire []byte) bool {
	var frame ndn.Frame
	var interest ndn.Interest
	var data ndn.Data
	if frame.Decode(wire) != nil {
		return false
	}
	return data.Decode(frame.Payload) == nil || interest.Decode(frame.Payload) == nil && interest.Validate() == nil
}
