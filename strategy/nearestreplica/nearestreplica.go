// Package nearestreplica is IECDN's strategy. The edge asks a tracker who holds a content, and
// fetches from the nearest of them. Failing that it goes to the origin as routed does, which leaves
// copies along the way. docs/strategies.md gives the rules.
package nearestreplica

import (
	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/candidates"
	"github.com/icdn-go/icdn/internal/cdn/overlay"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/internal/cdn/tracker"
	"github.com/icdn-go/icdn/partition"
	"github.com/icdn-go/icdn/strategy/bestroute"
)

// Type describes the strategy. Its parameters are best-route's, for names that have no origin.
func Type() fw.StrategyType { return fw.StrategyType{Name: "nearest-replica", New: newStrategy} }

func newStrategy(c *fw.Context) (fw.Strategy, error) {
	chain, err := candidates.New(c, bestroute.Type())
	if err != nil {
		return nil, err
	}
	replicas, router := tracker.Start(c, nil), overlay.NewRouter(c)
	chain.Missed = replicas.Missed
	chain.Neighbours = func(key dht.Key, origin *partition.Origin) []partition.Ranked {
		return append(replicas.Explain(key, origin), router.Explain(key, origin)...)
	}
	chain.Plan = func(r *candidates.Request) candidates.Step {
		if !r.Direct {
			return router.Plan(r)
		}
		holders, wait := replicas.Resolve(r.Key)
		if wait > 0 {
			return candidates.Step{Wait: wait}
		}
		for _, holder := range holders {
			if r.MayAsk(holder, tier.Copy) {
				return candidates.Step{Peer: holder, Role: tier.Copy}
			}
		}
		return router.Plan(r)
	}
	return chain, nil
}
