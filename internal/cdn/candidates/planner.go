package candidates

import (
	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/failover"
	"github.com/icdn-go/icdn/internal/cdn/tier"
)

// planner is a Chain as package failover sees it.
type planner struct{ chain *Chain }

func (planner) Fetch(p *fw.Pending) *failover.Fetch { return &fw.StateOf[fetch](p).Fetch }

func (l planner) Plan(p *fw.Pending, f *failover.Fetch) failover.Step {
	s := l.chain
	if f.AskedOrigin || len(p.OutRecords()) >= maxPlanned {
		return failover.Step{}
	}
	s.request = Request{Key: f.Key, Origin: f.Origin, Direct: s.machine.Askers(p, f).Highest == tier.Consumer, pending: p}
	step := s.Plan(&s.request)
	if step.Wait > 0 || step.Peer == nil {
		return failover.Step{Wait: step.Wait}
	}
	return failover.Step{To: s.machine.Path(step.Peer.Face), Role: step.Role}
}

// ChooseAddress keeps to the directory's order.
func (planner) ChooseAddress(_ *fw.Pending, _ *failover.Fetch, addresses []*failover.Path) *failover.Path {
	return addresses[0]
}

func (l planner) Asked(p *fw.Pending, _ *failover.Fetch) {
	f := fw.StateOf[fetch](p)
	f.release()
	f.load = l.chain.loadOf(f.Target.Face)
	f.load.outstanding++
}

func (planner) Unanswered(p *fw.Pending, _ *failover.Fetch, _ failover.Outcome) {
	fw.StateOf[fetch](p).release()
}

func (l planner) Missed(p *fw.Pending, _ *failover.Fetch, neighbour *failover.Path) {
	peer := l.chain.View.PeerOn(neighbour.Face)
	if l.chain.Missed != nil && peer != nil {
		l.chain.Missed(dht.KeyOf(p.Interest().Name), peer)
	}
}

// StillWants is false, as these strategies do not prefetch.
func (planner) StillWants(*fw.Pending) bool { return false }
