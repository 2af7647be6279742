package candidates

import (
	"slices"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/reliable"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/partition"
)

// maxPlanned is how many neighbours an Interest tries before the origin.
const maxPlanned = 4

// advance asks the next candidate, and refuses the Interest if there is none.
func (s *Chain) advance(p *fw.Pending, f *fetch) {
	if f.release(); f.sends >= maxSends {
		return
	}
	lowest, highest := tier.Copy, tier.Consumer
	for _, in := range p.InRecords() {
		lowest, highest = min(lowest, tier.Of(in.Tag)), max(highest, tier.Of(in.Tag))
	}
	if origin, resolved := p.Route().Source.(*partition.Origin); resolved && highest < tier.Origin {
		f.origin = origin // the directory or the egress may have changed
	}
	if highest <= tier.RP && f.rounds == 0 && f.sends < maxPlanned {
		s.request = Request{Key: dht.KeyOf(p.Interest().Name), Origin: f.origin, Direct: highest == tier.Consumer, pending: p}
		if step := s.Plan(&s.request); step.Wait > 0 {
			p.WakeAfter(step.Wait)
			return
		} else if step.Peer != nil && s.ask(p, f, step.Peer.Face, step.Role, uint64(step.Role)) {
			return
		}
	}
	if s.askOrigin(p, f, lowest < tier.Relay) {
		return
	}
	p.Reject(tier.Refusal(p))
}

// askOrigin asks the first address that has neither refused nor fallen silent. Once all are silent
// it takes them in turn, and asks a neighbour to try as well.
func (s *Chain) askOrigin(p *fw.Pending, f *fetch, mayDetour bool) bool {
	var chosen *partition.Upstream
	for turn := range 2 * len(f.origin.Upstreams) {
		count := len(f.origin.Upstreams)
		u := &f.origin.Upstreams[(turn+turn/count*f.rounds)%count]
		out := p.OutRecord(u.Face)
		refused := out != nil && out.Nacked && tier.Of(out.Tag) != tier.Copy
		if !refused && !u.Face.Removed() && (turn >= count || !s.path(u.Face).silent) {
			chosen = u
			break
		}
	}
	if chosen == nil {
		return false
	}
	tag := uint64(0)
	if chosen.IsNode {
		tag = uint64(tier.Origin)
	}
	if !s.ask(p, f, chosen.Face, tier.Origin, tag) {
		return false
	}
	s.View.Stats().OriginInterests++
	// Over reliable links the downstream does not move on by itself, so an address that has never answered
	// is not waited for alone once another has failed.
	doubtful := f.target.silent || chosen.Face.Reliable && f.rounds > 0 && f.target.reply.Samples == 0
	if doubtful && mayDetour && f.origin != f.origin.Own {
		s.askDetour(p, f)
	}
	f.rounds++
	return true
}

// askDetour tries the relay that worked last, and then a few others at a time. One that is itself
// waiting here is asked too: as a relay it goes to the origin, and it may have done so already.
func (s *Chain) askDetour(p *fw.Pending, f *fetch) {
	const atOnce = 4
	peers := slices.DeleteFunc(slices.Clone(s.View.Peers()), func(peer *partition.Peer) bool {
		return !answering(peer) || slices.ContainsFunc(f.origin.Upstreams, func(u partition.Upstream) bool { return u.Face == peer.Face })
	})
	if f.rounds == 0 && slices.Contains(peers, s.detour) {
		peers = []*partition.Peer{s.detour}
	}
	s.context.Rand().Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	for _, peer := range peers[:min(len(peers), atOnce)] {
		p.Forward(peer.Face, fw.Forward{Tag: uint64(tier.Relay), NewNonce: true})
		s.View.Stats().Probes++
	}
}

// ask makes an upstream the one that the Interest waits for. It sends nothing if a reliable link still
// has the same request.
func (s *Chain) ask(p *fw.Pending, f *fetch, to *fw.Face, role tier.Tier, tag uint64) bool {
	now, target, out := s.context.Now(), s.path(to), p.OutRecord(to)
	onItsWay := out != nil && out.Tag == tag && reliable.Awaited(out, now, target.need(role))
	if !onItsWay && !s.send(p, f, to, tag) {
		return false
	}
	timeout := min(target.need(role)<<min(f.rounds, 4), maxTimeout)
	f.target, f.role, f.sentAt = target, role, now
	f.deadline = now + timeout
	target.outstanding++
	if to.Reliable {
		timeout = reliable.Recheck(0)
	}
	p.WakeAfter(timeout)
	return true
}

// send forwards the Interest. Only the first copy keeps its nonce: later ones would be taken for a loop
// where they meet it.
func (s *Chain) send(p *fw.Pending, f *fetch, to *fw.Face, tag uint64) bool {
	if !p.Forward(to, fw.Forward{Tag: tag, NewNonce: f.sends > 0}) {
		return false
	}
	if f.sends > 0 {
		s.View.Stats().Retries++
	}
	f.sends++
	return true
}
