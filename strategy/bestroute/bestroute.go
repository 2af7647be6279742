// Package bestroute is NFD's best-route strategy, version 5. An Interest goes to the cheapest next
// hop. A retransmission goes to the cheapest one not yet asked, then to the one asked longest ago.
// A Nack causes no retry.
package bestroute

import (
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

// Type describes the strategy. Its parameters are those of fw.NewSuppression.
func Type() fw.StrategyType {
	return fw.StrategyType{Name: "best-route", Version: 5, New: func(c *fw.Context) (fw.Strategy, error) {
		suppression, err := fw.NewSuppression(c)
		return &strategy{context: c, suppression: suppression}, err
	}}
}

type strategy struct {
	fw.BaseStrategy
	context     *fw.Context
	suppression fw.Suppression
}

func (s *strategy) OnInterest(p *fw.Pending, _ *fw.InRecord) {
	if !s.suppression.Allow(p) {
		return
	}
	retransmission := p.Awaiting()
	var oldest *fw.OutRecord
	for _, hop := range p.Route().NextHops {
		if !p.Eligible(hop.Face) {
			continue
		}
		out := p.OutRecord(hop.Face)
		if !retransmission || out == nil || out.Expiry <= s.context.Now() {
			p.Forward(hop.Face, fw.Forward{})
			return
		}
		if oldest == nil || out.SentAt < oldest.SentAt {
			oldest = out
		}
	}
	if oldest != nil {
		p.Forward(oldest.Face, fw.Forward{})
	} else if !retransmission {
		p.Reject(ndn.NackNoRoute)
	}
}

func (*strategy) OnNack(p *fw.Pending, _ *fw.OutRecord) { p.RelayNacks() }
