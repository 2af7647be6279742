package faults

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
)

// answer is how a request ended, in terms that do not depend on when it did.
type answer string

const (
	noAnswer        answer = ""
	originData      answer = "the origin's Data"
	localData       answer = "the local application's Data"
	replayRefused   answer = "a refusal as a replay"
	applicationNack answer = "an application Nack"
	wrongBytes      answer = "Data that no producer made"
)

func nackAnswer(reason ndn.NackReason) answer { return answer("Nack " + reason.String()) }

// A packet's content is a hash of its name, the time of its making, and an index in stampedAnswers.
const contentSize = 200

var stampedAnswers = []answer{originData, localData, replayRefused, applicationNack}

// notYetFreshness is that of an application Nack.
const notYetFreshness = 100 * time.Millisecond

// readStamp returns what a packet says, and when it was made.
func readStamp(data *ndn.Data) (says answer, madeAt time.Duration) {
	content := data.Content
	if len(content) != contentSize || binary.BigEndian.Uint64(content) != xxhash.Sum64(data.Name) || int(content[16]) >= len(stampedAnswers) {
		return wrongBytes, 0
	}
	return stampedAnswers[content[16]], time.Duration(binary.BigEndian.Uint64(content[8:]))
}

// producer answers for every topic at one host.
type producer struct {
	trial *trial
	host  *simnet.Host
	// unknown is how it refuses a name outside all topics.
	unknown refusal

	content [contentSize]byte
	wire    []byte
}

// decodeInterest reports whether a frame holds a valid Interest that is not a Nack.
func decodeInterest(wire []byte, interest *ndn.Interest) bool {
	var frame ndn.Frame
	return frame.Decode(wire) == nil && !frame.Nack && interest.Decode(frame.Payload) == nil && interest.Validate() == nil
}

func (p *producer) receive(from *simnet.Host, wire []byte) {
	var interest ndn.Interest
	if !decodeInterest(wire, &interest) {
		return
	}
	about := p.trial.topicOf(interest.Name)
	if about == nil {
		p.refuse(from, &interest, p.unknown)
		return
	}
	if !carriesHint(&interest, about.hint) {
		p.nack(from, &interest, ndn.NackNoRoute)
		return
	}
	data := ndn.Data{Name: interest.Name, Freshness: about.freshness}
	switch about.kind {
	case download, live:
		p.serveSegment(from, &interest, about)
	case command:
		p.runCommand(from, &interest, about)
	case missing:
		p.refuse(from, &interest, about.refusal)
	case longPoll:
		if about.readyAt < p.trial.Now()+interest.Lifetime {
			p.sendAt(about.readyAt, from, data)
		}
	case news:
		if interest.CanBePrefix {
			version := uint64(p.trial.Now() / about.period)
			data.Name = data.Name.Append(ndn.NumberComponent(ndn.TypeVersion, version))
		}
		p.send(from, data, originData)
	case pages:
		p.send(from, data, originData)
	}
}

// carriesHint reports whether an Interest has a hint. Every Interest has the nil hint.
func carriesHint(interest *ndn.Interest, hint ndn.Name) bool {
	return hint == nil || slices.ContainsFunc(slices.Collect(interest.Hints()), hint.Equal)
}

func (p *producer) serveSegment(from *simnet.Host, interest *ndn.Interest, about *topic) {
	data := ndn.Data{Name: interest.Name, Freshness: about.freshness}
	_, last := interest.Name.Split()
	segment, isSegment := last.Number(ndn.TypeSegment)
	switch {
	case !isSegment || segment >= maxSegments:
		p.nack(from, interest, ndn.NackNone)
	case about.kind == download:
		data.FinalBlockID = ndn.NumberComponent(ndn.TypeSegment, maxSegments-1)
		p.send(from, data, originData)
	case p.trial.Now() < about.readyAt+time.Duration(segment)*about.period:
		p.refuse(from, interest, about.refusal)
	default:
		p.send(from, data, originData)
	}
}

// runCommand answers once the command has had its time. The origins share one memory of signed commands, and
// refuse a replay at once.
func (p *producer) runCommand(from *simnet.Host, interest *ndn.Interest, about *topic) {
	data := ndn.Data{Name: interest.Name, Freshness: about.freshness}
	if about.signed && p.trial.ledger.account(interest.Name).atOrigins > 1 {
		p.send(from, data, replayRefused)
	} else {
		p.sendAt(p.trial.Now()+about.period, from, data)
	}
}

func (p *producer) refuse(to *simnet.Host, interest *ndn.Interest, how refusal) {
	switch how {
	case byNetworkNack:
		p.nack(to, interest, ndn.NackNone)
	case byApplicationNack:
		p.send(to, ndn.Data{Name: interest.Name, ContentType: ndn.ContentNack, Freshness: notYetFreshness}, applicationNack)
	case bySilence:
	}
}

func (p *producer) nack(to *simnet.Host, interest *ndn.Interest, reason ndn.NackReason) {
	p.wire = (&ndn.Frame{Payload: interest.Wire, Nack: true, NackReason: reason}).Append(p.wire[:0])
	p.host.Send(to, p.wire)
}

func (p *producer) sendAt(at time.Duration, to *simnet.Host, data ndn.Data) {
	data.Name = data.Name.Clone()
	p.trial.At(at, func() { p.send(to, data, originData) })
}

func (p *producer) send(to *simnet.Host, data ndn.Data, says answer) {
	binary.BigEndian.PutUint64(p.content[:], xxhash.Sum64(data.Name))
	binary.BigEndian.PutUint64(p.content[8:], uint64(p.trial.Now()))
	p.content[16] = byte(slices.Index(stampedAnswers, says))
	data.Content = p.content[:]
	p.wire = data.Append(p.wire[:0], ndn.Signer{})
	p.host.Send(to, p.wire)
}

// localApplication has a route on one node for names that the origins serve too. It answers only its own.
type localApplication struct {
	producer
	node  *simnet.Forwarder
	topic *topic
	own   ndn.Name
	// nacks says that it refuses other names, for reason. Otherwise it ignores them.
	nacks  bool
	reason ndn.NackReason
	// visits keeps the consumers' names apart.
	visits int
}

func (t *trial) addLocalApplication() {
	node := pick(t.dice, t.nodes...)
	host := t.AddHost("local-app", node.Site)
	host.Local = true
	about := t.addTopic(pages, sitePrefix+"/pages")
	t.local = &localApplication{
		producer: producer{trial: t, host: host},
		node:     node,
		topic:    about,
		own:      about.prefix.Append(ndn.Generic("own")),
		nacks:    t.dice.oneIn(2),
		reason:   pick(t.dice, ndn.NackNoRoute, ndn.NackNone),
	}
	host.Deliver = t.local.receive
	prefix := pick(t.dice, ndn.MustParseName(sitePrefix), about.prefix)
	node.Routes = append(node.Routes, simnet.Route{Prefix: prefix, Via: host.Address})
	t.note("an application on %s has a route for %s", node.Options.Name, prefix)
}

func (a *localApplication) receive(from *simnet.Host, wire []byte) {
	var interest ndn.Interest
	switch {
	case !decodeInterest(wire, &interest):
	case interest.Name.HasPrefix(a.own):
		a.send(from, ndn.Data{Name: interest.Name}, localData)
	case a.nacks:
		a.nack(from, &interest, a.reason)
	}
}
