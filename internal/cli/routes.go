package cli

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/cdn/overlay"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/support/yamlfile"
)

// route is a row of the routed strategy's table. Without next hops the node asks the origin itself.
type route struct {
	Node     string        `json:"node"`
	Prefix   string        `json:"prefix"`
	NextHops []overlay.Hop `json:"next_hops"`
}

func routesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "routes [NODE]", Args: arguments(0, 1),
		Short: "Print the routed strategy's tables: of every node as if all were up, or with --admin of a running one",
	}
	admin, tool := newAdminClient(cmd), &directoryTool{}
	location := cmd.Flags().String("directory", "network.yaml", "the directory's `FILE` or etcd URL")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		d, err := tool.read(cmd.Context(), *location)
		if err != nil {
			return fmt.Errorf("%w; name the directory with --directory", err)
		}
		var status core.Status
		if cmd.Flags().Changed("admin") {
			if err := admin.call(cmd.Context(), http.MethodGet, "/api/status", &status); err != nil {
				return err
			}
			args = []string{status.Name}
		}
		routes, names := []route{}, []string{}
		for i, node := range d.Nodes {
			if names = append(names, node.Name); len(args) == 0 || args[0] == node.Name {
				routes = append(routes, routesOf(d, &d.Nodes[i], status.Peers)...)
			}
		}
		if len(args) > 0 && d.Node(args[0]) == nil {
			return fmt.Errorf("%s has no node %q; %s", *location, args[0], yamlfile.Suggest(args[0], names))
		}
		if admin.asJSON {
			return printJSON(routes)
		}
		return printRoutes(routes)
	}
	return cmd
}

func routesOf(d *directory.Directory, self *directory.Node, peers []core.PeerStatus) (routes []route) {
	table := overlay.New(d, self.Name, func(name string) bool {
		down := slices.ContainsFunc(peers, func(p core.PeerStatus) bool { return p.Name == name && !p.Alive })
		return !down && slices.ContainsFunc(d.Node(name).Partitions, func(p string) bool { return slices.Contains(self.Partitions, p) })
	})
	for _, origin := range d.Origins {
		addresses := slices.Clone(origin.Addresses)
		for _, egress := range origin.Egress {
			addresses = append(addresses, d.Node(egress).Address)
		}
		routes = append(routes, route{self.Name, origin.Prefix.String(), append([]overlay.Hop{}, table.Hops(addresses)...)})
	}
	return routes
}

func printRoutes(routes []route) error {
	lines := []string{"node\tprefix\tnext hops (cost to the origin)"}
	for _, r := range routes {
		var hops []string
		for _, hop := range r.NextHops {
			hops = append(hops, fmt.Sprintf("%s (%.4g)", strings.Join(hop.Nodes, "|"), hop.Cost))
		}
		lines = append(lines, r.Node+"\t"+r.Prefix+"\t"+strings.Join(append(hops, "the origin"), ", "))
	}
	return printTable(lines...)
}
