package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/sim/topology"
)

func (t *directoryTool) partition() *cobra.Command {
	cmd := &cobra.Command{
		Use: "partition URL", Short: "Print the directory with partitions proposed from locations or measured RTTs", Args: arguments(1, 1),
	}
	limit := cmd.Flags().Int("max-size", 20, "the most nodes in a partition")
	rttPath := cmd.Flags().String("rtts", "", "use the `FILE` with lines of node, node, RTT in ms; other pairs get the shortest path through these")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *limit < 1 || *limit > 256 {
			return errors.New("--max-size must be from 1 to 256")
		}
		d, err := t.read(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		delays, err := delaysBetween(d.Nodes, *rttPath)
		if err != nil {
			return err
		}
		for i, members := range delays.Cluster(*limit) {
			name, names, widest := fmt.Sprint("p", i+1), []string{}, time.Duration(0)
			for _, a := range members {
				d.Nodes[a].Partitions, names = []string{name}, append(names, d.Nodes[a].Name)
				for _, b := range members {
					widest = max(widest, 2*delays[a][b])
				}
			}
			fmt.Fprintf(os.Stderr, "%s: %s; the longest RTT inside is %v\n", name, listOrNone(names), widest.Round(100*time.Microsecond))
		}
		return printDirectory(d)
	}
	return cmd
}

func delaysBetween(nodes []directory.Node, rttPath string) (delays topology.Delays, err error) {
	var names []string
	for _, node := range nodes {
		names = append(names, node.Name)
	}
	if rttPath != "" {
		return topology.LoadRTTs(rttPath, names)
	}
	if at := slices.IndexFunc(nodes, func(n directory.Node) bool { return len(n.Location) == 0 }); at >= 0 {
		return nil, fmt.Errorf("node %s has no `location`; give each one, or use --rtts", nodes[at].Name)
	}
	delays = make(topology.Delays, len(nodes))
	for i, from := range nodes {
		for _, to := range nodes {
			delays[i] = append(delays[i], topology.FibreDelay(from.Location, to.Location))
		}
	}
	return delays, nil
}
