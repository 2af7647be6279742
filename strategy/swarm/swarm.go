// Package swarm is iCODE's strategy. A tracker decides how many copies a content has and where, and
// the edge fetches from several holders at once. docs/strategies.md gives the rules.
package swarm

import (
	"errors"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/candidates"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/internal/cdn/tracker"
	"github.com/icdn-go/icdn/strategy/bestroute"
)

// Type describes the strategy. Its parameters are min-rate, the requests a second below which the
// origin serves alone (0.02); window, the time over which rates are taken (1m); holders, how many
// are asked at once (4); and best-route's.
func Type() fw.StrategyType { return fw.StrategyType{Name: "swarm", New: newStrategy} }

func newStrategy(c *fw.Context) (fw.Strategy, error) {
	placement := &tracker.Placement{MinRate: fw.Param(c, "min-rate", 0.02), Window: fw.Param(c, "window", time.Minute)}
	atOnce := fw.Param(c, "holders", 4)
	if valid := placement.MinRate > 0 && placement.Window >= time.Second && atOnce >= 1; !valid {
		return nil, errors.New("min-rate must be above 0, window at least 1s, and holders at least 1")
	}
	chain, err := candidates.New(c, bestroute.Type())
	if err != nil {
		return nil, err
	}
	replicas := tracker.Start(c, placement)
	chain.Missed, chain.Wanted, chain.Keeps = replicas.Missed, replicas.Wanted, replicas.Keeps
	chain.Neighbours = replicas.Explain
	// Each segment goes to the holder with the fewest outstanding. A holder that answers twice as
	// fast frees its places twice as often, so shares follow speed without an estimate of it.
	chain.Plan = func(r *candidates.Request) candidates.Step {
		if !r.Direct {
			return candidates.Step{}
		}
		holders, wait := replicas.Resolve(r.Key)
		step, left := candidates.Step{Role: tier.Copy, Wait: wait}, atOnce
		for _, holder := range holders {
			if left > 0 && r.MayAsk(holder, tier.Copy) {
				if left--; step.Peer == nil || chain.Outstanding(holder) < chain.Outstanding(step.Peer) {
					step.Peer = holder
				}
			}
		}
		if home := replicas.Home(r.Key); step.Peer == nil && home != nil && r.MayAsk(home, tier.RP) {
			step.Peer, step.Role = home, tier.RP
		}
		return step
	}
	return chain, nil
}
