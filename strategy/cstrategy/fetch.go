package cstrategy

import (
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/failover"
	"github.com/icdn-go/icdn/internal/cdn/tier"
)

// fetch is the strategy's record of one pending Interest.
type fetch struct {
	failover.Fetch
	stream *stream // set on a prefetch
	charge charge
}

// planner is the strategy as package failover sees it.
type planner struct{ *strategy }

func (planner) Fetch(p *fw.Pending) *failover.Fetch { return &fw.StateOf[fetch](p).Fetch }

func (s planner) Plan(p *fw.Pending, f *failover.Fetch) failover.Step {
	chosen, ok := s.pickInPartition(p, f)
	if !ok {
		return failover.Step{}
	}
	return failover.Step{To: chosen.path.Path, Role: chosen.tier}
}

// ChooseAddress keeps to one address for new Interests, and measures the others now and then.
func (s planner) ChooseAddress(p *fw.Pending, f *failover.Fetch, addresses []*failover.Path) *failover.Path {
	s.candidates = s.candidates[:0]
	for _, address := range addresses {
		s.candidates = append(s.candidates, s.rank(s.path(address.Face), tier.Origin))
	}
	if f.Sends > 0 {
		return cheapest(s.candidates).path.Path
	}
	chosen := s.choose(&s.path(f.Origin.Upstreams[0].Face).choice, s.candidates).path
	for _, other := range s.candidates {
		if other.path != chosen {
			s.probeOrigin(p, f, other.path, probeInterval)
		}
	}
	return chosen.Path
}

func (s planner) Asked(p *fw.Pending, f *failover.Fetch) {
	if f.Sends == 1 {
		s.probeBudget = min(s.probeBudget+s.probeShare, maxProbeBurst)
	}
	s.debit(fw.StateOf[fetch](p))
}

func (s planner) Unanswered(p *fw.Pending, f *failover.Fetch, why failover.Outcome) {
	now, charge := s.context.Now(), &fw.StateOf[fetch](p).charge
	// Other names than segments often go unanswered on a sound path.
	if why == failover.Lost && f.Key.HasSegment {
		s.path(f.Target.Face).loss.noteLost(now)
	}
	if why == failover.Abandoned {
		charge.cancel()
	} else {
		charge.lose(now)
	}
}

func (s planner) Missed(_ *fw.Pending, f *failover.Fetch, neighbour *failover.Path) {
	s.content(f.Key.Hash).noteMiss(s.path(neighbour.Face), s.context.Now())
}

func (s planner) StillWants(p *fw.Pending) bool {
	st := fw.StateOf[fetch](p).stream
	return st != nil && !st.reader.Removed() && s.context.Now()-st.lastRead <= streamIdle
}

// learn updates the figures by which a path is ranked and paced, and reports whether the upstream is near.
func (s *strategy) learn(f *fetch, u *path, reply failover.Reply, arrival *fw.Arrival) (near bool) {
	out := reply.Out
	u.loss.noteAnswered()
	// A web server's pace says nothing of the link.
	if !out.Resent && (!reply.Waited || f.Origin.Entry.HTTP == "") {
		s.measureBandwidth(u, out.SentAt, len(arrival.Data.Wire))
	}
	if u.Path == f.Target {
		s.credit(f, out, arrival)
	}
	return !out.Resent && u.near(reply.Waited, out.SentAt, s.context.Now())
}
