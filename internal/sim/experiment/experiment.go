package experiment

import (
	"cmp"
	"context"
	"log/slog"
	"runtime"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/simnet"
)

// Options say how to run a scenario.
type Options struct {
	Seeds   []uint64
	Plugins core.Plugins
	// Live uses real daemons on loopback, in real time.
	Live bool
	// Progress, if set, is called from several goroutines with the share of the downloads that have ended.
	Progress func(share float64)
	// Log receives plug-ins' messages. Nil discards them.
	Log *slog.Logger
}

// Run runs every strategy with every seed at every value of the sweep, several at a time. Unless it
// is live, the outcome depends only on the scenario and the seeds.
func Run(ctx context.Context, scenario *Scenario, options Options) (*Outcome, error) {
	plans, values, err := sweep(*scenario, options.Plugins)
	if err != nil {
		return nil, err
	}
	group, ctx := errgroup.WithContext(ctx)
	if group.SetLimit(runtime.GOMAXPROCS(0)); options.Live {
		group.SetLimit(len(scenario.Strategies)) // a live run mostly waits
		// Each relay naps on a thread of its own, and Go looks at sockets only when one is left idle.
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + len(scenario.Strategies)))
	}
	jobs := 0
	for _, p := range plans {
		jobs += len(p.contenders) * len(options.Seeds)
	}
	var billionths atomic.Int64
	runs := make([][][]*Result, len(plans))
	for i, p := range plans {
		for range p.contenders {
			runs[i] = append(runs[i], make([]*Result, len(options.Seeds)))
		}
		for k, seed := range options.Seeds {
			requests := newWorkload(p, seed)
			for j, c := range p.contenders {
				group.Go(func() (err error) {
					if c.design == idealModel {
						runs[i][j][k] = p.solveModel(requests)
						return nil
					}
					w := &world{plan: p, contender: c, workload: requests, net: simnet.New(seed), log: cmp.Or(options.Log, slog.New(slog.DiscardHandler))}
					if w.fabric = (virtual{w.net}); options.Live {
						w.fabric = newLive(w.net)
					}
					runs[i][j][k], err = w.play(ctx, seed, func(ended int) {
						if done := billionths.Add(int64(1e9 * ended / len(requests.requests) / jobs)); options.Progress != nil {
							options.Progress(float64(done) / 1e9)
						}
					})
					return err
				})
			}
		}
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	outcome := &Outcome{
		Scenario: scenario.Name, About: scenario.About, Live: options.Live, Seeds: options.Seeds, SweepKey: scenario.Sweep.Key,
		Notes: plans[0].topology.Notes, Map: plans[0].drawing(),
	}
	for i, p := range plans {
		var results []Result
		for _, seeds := range runs[i] {
			result := combine(seeds)
			result.SweepValue = values[i]
			results = append(results, result)
		}
		outcome.Results, outcome.Paper = append(outcome.Results, results...), append(outcome.Paper, compare(p.Paper, results)...)
	}
	return outcome, nil
}

// sweep returns a plan for each value, or one with the value "".
func sweep(s Scenario, plugins core.Plugins) (plans []*plan, values []string, err error) {
	if values = s.Sweep.Values; s.Sweep.Key == "" || len(values) == 0 {
		values = []string{""}
	}
	for _, value := range values {
		variant := s
		if value != "" {
			if err := variant.Set(s.Sweep.Key + "=" + value); err != nil {
				return nil, nil, s.source.Errorf("sweep", "%w", err)
			}
		}
		p, err := newPlan(variant, plugins)
		if err != nil {
			return nil, nil, err
		}
		plans = append(plans, p)
	}
	return plans, values, nil
}

func (p *plan) drawing() *Map {
	m := &Map{Sites: p.topology.Sites, Origins: p.originSites, Edges: p.edges, Partitions: p.partitions, Delays: p.delays}
	for _, link := range p.topology.Links {
		a, b := p.topology.Ends(link)
		m.Links = append(m.Links, [2]int{a, b})
	}
	return m
}
