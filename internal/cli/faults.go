package cli

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/faults"
)

const maxFailuresShown = 20

func faultsCommand(plugins core.Plugins) *cobra.Command {
	cmd := &cobra.Command{Use: "faults", Short: "Search for failures on small networks under random faults", Args: arguments(0, 0)}
	first := cmd.Flags().Uint64("seed", 1, "the first seed")
	seeds := cmd.Flags().Uint64("seeds", 100, "try `N` seeds; with 1, a failure's faults are listed")
	names := cmd.Flags().StringSlice("strategy", []string{"c-strategy", "routed", "nearest-replica", "swarm"}, "the `STRATEGIES`, with any parameters")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *seeds < 1 || *seeds > 1e6 {
			return errors.New("--seeds must be from 1 to 1000000")
		}
		strategies := make([]core.Choice, len(*names))
		for i, name := range *names {
			if err := strategies[i].UnmarshalText([]byte(name)); err != nil {
				return fmt.Errorf("--strategy: %w", err)
			}
		}
		progress, finish := showProgress()
		failures, err := faults.Search(cmd.Context(), plugins, strategies, *first, *seeds, progress)
		if finish(); err != nil {
			return err
		}
		for _, f := range failures[:min(len(failures), maxFailuresShown)] {
			if fmt.Printf("%s, seed %d: %s\n", f.Strategy, f.Seed, f.Problem); *seeds == 1 {
				fmt.Println("  " + strings.Join(f.Story, "\n  "))
			}
		}
		runs := int(*seeds) * len(strategies)
		if len(failures) > 0 {
			return fmt.Errorf("%d of %d runs failed", len(failures), runs)
		}
		fmt.Printf("%d runs, no failure\n", runs)
		return nil
	}
	return cmd
}
