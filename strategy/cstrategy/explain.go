package cstrategy

import (
	"fmt"
	"slices"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/internal/cdn/failover"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// Explain implements partition.Explainer.
func (s *strategy) Explain(name ndn.Name) []partition.Ranked {
	origin, key := s.view.Origin(name), dht.KeyOf(name)
	if origin == nil {
		return nil
	}
	var inUse *path
	if c, ok := s.contents.Peek(key.Hash); ok {
		inUse = c.choice.current
	}
	var neighbours, bypassed, origins []partition.Ranked
	for _, c := range ordered(s.partitionCandidates(&key, origin), inUse) {
		peer := s.view.PeerOn(c.path.Face)
		switch {
		case c.tier == tier.Copy:
			neighbours = append(neighbours, s.describe(c, peer.Node.Name, "hot", "announces the content"))
		case len(origin.Upstreams) > 0 && s.bypassed(c.path, s.preferredOrigin(origin)):
			bypassed = append(bypassed, s.describe(c, peer.Node.Name, "rp", "passed over, as the origin is clearly and lastingly nearer"))
		case slices.Contains(s.view.RPs(s.view.Point(key)), peer):
			neighbours = append(neighbours, s.describe(c, peer.Node.Name, "rp", "the content hashes to it"))
		default:
			neighbours = append(neighbours, s.describe(c, peer.Node.Name, "rp", "stands in for an RP that is out of reach or behind a thin link"))
		}
	}
	var list []candidate
	addresses := map[*path]string{}
	for _, upstream := range origin.Upstreams {
		u := s.path(upstream.Face)
		list, addresses[u], inUse = append(list, s.rank(u, tier.Origin)), upstream.Address, s.preferredOrigin(origin)
	}
	for _, c := range ordered(list, inUse) {
		reason := "serves " + origin.Entry.Prefix.String()
		if c.path.Silent {
			reason = "is silent"
		}
		origins = append(origins, s.describe(c, addresses[c.path], "origin", reason))
	}
	return slices.Concat(neighbours, origins, bypassed)
}

// ordered sorts by cost, but puts the candidate in use first.
func ordered(list []candidate, inUse *path) []candidate {
	slices.SortStableFunc(list, byCost)
	if at := slices.IndexFunc(list, func(c candidate) bool { return c.path == inUse }); at > 0 {
		return slices.Concat(list[at:at+1], list[:at], list[at+1:])
	}
	return list
}

func (s *strategy) describe(c candidate, upstream, role, reason string) partition.Ranked {
	figures, u := "not measured yet", c.path
	if peer := s.view.PeerOn(u.Face); peer != nil && u.RTT.Samples < failover.UsableAfter {
		figures = fmt.Sprintf("heartbeat RTT %v", peer.RTT().Round(10*time.Microsecond))
	} else if u.RTT.Samples > 0 {
		figures = fmt.Sprintf("RTT %v, %v a packet, %.0f%% failed", u.RTT.Mean.Round(10*time.Microsecond), (u.bandwidth.lastBurstTime() / rankedBurst).Round(time.Microsecond), 100*u.Failures)
	}
	return partition.Ranked{Upstream: upstream, Role: role, CostMS: float64(c.cost.Microseconds()) / 1000, Reason: reason + "; " + figures}
}
