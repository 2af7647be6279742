package testbed

import (
	"context"
	"errors"
	"log/slog"
	"slices"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/experiment"
)

// Options say how to run a scenario. The zero value runs seed 1 in virtual time with the built-in plug-ins.
type Options struct {
	// Seeds gives one run of each strategy for each seed.
	Seeds []uint64
	// Strategies and Policies are offered beside the built-in plug-ins, under names of their own.
	Strategies []fw.StrategyType
	Policies   []fw.PolicyType
	// Live uses real daemons on loopback, in real time.
	Live bool
	// Progress, if set, is called from several goroutines with the share of the downloads that have ended.
	Progress func(share float64)
	// Log receives the plug-ins' messages. Nil discards them.
	Log *slog.Logger
}

// Run runs every strategy with every seed at every value of the sweep, on all cores. Unless it is
// live, the outcome depends only on the scenario and the seeds.
func Run(ctx context.Context, scenario *Scenario, options Options) (*Outcome, error) {
	if scenario == nil || scenario.settings == nil {
		return nil, errors.New("the scenario must come from Load")
	}
	plugins, err := core.Builtins().With(core.Plugins{Strategies: options.Strategies, Policies: options.Policies})
	if err != nil {
		return nil, err
	}
	seeds := slices.Clone(options.Seeds)
	if len(seeds) == 0 {
		seeds = []uint64{1}
	}
	full, err := experiment.Run(ctx, scenario.settings, experiment.Options{
		Seeds: seeds, Plugins: plugins, Live: options.Live, Progress: options.Progress, Log: options.Log,
	})
	if err != nil {
		return nil, err
	}
	full.Changes = slices.Clone(scenario.changes)
	return &Outcome{full: full}, nil
}
