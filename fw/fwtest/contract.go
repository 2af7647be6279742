package fwtest

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/strategy/bestroute"
)

// Prefix is the one that the contract tests use.
const Prefix = "/contract"

// Setup is optional for a contract test. It makes the upstreams serve Prefix in place of plain routes.
// It runs before the plug-in is made, so it can give the engine a Host.
type Setup func(b *Bench, upstreams []*Peer)

// rig is a Bench with two consumers and three upstreams.
type rig struct {
	*Bench
	consumers, upstreams []*Peer
}

func newRig(t *testing.T, config fw.Config, setups []Setup) *rig {
	b := New(t, config)
	r := &rig{b, []*Peer{b.App(), b.App()}, []*Peer{b.Neighbour(), b.Neighbour(), b.Neighbour()}}
	for _, setup := range setups {
		setup(b, r.upstreams)
	}
	for i := 0; i < len(r.upstreams) && len(setups) == 0; i++ {
		r.upstreams[i].Serve(Prefix, uint64(i))
	}
	t.Cleanup(func() {
		if b.Engine.Counters().PluginPanics > 0 {
			t.Error("the plug-in panicked; see the log")
		}
	})
	return r
}

// respond shows each Interest at an upstream to act, for a second or until they stop coming.
func (r *rig) respond(act func(*Peer, Packet)) {
	for range 100 {
		for _, upstream := range r.upstreams {
			for _, packet := range upstream.Take() {
				if packet.Interest != nil && !packet.Nack {
					act(upstream, packet)
				}
			}
		}
		r.Advance(10 * time.Millisecond)
	}
}

func answer(upstream *Peer, p Packet) { upstream.Answer(p.Interest.Name.String()) }

func (r *rig) expectDrained() {
	r.t.Helper()
	if r.Advance(time.Minute); r.Engine.Counters().PITEntries != 0 {
		r.t.Error("Interests are still pending a minute after the last request")
	}
}

// CheckStrategy tests what users expect of any strategy: it delivers, copes with Nacks, silence, lost
// faces and being swapped in, sends a bounded number of copies, and gives the same run for the same seed.
func CheckStrategy(t *testing.T, typ fw.StrategyType, params fw.Params, setup ...Setup) {
	const name = Prefix + "/a"
	start := func(t *testing.T) *rig {
		r := newRig(t, fw.Config{}, setup)
		r.SetStrategy(Prefix, typ, params)
		return r
	}
	t.Run("delivers once to each consumer", func(t *testing.T) {
		r := start(t)
		r.consumers[0].Ask(name)
		r.consumers[1].Ask(name)
		r.respond(answer)
		r.consumers[0].Expect("Data " + name)
		r.consumers[1].Expect("Data " + name)
		r.expectDrained()
	})
	t.Run("ends when all refuse or are silent", func(t *testing.T) {
		for _, refuse := range []bool{true, false} {
			r, copies := start(t), 0
			r.consumers[0].Ask(name)
			for range 10 {
				r.respond(func(upstream *Peer, p Packet) {
					if copies++; refuse {
						upstream.Refuse(p, ndn.NackNoRoute)
					}
				})
			}
			if r.expectDrained(); copies == 0 || copies > 64 {
				t.Errorf("one Interest was sent %d times", copies)
			}
		}
	})
	t.Run("takes over pending Interests", func(t *testing.T) {
		r := newRig(t, fw.Config{}, setup)
		r.SetStrategy(Prefix, bestroute.Type(), nil)
		r.consumers[0].Ask(name)
		r.SetStrategy(Prefix, typ, params)
		r.respond(answer)
		r.consumers[0].Expect("Data " + name)
	})
	t.Run("survives a storm, the same way twice", func(t *testing.T) {
		if first := storm(start(t)); first != storm(start(t)) {
			t.Error("two runs differ; use only Context.Now and Context.Rand, and do not depend on a map's order")
		}
	})
}

