package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/web/purge"
)

// adminClient calls a node's admin server.
type adminClient struct {
	address string
	asJSON  bool
}

func newAdminClient(cmd *cobra.Command) *adminClient {
	a := &adminClient{}
	cmd.Flags().StringVar(&a.address, "admin", config.DefaultAdmin, "the node's admin `ADDR`")
	cmd.Flags().BoolVar(&a.asJSON, "json", false, "print JSON")
	return a
}

func (a *adminClient) call(ctx context.Context, method, path string, result any) error {
	ctx, cancel := context.WithTimeout(ctx, 20*time.Second)
	defer cancel()
	base := "http://" + strings.TrimSuffix(strings.TrimPrefix(a.address, "http://"), "/")
	request, err := http.NewRequestWithContext(ctx, method, base+path, nil)
	if err != nil {
		return fmt.Errorf("--admin wants HOST:PORT: %w", err)
	}
	if token := os.Getenv(config.AdminTokenVariable); token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return fmt.Errorf("no node answers: %w; give --admin the `admin` address from its config", err)
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(response.Body, 300))
		printable := strings.Join(strings.FieldsFunc(string(text), func(r rune) bool { return !unicode.IsPrint(r) }), " ")
		return fmt.Errorf("%s answered %s: %s", a.address, response.Status, printable)
	}
	if err := json.NewDecoder(response.Body).Decode(result); err != nil {
		return fmt.Errorf("%s is not an icdnd admin address: %w", a.address, err)
	}
	return nil
}

// printTable writes tab-separated lines in aligned columns.
func printTable(lines ...string) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, line := range lines {
		if _, err := fmt.Fprintln(table, line); err != nil {
			return err
		}
	}
	return table.Flush()
}

func listOrNone[T any](items []T) string {
	if len(items) == 0 {
		return "none"
	}
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = fmt.Sprint(item)
	}
	return strings.Join(words, ", ")
}

func nonZero(counts map[string]uint64) string {
	var words []string
	for _, key := range slices.Sorted(maps.Keys(counts)) {
		if counts[key] > 0 {
			words = append(words, fmt.Sprintf("%s %d", strings.ReplaceAll(key, "_", " "), counts[key]))
		}
	}
	return listOrNone(words)
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show a running node's tables, cache and neighbours", Args: arguments(0, 0)}
	admin := newAdminClient(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var s core.Status
		if err := admin.call(cmd.Context(), http.MethodGet, "/api/status", &s); err != nil {
			return err
		} else if admin.asJSON {
			return printJSON(s)
		}
		lines := []string{
			fmt.Sprintf("node\t%s, up %v", s.Name, time.Duration(s.UptimeSeconds)*time.Second),
			fmt.Sprintf("tables\t%d faces, %d FIB entries, %d pending Interests", s.Faces, s.FIBEntries, s.PITEntries),
			fmt.Sprintf("cache\t%s of %s, %s, %d hits, %d misses", humanize.IBytes(uint64(s.Cache.Bytes)),
				humanize.IBytes(uint64(s.Cache.CapacityBytes)), s.Cache.Policy, s.Cache.Hits, s.Cache.Misses),
			"answered by\t" + nonZero(s.Answers), "hot here\t" + listOrNone(s.Hot), "dropped\t" + nonZero(s.Drops),
		}
		if len(s.Peers) > 0 {
			lines = append(lines, "", "NEIGHBOUR\tSTATE\tRTT\tHOT")
		}
		for _, peer := range s.Peers {
			state := "down\t-"
			if peer.Alive {
				state = fmt.Sprintf("alive\t%.2f ms", peer.RTTMS)
			}
			lines = append(lines, peer.Name+"\t"+state+"\t"+listOrNone(peer.Hot))
		}
		return printTable(append(lines, linkLines(s.Links)...)...)
	}
	return cmd
}

func linkLines(links []core.LinkStatus) (lines []string) {
	if len(links) > 0 {
		lines = append(lines, "", "LINK\tNODE\tRTT\tRATE\tLOSS\tCONGESTION CONTROL")
	}
	for _, link := range links {
		rtt, rate, loss, control := "-", "-", "-", cmp.Or(link.Control, "-")
		if link.RTTMS > 0 {
			rtt = fmt.Sprintf("%.2f ms", link.RTTMS)
		}
		if link.Sent > 0 {
			rate = fmt.Sprintf("%.1f Mbit/s", link.RateMbps)
			loss = fmt.Sprintf("%.2f%%", link.LossPercent)
		}
		if !link.Up {
			control = "not connected"
		}
		lines = append(lines, strings.Join([]string{link.Remote, cmp.Or(link.Node, "-"), rtt, rate, loss, control}, "\t"))
	}
	return lines
}

func purgeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "purge NAME-OR-URL", Short: "Remove a name or URL, and all below it, from every node", Args: arguments(1, 1),
		Example: "  icdnd purge /video/film\n  icdnd purge http://shop.example/images/\n  icdnd purge 'http://shop.example/images/logo*'",
	}
	admin := newAdminClient(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var report purge.Report
		if err := admin.call(cmd.Context(), http.MethodPost, "/api/purge?name="+url.QueryEscape(args[0]), &report); err != nil {
			return err
		} else if admin.asJSON {
			return printJSON(report)
		}
		lines := []string{"purged\t" + report.Prefix.String(), "confirmed by\t" + listOrNone(report.Confirmed)}
		if len(report.Unreached) > 0 {
			lines = append(lines, "not reached\t"+listOrNone(report.Unreached)+"; each applies it when it is back")
		}
		return printTable(lines...)
	}
	return cmd
}
