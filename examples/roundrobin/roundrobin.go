// Package roundrobin is a strategy that uses the cheapest few next hops in turn.
package roundrobin

import (
	"errors"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

// Type describes the strategy. Its parameter is width, the number of next hops to use (2).
func Type() fw.StrategyType { return fw.StrategyType{Name: "round-robin", New: newStrategy} }

type strategy struct {
	fw.BaseStrategy
	suppression fw.Suppression
	width, turn int
}

func newStrategy(c *fw.Context) (fw.Strategy, error) {
	suppression, err := fw.NewSuppression(c)
	s := &strategy{suppression: suppression, width: fw.Param(c, "width", 2)}
	if s.width < 1 {
		return nil, errors.New("width must be at least 1")
	}
	return s, err
}

func (s *strategy) OnInterest(p *fw.Pending, _ *fw.InRecord) {
	if !s.suppression.Allow(p) {
		return
	}
	hops := p.Route().NextHops
	hops = hops[:min(len(hops), s.width)]
	for range hops {
		s.turn++
		if to := hops[s.turn%len(hops)].Face; p.Eligible(to) && p.Forward(to, fw.Forward{}) {
			return
		}
	}
	if !p.Awaiting() {
		p.Reject(ndn.NackNoRoute)
	}
}

func (*strategy) OnNack(p *fw.Pending, _ *fw.OutRecord) { p.RelayNacks() }