// storm mixes requests, replies, Nacks, silence and the loss of faces, and returns all that the engine sent.
func storm(r *rig) string {
	random := rand.New(rand.NewPCG(1, 2))
	for step := range 3000 {
		name := fmt.Sprintf("%s/%d/v=1/seg=%d", Prefix, random.IntN(30), random.IntN(20))
		r.consumers[random.IntN(2)].SendInterest(ndn.Interest{Name: ndn.MustParseName(name), MustBeFresh: step%3 == 0})
		upstream := r.upstreams[random.IntN(3)]
		for _, p := range upstream.Take() {
			switch roll := random.IntN(10); {
			case p.Interest == nil || p.Nack || roll == 0:
			case roll <= 2:
				upstream.Refuse(p, []ndn.NackReason{ndn.NackNone, ndn.NackCongestion, ndn.NackDuplicate, ndn.NackNoRoute}[random.IntN(4)])
			default:
				upstream.SendData(ndn.Data{Name: p.Interest.Name, FinalBlockID: ndn.NumberComponent(ndn.TypeSegment, 19)})
			}
		}
		if r.Advance(time.Duration(random.IntN(20)) * time.Millisecond); step >= 2500 && step%200 == 0 {
			r.Engine.RemoveFace(r.upstreams[step/200%3].Face)
		}
	}
	r.expectDrained()
	return r.trace.String()
}

// CheckPolicy tests what the store needs of any cache policy: it always names a stored packet as the
// victim, through hits, replacement, staleness, erasure and resizing, and gives the same run twice.
func CheckPolicy(t *testing.T, typ fw.PolicyType, params fw.Params, setup ...Setup) {
	run := func() string {
		r := newRig(t, fw.Config{Cache: fw.CacheConfig{Bytes: 100_000}}, setup)
		random := rand.New(rand.NewPCG(3, 4))
		for step := range 6000 {
			switch {
			case step == 100:
				r.must(r.Engine.SetCachePolicy(typ, params))
			case step%1000 == 999:
				r.Engine.SetCache(fw.CacheConfig{Bytes: int64(20_000 + random.IntN(200_000))})
			case step%200 == 199:
				r.Engine.Erase(ndn.MustParseName(fmt.Sprintf("%s/%d", Prefix, random.IntN(5))), 7)
			}
			r.fetchRandom(random)
			if used, limit := r.Engine.Counters().CacheBytes, r.Engine.Cache().Bytes; used > limit {
				t.Fatalf("the store holds %d bytes of %d", used, limit)
			}
			r.Advance(time.Duration(random.IntN(20)) * time.Millisecond)
		}
		if r.Engine.Counters().CacheHits < 100 {
			t.Errorf("only %d hits in 6,000 requests for a few popular contents", r.Engine.Counters().CacheHits)
		}
		if r.Engine.SetCache(fw.CacheConfig{}); r.Engine.Counters().CacheBytes != 0 {
			t.Error("the store cannot be emptied")
		}
		return r.trace.String()
	}
	if first := run(); first != run() {
		t.Error("two runs differ; use only Context.Now and Context.Rand, and do not depend on a map's order")
	}
}

func (r *rig) fetchRandom(random *rand.Rand) {
	name := ndn.MustParseName(fmt.Sprintf("%s/%d/v=1/seg=%d", Prefix, int(random.ExpFloat64()*8), random.IntN(5)))
	r.consumers[0].SendInterest(ndn.Interest{Name: name, MustBeFresh: random.IntN(4) == 0})
	for _, upstream := range r.upstreams {
		for range upstream.Take() {
			freshness := time.Duration(random.IntN(4)) * time.Second
			upstream.SendData(ndn.Data{Name: name, Content: bytes.Repeat(name, random.IntN(200)), Freshness: freshness})
		}
	}
	data := r.consumers[0].Expect("Data " + name.String())[0].Data
	if !data.Signature.VerifyDigest() {
		r.t.Fatalf("%s was damaged", name)
	}
}
