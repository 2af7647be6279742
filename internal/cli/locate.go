package cli

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/daemon/admin"
	"github.com/icdn-go/icdn/internal/web/gateway"
)

func locateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "locate NAME-OR-URL", Short: "Show where a running node would fetch something from, and how a URL is cached", Args: arguments(1, 1),
	}
	node := newAdminClient(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var l admin.Location
		if err := node.call(cmd.Context(), http.MethodGet, "/api/locate?name="+url.QueryEscape(args[0]), &l); err != nil {
			return err
		}
		if node.asJSON {
			return printJSON(l)
		}
		return printTable(locationLines(l)...)
	}
	return cmd
}

func locationLines(l admin.Location) []string {
	lines := []string{
		"content\t" + l.Content.String(), "strategy\t" + l.Strategy,
		"RPs\t" + listOrNone(l.RPs), "hot at\t" + listOrNone(l.Hot), "origins\t" + listOrNone(l.Origins),
	}
	if l.LocalRoute != nil {
		lines = append(lines, "route\tthe FIB's entry for "+l.LocalRoute.String())
	}
	if l.HTTP != nil {
		lines = append(lines, cachingLines(l.HTTP)...)
	}
	if len(l.Ranking) > 0 {
		lines = append(lines, "", "ORDER\tUPSTREAM\tROLE\tCOST\tREASON")
	}
	for i, r := range l.Ranking {
		lines = append(lines, fmt.Sprintf("%d\t%s\t%s\t%.2f ms\t%s", i+1, r.Upstream, r.Role, r.CostMS, r.Reason))
	}
	return lines
}

func cachingLines(x *gateway.Explanation) []string {
	lines := []string{"target\t" + x.Target, "rule\t" + describeRule(x.Rule)}
	if x.Egress != "" {
		lines = append(lines, "egress\t"+x.Egress)
	}
	if !x.Cached {
		return append(lines, "cached\tno: "+x.Reason)
	}
	for _, c := range x.Copies {
		lifetime, age := time.Duration(c.Lifetime)*time.Second, time.Duration(c.Age)*time.Second
		state := fmt.Sprintf("fresh for %v more", lifetime-age)
		if age >= lifetime {
			state = "stale"
		}
		line := fmt.Sprintf("cached\tat %s for %s, status %d: %s; lifetime %v (%s)", c.Node, c.Scheme, c.Status, state, lifetime, c.Reason)
		if c.Vary != "" {
			line += fmt.Sprintf("; one variant by %q", c.Vary)
		}
		lines = append(lines, line)
	}
	return lines
}

func describeRule(rule *directory.Rule) string {
	if rule == nil {
		return "none"
	}
	parts := []string{rule.Path}
	if rule.Cache != nil {
		parts = append(parts, fmt.Sprint("cache: ", *rule.Cache))
	}
	if rule.TTL > 0 {
		parts = append(parts, fmt.Sprint("ttl: ", rule.TTL))
	}
	if len(rule.IgnoreQuery) > 0 {
		parts = append(parts, fmt.Sprint("ignore_query: ", rule.IgnoreQuery))
	}
	if rule.DropCookies {
		parts = append(parts, "drop_cookies: true")
	}
	return strings.Join(parts, ", ")
}
