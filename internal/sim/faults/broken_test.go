package faults

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
	"github.com/icdn-go/icdn/strategy/bestroute"
)

// sound is best-route. Each broken strategy embeds it and spoils one thing.
type sound struct {
	fw.Strategy
	view *partition.View
}

func withBroken() core.Plugins {
	plugins := core.Builtins()
	add := func(name string, spoil func(sound) fw.Strategy) {
		plugins.Strategies = append(plugins.Strategies, fw.StrategyType{Name: name, New: func(c *fw.Context) (fw.Strategy, error) {
			inner, err := bestroute.Type().New(c)
			return spoil(sound{inner, partition.Of(c)}), err
		}})
	}
	add("chained", func(s sound) fw.Strategy { return chained{s} })
	add("flooding", func(s sound) fw.Strategy { return flooding{s} })
	add("repeating", func(s sound) fw.Strategy { return repeating{s} })
	add("hammering", func(s sound) fw.Strategy { return hammering{s} })
	add("impatient", func(s sound) fw.Strategy { return impatient{s} })
	add("hoarding", func(s sound) fw.Strategy { return hoarding{s, map[string][]byte{}} })
	add("lingering", func(s sound) fw.Strategy { return lingering{s} })
	add("hintless", func(s sound) fw.Strategy { return hintless{s} })
	add("sluggish", func(s sound) fw.Strategy { return sluggish{s} })
	add("mistranslating", func(s sound) fw.Strategy { return mistranslating{s} })
	add("circular", func(s sound) fw.Strategy { return circular{s} })
	return plugins
}

func isCommand(p *fw.Pending) bool {
	_, last := p.Interest().Name.Split()
	return last.Type() == ndn.TypeParametersDigest
}

// chained is not broken. It makes the longest chain of best-route forwarders that the directory allows: each
// node passes Interests to the next by name, and the last to the origin.
type chained struct{ sound }

func (s chained) OnInterest(p *fw.Pending, from *fw.InRecord) {
	next := slices.IndexFunc(s.view.Peers(), func(peer *partition.Peer) bool { return peer.Node.Name > s.view.Self().Node.Name })
	if next >= 0 && p.Interest().Name.HasPrefix(ndn.MustParseName(appPrefix)) {
		p.Forward(s.view.Peers()[next].Face, fw.Forward{})
	} else {
		s.sound.OnInterest(p, from)
	}
}

// flooding also asks every neighbour for a copy. That costs the origin nothing, and every answer is right.
type flooding struct{ sound }

func (s flooding) OnInterest(p *fw.Pending, from *fw.InRecord) {
	if from.Tag != 0 {
		return
	}
	s.sound.OnInterest(p, from)
	for _, peer := range s.view.Peers() {
		p.Forward(peer.Face, fw.Forward{Tag: 1, NewNonce: true})
	}
}

// repeating sends a command a second time if its answer is late.
type repeating struct{ sound }

func (s repeating) OnInterest(p *fw.Pending, from *fw.InRecord) {
	s.sound.OnInterest(p, from)
	if isCommand(p) {
		p.WakeAfter(200 * time.Millisecond)
	}
}

func (repeating) OnTimer(p *fw.Pending) { askAgain(p) }

func askAgain(p *fw.Pending) {
	if asked := p.OutRecords(); len(asked) > 0 {
		p.Forward(asked[0].Face, fw.Forward{NewNonce: true})
	}
}

// hammering repeats a plain Interest for as long as it is pending.
type hammering struct{ sound }

func (s hammering) OnInterest(p *fw.Pending, from *fw.InRecord) {
	s.sound.OnInterest(p, from)
	if !isCommand(p) {
		p.WakeAfter(300 * time.Millisecond)
	}
}

func (hammering) OnTimer(p *fw.Pending) {
	askAgain(p)
	p.WakeAfter(300 * time.Millisecond)
}

// impatient takes silence for congestion.
type impatient struct{ sound }

