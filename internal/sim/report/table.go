// Package report presents a testbed's outcome: as a table, and as a folder of HTML, JSON and CSV.
package report

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/icdn-go/icdn/internal/sim/experiment"
)

// column is a metric with its heading.
type column struct {
	metric, heading string
	decimals        int
}

var mainColumns = []column{
	{"origin_interests", "origin Interests", 0}, {"mean_download_ms", "mean download ms", 1}, {"failed_downloads", "failed", 0},
	{"longest_stall_ms", "longest stall ms", 0}, {"fib_entries", "FIB", 1}, {"overhead_percent", "overhead %", 1},
	{"unused_prefetches", "unused prefetches", 0},
}

var networkColumns = []column{
	{"mean_hops", "mean hops", 1}, {"traffic_mb", "traffic MB", 0}, {"top_links_mb", "top 20 links MB", 0}, {"inter_domain_mb", "between domains MB", 0},
}

var moreColumns = []column{
	{"segments", "segments", 0}, {"p95_download_ms", "95th percentile ms", 1}, {"prefetched_segments", "prefetched", 0},
	{"control_bytes_per_node_second", "control B/s a node", 0}, {"switches", "switches", 0},
	{"remembered_origins", "remembered origins", 0}, {"content_states", "content states", 0},
}

func figure(f *experiment.Figures, name string) float64 {
	metrics := experiment.Metrics()
	return *metrics[slices.IndexFunc(metrics, func(m experiment.Metric) bool { return m.Name == name })].Of(f)
}

func (c column) format(f *experiment.Figures) string {
	value := figure(f, c.metric)
	if c.decimals == 0 && (value >= 10 || value == math.Trunc(value)) {
		return humanize.Comma(int64(math.Round(value)))
	}
	return fmt.Sprintf("%.1f", value)
}

// Table returns the main results as rows of cells, the headings first.
// If a paper's claim is about the network's load, that takes the place of the last columns.
func Table(o *experiment.Outcome) [][]string {
	if slices.ContainsFunc(o.Paper, func(c experiment.Comparison) bool { return strings.HasSuffix(c.Metric, "_mb") }) {
		return table(o, slices.Concat(mainColumns[:3], networkColumns))
	}
	return table(o, mainColumns)
}

func table(o *experiment.Outcome, columns []column) [][]string {
	rows := [][]string{{o.SweepKey, "strategy"}}
	for _, c := range columns {
		rows[0] = append(rows[0], c.heading)
	}
	for _, result := range o.Results {
		row := []string{result.SweepValue, result.Strategy}
		for _, c := range columns {
			cell := c.format(&result.Figures)
			if result.CI95 != nil && figure(result.CI95, c.metric) > 0 {
				cell += " ± " + c.format(result.CI95)
			}
			row = append(row, cell)
		}
		rows = append(rows, row)
	}
	return withoutEmptySweep(o, rows)
}

func withoutEmptySweep(o *experiment.Outcome, rows [][]string) [][]string {
	for i := 0; i < len(rows) && o.SweepKey == ""; i++ {
		rows[i] = rows[i][1:]
	}
	return rows
}

// PaperTable returns the paper's figures beside the measured ones, or nil.
func PaperTable(o *experiment.Outcome) [][]string {
	if len(o.Paper) == 0 {
		return nil
	}
	rows := [][]string{{o.SweepKey, "cut in", "by", "against", "here", "in the paper"}}
	for _, c := range o.Paper {
		rows = append(rows, []string{
			c.SweepValue, strings.ReplaceAll(strings.TrimSuffix(strings.TrimSuffix(c.Metric, "_ms"), "_mb"), "_", " "), c.Strategy, c.Against,
			fmt.Sprintf("%.1f%%", c.Measured), fmt.Sprintf("%g%%", c.Cut),
		})
	}
	return withoutEmptySweep(o, rows)
}
