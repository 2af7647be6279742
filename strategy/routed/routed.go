// Package routed is R-iCDN's strategy. An Interest goes from cache to cache along the cheapest way
// to its origin in the directory's underlay. docs/strategies.md gives the rules.
package routed

import (
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/candidates"
	"github.com/icdn-go/icdn/internal/cdn/overlay"
	"github.com/icdn-go/icdn/strategy/bestroute"
)

// Type describes the strategy. Its parameters are best-route's, for names that have no origin.
func Type() fw.StrategyType {
	return fw.StrategyType{Name: "routed", New: func(c *fw.Context) (fw.Strategy, error) {
		chain, err := candidates.New(c, bestroute.Type())
		if err == nil {
			router := overlay.NewRouter(c)
			chain.Plan, chain.Neighbours = router.Plan, router.Explain
		}
		return chain, err
	}}
}
