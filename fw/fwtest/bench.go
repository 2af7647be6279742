// Package fwtest tests strategies and cache policies: a Bench is one engine with a fake clock and
// fake neighbours, and CheckStrategy and CheckPolicy are the contract that every plug-in should pass.
package fwtest

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/cachepolicy/lru"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/strategy/bestroute"
)

// Bench is an engine under test. It starts with best-route, LRU and a cache of 1 MiB.
type Bench struct {
	Engine *fw.Engine

	t     testing.TB
	nonce uint32
	trace strings.Builder
}

// New returns a Bench. Fields of the config that are zero get the defaults above.
func New(t testing.TB, config fw.Config) *Bench {
	t.Helper()
	if config.Strategy.New == nil {
		config.Strategy = bestroute.Type()
	}
	if config.Policy.New == nil {
		config.Policy = lru.Type()
	}
	if config.Cache == (fw.CacheConfig{}) {
		config.Cache.Bytes = 1 << 20
	}
	if config.Log == nil {
		config.Log = slog.New(slog.NewTextHandler(t.Output(), nil))
	}
	engine, err := fw.New(config)
	if err != nil {
		t.Fatal(err)
	}
	return &Bench{Engine: engine, t: t}
}

func (b *Bench) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

// SetStrategy chooses the strategy for a prefix.
func (b *Bench) SetStrategy(prefix string, typ fw.StrategyType, params fw.Params) {
	b.t.Helper()
	b.must(b.Engine.SetStrategy(ndn.MustParseName(prefix), typ, params))
}

// Advance lets time pass, and runs each timer at its own moment.
func (b *Bench) Advance(duration time.Duration) {
	end := b.Engine.Now() + duration
	for at, ok := b.Engine.NextDeadline(); ok && at < end; at, ok = b.Engine.NextDeadline() {
		b.Engine.Advance(at)
	}
	b.Engine.Advance(end)
}

// Peer is the other end of a face.
type Peer struct {
	Face *fw.Face

	bench    *Bench
	received []Packet
}

// Packet is a frame that the engine sent. Exactly one of Interest and Data is set; a Nack has Interest.
type Packet struct {
	ndn.Frame
	Interest *ndn.Interest
	Data     *ndn.Data
}

// String gives the form that Peer.Expect takes: "Interest /a", "Data /a" or "Nack NoRoute /a".
func (p Packet) String() string {
	switch {
	case p.Data != nil:
		return "Data " + p.Data.Name.String()
	case p.Nack:
		return fmt.Sprintf("Nack %s %s", p.NackReason, p.Interest.Name)
	}
	return "Interest " + p.Interest.Name.String()
}

type peerLink struct{ *Peer }

func (l peerLink) Send(frame *ndn.Frame) {
	var packet Packet
	l.bench.must(packet.Decode(frame.Append(nil)))
	if ndn.IsInterest(packet.Payload) {
		packet.Interest = &ndn.Interest{}
		l.bench.must(packet.Interest.Decode(packet.Payload))
	} else {
		packet.Data = &ndn.Data{}
		l.bench.must(packet.Data.Decode(packet.Payload))
	}
	l.received = append(l.received, packet)
	fmt.Fprintln(&l.bench.trace, l.bench.Engine.Now(), l.Face.ID(), packet)
}

// App adds a local face.
func (b *Bench) App() *Peer { return b.peer(true) }

// Neighbour adds a face that is not local.
func (b *Bench) Neighbour() *Peer { return b.peer(false) }

func (b *Bench) peer(local bool) *Peer {
	p := &Peer{bench: b}
	p.Face = b.Engine.AddFace(peerLink{p}, local)
	return p
}

// Serve adds a route to the peer, and returns the peer.
func (p *Peer) Serve(prefix string, cost uint64) *Peer {
	p.bench.t.Helper()
	p.bench.must(p.bench.Engine.AddRoute(ndn.MustParseName(prefix), p.Face, cost))
	return p
}

// Send gives the engine any frame.
func (p *Peer) Send(frame ndn.Frame) {
	frame.Payload = slices.Clone(frame.Payload)
	p.bench.Engine.Receive(p.Face, &frame)
}

// Ask sends an Interest with a new nonce and no flags.
func (p *Peer) Ask(name string) { p.SendInterest(ndn.Interest{Name: ndn.MustParseName(name)}) }

// SendInterest sends an Interest, with a new nonce if that is 0.
func (p *Peer) SendInterest(interest ndn.Interest) {
	if interest.Nonce == 0 {
		p.bench.nonce++
		interest.Nonce = p.bench.nonce
	}
	p.Send(ndn.Frame{Payload: interest.Append(nil)})
}

// Answer sends Data that stays fresh for an hour.
func (p *Peer) Answer(name string) {
	p.SendData(ndn.Data{Name: ndn.MustParseName(name), Freshness: time.Hour})
}

// SendData sends Data, signed with a digest.
func (p *Peer) SendData(data ndn.Data) { p.Send(ndn.Frame{Payload: data.Append(nil, ndn.Signer{})}) }

// Refuse sends a Nack for an Interest that the peer received.
func (p *Peer) Refuse(interest Packet, reason ndn.NackReason) {
	p.Send(ndn.Frame{Payload: interest.Payload, Nack: true, NackReason: reason})
}

// Take returns, and forgets, what the peer has received.
func (p *Peer) Take() []Packet {
	received := p.received
	p.received = nil
	return received
}

// Expect is Take, but fails the test unless the packets are exactly these. With no argument it expects nothing.
func (p *Peer) Expect(want ...string) []Packet {
	p.bench.t.Helper()
	received := p.Take()
	if !slices.EqualFunc(received, want, func(got Packet, want string) bool { return got.String() == want }) {
		p.bench.t.Fatalf("at %v face %d received %q, want %q", p.bench.Engine.Now(), p.Face.ID(), received, want)
	}
	return received
}
