// Package multicast is NFD's multicast strategy, version 5. An Interest goes to every next hop, also
// to one that is added while it is pending. It sends no Nack and relays none.
package multicast

import (
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

// Type describes the strategy. Its parameters are those of fw.NewSuppression.
func Type() fw.StrategyType {
	return fw.StrategyType{Name: "multicast", Version: 5, New: func(c *fw.Context) (fw.Strategy, error) {
		suppression, err := fw.NewSuppression(c)
		return &strategy{suppression: suppression}, err
	}}
}

type strategy struct {
	fw.BaseStrategy
	suppression fw.Suppression
}

func (s *strategy) OnInterest(p *fw.Pending, _ *fw.InRecord) {
	for _, hop := range p.Route().NextHops {
		if p.Eligible(hop.Face) && s.suppression.AllowTo(p, hop.Face) {
			p.Forward(hop.Face, fw.Forward{})
		}
	}
}

func (*strategy) OnNewNextHop(p *fw.Pending, hop fw.NextHop) {
	if p.Eligible(hop.Face) || len(p.InRecords()) > 1 {
		p.Forward(hop.Face, fw.Forward{})
	}
}

// OnLoop asks for no Nack. Copies meet wherever a group has two paths, and a Nack would end the
// sender's entry, which members who join there later still need.
func (*strategy) OnLoop(*fw.Face, *ndn.Interest) bool { return false }

// OnNack keeps the entry after a Duplicate Nack, for the same reason. Neighbours with an older
// release or another strategy still send them. An entry with a timer outlives its last upstream.
func (*strategy) OnNack(p *fw.Pending, from *fw.OutRecord) {
	if from.NackReason == ndn.NackDuplicate {
		p.WakeAfter(p.Interest().Lifetime)
	}
}
