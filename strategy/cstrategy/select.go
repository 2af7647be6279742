package cstrategy

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/failover"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/partition"
)

const (
	// missMemory is how long a hot node that lacked a segment is passed over for that content.
	missMemory = 5 * time.Second
	// The origin replaces an RP whose cache hits take over twice as long plus bypassMargin, for bypassAfter.
	bypassMargin = 20 * time.Millisecond
	bypassAfter  = 10 * time.Second
	maxSlowRPs   = 4096
)

// content is what is known of one content that has more than one candidate.
type content struct {
	choice     choice
	candidates int
	nextProbe  time.Duration
	missed     [4]struct {
		by *path
		at time.Duration
	}
}

func (s *strategy) content(hash uint64) *content {
	c, ok := s.contents.Get(hash)
	if !ok {
		c = &content{nextProbe: s.context.Now() + probeInterval}
		s.contents.Add(hash, c)
	}
	return c
}

func (c *content) noteMiss(by *path, now time.Duration) {
	oldest := &c.missed[0]
	for i := range c.missed {
		if c.missed[i].by == by {
			oldest = &c.missed[i]
			break
		}
		if c.missed[i].at < oldest.at {
			oldest = &c.missed[i]
		}
	}
	oldest.by, oldest.at = by, now
}

func (c *content) missedBy(u *path, now time.Duration) bool {
	for _, miss := range c.missed {
		if miss.by == u && now-miss.at < missMemory {
			return true
		}
	}
	return false
}

// partitionCandidates lists the hot nodes and RPs that are worth asking for a key, the RPs last. If no RP
// is, the node that would succeed it stands in. The result is valid until the next call.
func (s *strategy) partitionCandidates(key *dht.Key, origin *partition.Origin) []candidate {
	point, self := s.view.Point(*key), s.view.Self()
	rps := s.view.RPs(point)
	usable := func(peer *partition.Peer) bool { return peer == self || s.worthAsking(s.path(peer.Face), origin) }
	if !slices.ContainsFunc(rps, usable) {
		s.succession = s.view.AppendSuccession(s.succession[:0], point)
		at := slices.IndexFunc(s.succession, usable)
		rps = s.succession[at : at+1]
	}
	if slices.Contains(rps, self) {
		rps = nil
	}
	list := s.candidates[:0]
	if s.useHotNodes && !key.Discovery {
		for _, face := range s.context.Copies(key.Content) {
			u := s.path(face)
			if s.worthAsking(u, origin) && !slices.Contains(rps, s.view.PeerOn(face)) && !s.content(key.Hash).missedBy(u, s.context.Now()) {
				list = append(list, s.rank(u, tier.Copy))
			}
		}
	}
	hotNodes := len(list)
	for _, rp := range rps {
		if usable(rp) {
			c := s.rank(s.path(rp.Face), tier.RP)
			if hotNodes > 0 {
				// A hot node has said that it holds the content; the RP may have to ask the origin.
				c.cost += c.cost/4 + 5*time.Millisecond
			}
			list = append(list, c)
		}
	}
	s.candidates = list
	return list
}

func (s *strategy) worthAsking(u *path, origin *partition.Origin) bool {
	return s.machine.Reachable(u.Path) && !s.thin(u, origin)
}

// pickInPartition returns the hot node or RP to ask next, if any is left.
func (s *strategy) pickInPartition(p *fw.Pending, f *failover.Fetch) (chosen candidate, ok bool) {
	for _, out := range p.OutRecords() {
		if tier.Of(out.Tag) == tier.RP && s.machine.Reachable(s.machine.Path(out.Face)) {
			return chosen, false // an RP has had its chance; another would meet the same trouble
		}
	}
	list := slices.DeleteFunc(s.partitionCandidates(&f.Key, f.Origin), func(c candidate) bool {
		return c.tier == tier.Copy && p.OutRecord(c.path.Face) != nil
	})
	switch len(list) {
	case 0:
		return chosen, false
	case 1:
		chosen = list[0]
	default:
		c := s.content(f.Key.Hash)
		if c.candidates != len(list) {
			c.candidates, c.choice = len(list), choice{}
		}
		chosen = s.choose(&c.choice, list)
		s.probeNeighbour(p, f, c, list, chosen)
	}
	return chosen, chosen.tier == tier.Copy || !s.bypasses(p, f, chosen.path)
}

func (s *strategy) choose(c *choice, list []candidate) candidate {
	chosen, switched := c.pick(list, s.context.Now())
	if switched {
		s.stats.Switches++
	}
	return chosen
}

// bypasses reports whether the origin has been clearly and lastingly better than the RP. It compares
// the RP's cache hits, never its misses, which a cold RP would always lose by.
func (s *strategy) bypasses(p *fw.Pending, f *failover.Fetch, rp *path) bool {
	rpCost := s.rank(rp, tier.RP).cost
	if rpCost <= bypassMargin && len(s.slowRPs) == 0 || len(f.Origin.Upstreams) == 0 || f.Origin.Entry.HTTP != "" {
		return false
	}
	origin := s.preferredOrigin(f.Origin)
	pair, direct := [2]*path{rp, origin}, s.rank(origin, tier.Origin)
	_, known := s.slowRPs[pair]
	switch {
	case origin.Silent || !direct.usable || known && !clearlyBelow(direct.cost, rpCost):
		delete(s.slowRPs, pair)
	case s.bypassed(rp, origin):
		return true
	case !known && farSlower(rpCost, direct.cost) && len(s.slowRPs) < maxSlowRPs:
		s.slowRPs[pair] = s.context.Now()
	}
	if rpCost > bypassMargin {
		s.probeOrigin(p, f, origin, idleProbeInterval)
	}
	return false
}

func (s *strategy) bypassed(rp, origin *path) bool {
	since, known := s.slowRPs[[2]*path{rp, origin}]
	return known && s.context.Now()-since >= bypassAfter
}

// preferredOrigin returns the address in use, without weighing the others.
func (s *strategy) preferredOrigin(origin *partition.Origin) *path {
	first := s.path(origin.Upstreams[0].Face)
	for _, upstream := range origin.Upstreams[1:] {
		if current := first.choice.current; current != nil && current.Face == upstream.Face {
			return current
		}
	}
	return first
}
