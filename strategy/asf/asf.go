// Package asf is NFD's adaptive SRTT-based forwarding strategy, version 5. For each FIB prefix it
// uses the working next hop with the least smoothed RTT, and now and then probes another with a copy
// of an Interest. It never retransmits by itself.
package asf

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

const (
	firstProbeWithin = 5 * time.Second
	// probeWait keeps a satisfied entry so that a slower probe is still measured.
	probeWait     = 50 * time.Millisecond
	maxNamespaces = 1 << 16
)

// Type describes the strategy. Its parameters are probing-interval (60 s), max-timeouts (3),
// measurements-lifetime (5 minutes) and those of fw.NewSuppression.
func Type() fw.StrategyType { return fw.StrategyType{Name: "asf", Version: 5, New: newStrategy} }

type strategy struct {
	fw.BaseStrategy
	context       *fw.Context
	suppression   fw.Suppression
	probeInterval time.Duration
	maxTimeouts   int
	lifetime      time.Duration
	namespaces    *simplelru.LRU[string, *namespace]
	latest        *namespace
	ranked        []candidate
}

func newStrategy(c *fw.Context) (fw.Strategy, error) {
	suppression, err := fw.NewSuppression(c)
	s := &strategy{
		context: c, suppression: suppression,
		probeInterval: fw.Param(c, "probing-interval", time.Minute),
		maxTimeouts:   fw.Param(c, "max-timeouts", 3),
		lifetime:      fw.Param(c, "measurements-lifetime", 5*time.Minute),
	}
	if s.probeInterval < time.Second || s.lifetime <= s.probeInterval || s.maxTimeouts < 0 {
		return nil, errors.New("probing-interval must be at least 1 s and below measurements-lifetime, and max-timeouts 0 or more")
	}
	s.namespaces, _ = simplelru.NewLRU[string, *namespace](maxNamespaces, nil) // fails only for a size below 1
	return s, err
}

type candidate struct {
	fw.NextHop
	health health
	srtt   time.Duration
}

// rank orders the accepted next hops: working by SRTT, then unmeasured, then failed; ties by cost and ID.
func (s *strategy) rank(space *namespace, route fw.Route, accept func(*fw.Face) bool) []candidate {
	s.ranked = s.ranked[:0]
	for _, hop := range route.NextHops {
		if !accept(hop.Face) {
			continue
		}
		c := candidate{NextHop: hop, health: unmeasured}
		if m := space.find(hop.Face, s.context.Now()); m != nil {
			if c.health = m.health; c.health == working {
				c.srtt = m.srtt
			}
		}
		s.ranked = append(s.ranked, c)
	}
	slices.SortFunc(s.ranked, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(a.health, b.health), cmp.Compare(a.srtt, b.srtt), cmp.Compare(a.Cost, b.Cost), cmp.Compare(a.Face.ID(), b.Face.ID()))
	})
	return s.ranked
}

func (s *strategy) OnInterest(p *fw.Pending, _ *fw.InRecord) {
	route, now := p.Route(), s.context.Now()
	space := s.namespace(route.Prefix)
	if !p.Awaiting() {
		if ranked := s.rank(space, route, p.Eligible); len(ranked) == 0 {
			p.Reject(ndn.NackNoRoute)
		} else {
			used := ranked[0].Face
			s.forward(p, space, used, fw.Forward{})
			s.probe(p, space, route, used)
		}
		return
	}
	unused := s.rank(space, route, func(face *fw.Face) bool {
		out := p.OutRecord(face)
		return p.Eligible(face) && (out == nil || out.Expiry <= now)
	})
	if len(unused) > 0 {
		if s.suppression.AllowTo(p, unused[0].Face) {
			s.forward(p, space, unused[0].Face, fw.Forward{})
		}
		return
	}
	if used := s.rank(space, route, p.Eligible); len(used) > 0 {
		oldest := slices.MinFunc(used, func(a, b candidate) int { return cmp.Compare(p.OutRecord(a.Face).SentAt, p.OutRecord(b.Face).SentAt) })
		if s.suppression.AllowTo(p, oldest.Face) {
			p.Forward(oldest.Face, fw.Forward{})
		}
	}
}

func (s *strategy) forward(p *fw.Pending, space *namespace, to *fw.Face, how fw.Forward) {
	p.Forward(to, how)
	if m := s.measurement(space, to); !m.timer.Running() {
		m.timed = append(m.timed[:0], p.Interest().Name...)
		m.timer.Reset(m.rto)
	}
}

// probe takes an unmeasured next hop if there is one. Otherwise rank j of n has weight n+1-j.
func (s *strategy) probe(p *fw.Pending, space *namespace, route fw.Route, used *fw.Face) {
	if s.context.Now() < space.nextProbe {
		return
	}
	others := s.rank(space, route, func(face *fw.Face) bool { return face != used && p.Eligible(face) })
	if len(others) == 0 {
		return
	}
	chosen := slices.IndexFunc(others, func(c candidate) bool { return c.health == unmeasured })
	if n := len(others); chosen < 0 {
		for draw := s.context.Rand().IntN(n * (n + 1) / 2); draw >= 0; draw -= n - chosen {
			chosen++
		}
	}
	s.forward(p, space, others[chosen].Face, fw.Forward{NewNonce: true})
	space.nextProbe = s.context.Now() + s.probeInterval
}

func (s *strategy) OnData(p *fw.Pending, arrival *fw.Arrival) {
	now := s.context.Now()
	m := s.namespace(p.Route().Prefix).find(arrival.From, now)
	if m == nil {
		return
	}
	if out := p.OutRecord(arrival.From); out != nil {
		m.addSample(now - out.SentAt)
	}
	m.expiry, m.timeouts = now+s.lifetime, 0
	m.stopTiming(arrival.Data.Name)
	p.Linger(probeWait)
}

func (s *strategy) OnNack(p *fw.Pending, from *fw.OutRecord) {
	if m := s.namespace(p.Route().Prefix).find(from.Face, s.context.Now()); m != nil {
		m.health, m.timeouts = failed, 0
		m.stopTiming(p.Interest().Name)
	}
	p.RelayNacks()
}
