package cli

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/faults"
	"github.com/icdn-go/icdn/ndn"
)

const (
	maxFailuresShown = 20
	// seedsShown is how many seeds are named for each check that a strategy broke.
	seedsShown = 5
)

func faultsCommand(plugins core.Plugins) *cobra.Command {
	cmd := &cobra.Command{Use: "faults", Short: "Search for failures on small networks under random faults", Args: arguments(0, 0)}
	first := cmd.Flags().Uint64("seed", 1, "the first seed")
	seeds := cmd.Flags().Uint64("seeds", 100, "try `N` seeds; with 1, a failure's faults are listed")
	names := cmd.Flags().StringSlice("strategy", []string{"c-strategy", "routed", "nearest-replica", "swarm"}, "the `STRATEGIES`, with any parameters")
	trace := cmd.Flags().String("trace", "", "with --seeds 1, list every packet whose name starts with `PREFIX`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *seeds < 1 || *seeds > 1e6 {
			return errors.New("--seeds must be from 1 to 1000000")
		}
		if *trace != "" && *seeds != 1 {
			return errors.New("--trace needs --seeds 1")
		}
		strategies := make([]core.Choice, len(*names))
		for i, name := range *names {
			if err := strategies[i].UnmarshalText([]byte(name)); err != nil {
				return fmt.Errorf("--strategy: %w", err)
			}
		}
		var failed int
		var err error
		if *seeds == 1 {
			failed, err = replaySeed(plugins, strategies, *first, *trace)
		} else {
			failed, err = searchSeeds(cmd, plugins, strategies, *first, *seeds)
		}
		if err != nil {
			return err
		}
		runs := int(*seeds) * len(strategies)
		if failed > 0 {
			return fmt.Errorf("%d of %d runs failed", failed, runs)
		}
		fmt.Printf("%d runs, no failure\n", runs)
		return nil
	}
	return cmd
}

// replaySeed prints the story of each run that fails or is traced.
func replaySeed(plugins core.Plugins, strategies []core.Choice, seed uint64, trace string) (failed int, err error) {
	var traced *ndn.Name
	if trace != "" {
		prefix, err := ndn.ParseName(trace)
		if err != nil {
			return 0, fmt.Errorf("--trace: %w", err)
		}
		traced = &prefix
	}
	for _, strategy := range strategies {
		outcome, err := faults.Replay(plugins, strategy, seed, traced)
		switch {
		case err != nil:
			return 0, err
		case len(outcome.Problems) > 0:
			failed++
			printFirstProblem(outcome)
		case traced != nil:
			fmt.Printf("%s, seed %d: no failure\n", outcome.Strategy, seed)
		default:
			continue
		}
		fmt.Println("  " + strings.Join(outcome.Story, "\n  "))
	}
	return failed, nil
}

// searchSeeds prints the first failures, and then how often each strategy broke each check.
func searchSeeds(cmd *cobra.Command, plugins core.Plugins, strategies []core.Choice, first, seeds uint64) (failed int, err error) {
	progress, finish := showProgress()
	failures, err := faults.Search(cmd.Context(), plugins, strategies, first, seeds, progress)
	finish()
	if err != nil {
		return 0, err
	}
	for _, failure := range failures[:min(len(failures), maxFailuresShown)] {
		printFirstProblem(failure)
	}
	broken := map[string][]uint64{}
	for _, failure := range failures {
		for _, problem := range failure.Problems {
			key := fmt.Sprintf("%s broke %s", failure.Strategy, problem.Check)
			broken[key] = append(broken[key], failure.Seed)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(broken)) {
		found := broken[key]
		fmt.Printf("%s with %d of %d seeds, first %v\n", key, len(found), seeds, found[:min(len(found), seedsShown)])
	}
	return len(failures), nil
}

func printFirstProblem(outcome faults.Outcome) {
	fmt.Printf("%s, seed %d: %s\n", outcome.Strategy, outcome.Seed, outcome.Problems[0])
}