func (s impatient) OnInterest(p *fw.Pending, from *fw.InRecord) {
	if len(p.OutRecords()) > 0 && !isCommand(p) {
		p.Reject(ndn.NackCongestion)
		return
	}
	s.sound.OnInterest(p, from)
}

// hoarding answers from a store of its own, in which nothing goes stale.
type hoarding struct {
	sound
	store map[string][]byte
}

func (s hoarding) OnInterest(p *fw.Pending, from *fw.InRecord) {
	if packet := s.store[string(p.Interest().Name)]; packet != nil {
		from.Face.Send(ndn.Frame{Payload: packet})
		return
	}
	s.sound.OnInterest(p, from)
}

func (s hoarding) OnData(p *fw.Pending, arrival *fw.Arrival) {
	s.store[string(p.Interest().Name)] = bytes.Clone(arrival.Data.Wire)
}

// lingering passes an Interest to a neighbour just before it expires. That gives it a whole new lifetime, near
// the end of which the neighbour asks again.
type lingering struct{ sound }

func (s lingering) OnInterest(p *fw.Pending, from *fw.InRecord) {
	s.sound.OnInterest(p, from)
	if !isCommand(p) {
		p.WakeAfter(p.Interest().Lifetime * 9 / 10)
	}
}

func (s lingering) OnTimer(p *fw.Pending) {
	peers := s.view.Peers()
	if len(peers) > 0 && p.InRecords()[0].Tag == 0 {
		p.Forward(peers[0].Face, fw.Forward{Tag: 1, NewNonce: true})
	} else {
		askAgain(p)
	}
}

// hintless also sends the origin a copy without the forwarding hint.
type hintless struct{ sound }

func (s hintless) OnInterest(p *fw.Pending, from *fw.InRecord) {
	s.sound.OnInterest(p, from)
	if len(p.Interest().ForwardingHint) > 0 && len(p.OutRecords()) > 0 {
		bare := ndn.Interest{Name: p.Interest().Name}
		p.OutRecords()[0].Face.Send(ndn.Frame{Payload: bare.Append(nil)})
	}
}

// sluggish ignores the first transmission of each Interest.
type sluggish struct{ sound }

func (s sluggish) OnInterest(p *fw.Pending, from *fw.InRecord) {
	seen := fw.StateOf[bool](p)
	if *seen {
		s.sound.OnInterest(p, from)
	}
	*seen = true
}

// mistranslating turns a producer's Nack into NoRoute.
type mistranslating struct{ sound }

func (mistranslating) OnNack(p *fw.Pending, _ *fw.OutRecord) { p.Reject(ndn.NackNoRoute) }

// circular passes every Interest to a neighbour, until it has made twenty hops.
type circular struct{ sound }

func (s circular) OnInterest(p *fw.Pending, from *fw.InRecord) {
	if peers := s.view.Peers(); len(peers) > 0 && p.Interest().HopLimit > hopLimit-20 {
		p.Forward(peers[0].Face, fw.Forward{NewNonce: true})
		return
	}
	s.sound.OnInterest(p, from)
}

// Best-route breaks none of these checks with the same seeds; see TestBestRouteUnderFaultsOnlyFailsToDeliver.
func TestEachBrokenStrategyFailsItsCheck(t *testing.T) {
	expected := map[string]Check{
		"flooding":       NodeLoad,
		"repeating":      AtMostOnce,
		"hammering":      OriginLoad,
		"impatient":      FalseNack,
		"hoarding":       Freshness,
		"lingering":      AfterLifetime,
		"hintless":       Hint,
		"sluggish":       Promptness,
		"mistranslating": SameAnswers,
		"circular":       Loop,
	}
	for name, check := range expected {
		t.Run(name, func(t *testing.T) {
			failures := search(t, withBroken(), 5, name)
			if !slices.ContainsFunc(failures, func(o Outcome) bool { return o.Broke(check) }) {
				t.Errorf("it passes %s; the failures are %v", check, failures)
			}
		})
	}
}
