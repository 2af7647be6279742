package links

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
)

// detailFormats says how the details of a figure are printed, and in which order.
var detailFormats = []struct{ key, format string }{
	{detailTimesIdle, "%.1f times"},
	{detailIdle, "the idle %.0f ms,"},
	{detailLinkUse, "link %.0f%% full"},
	{detailDownload, "%.1f Mbit/s beside"},
	{detailFlow, "TCP's %.1f"},
	{detailResent, "%.1f%% sent again"},
	{detailPerSecond, "%.0f a second"},
}

// String returns a table for each row, with a line for each cell, and then the notes.
func (r *Report) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "Large objects have %s. Runs for each median: %d.\n", humanize.Bytes(uint64(r.Size)), r.Runs)
	for _, row := range rows {
		r.writeRow(&text, row)
	}
	var notes []string
	if slices.ContainsFunc(r.Cells, func(c *Cell) bool { return c.Figure != nil && c.CutOff }) {
		notes = append(notes, fmt.Sprintf("* A run was cut off at the limit of %g s, and judged by what had arrived.", r.LimitSeconds))
	}
	notes = append(notes, r.Notes...)
	if len(notes) > 0 {
		fmt.Fprintf(&text, "\n%s\n", strings.Join(notes, "\n"))
	}
	return text.String()
}

func (r *Report) writeRow(text *strings.Builder, row *row) {
	var aligned strings.Builder
	table := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	lastPath := ""
	for _, cell := range r.Cells {
		if cell.row != row {
			continue
		}
		path := cell.Path
		if path == lastPath {
			path = ""
		}
		lastPath = cell.Path
		fmt.Fprintf(table, "  %s\t%s\t%s\n", path, cell.Contender, describeCell(cell))
	}
	_ = table.Flush() // Writing to a Builder never fails.
	if aligned.Len() == 0 {
		return
	}
	fmt.Fprintf(text, "\n%s: %s\n", row.name, row.title)
	for line := range strings.Lines(aligned.String()) {
		fmt.Fprintln(text, strings.TrimRight(line, " \n"))
	}
}

// describeCell returns three columns: the figure, the ratio and the details.
func describeCell(cell *Cell) string {
	if cell.Figure == nil {
		return "failed\t\t" + cell.Error
	}
	ratio := ""
	if cell.Rival != "" {
		ratio = fmt.Sprintf("%.2f of %s", cell.Ratio, cell.Rival)
	}
	return describeValue(cell.Figure, cell.Unit) + "\t" + ratio + "\t" + describeDetails(cell.Figure)
}

// describeRun returns the words for one run in the progress.
func describeRun(row *row, sample Sample) string {
	if sample.Figure == nil {
		return "failed: " + sample.Error
	}
	parts := []string{describeValue(sample.Figure, row.unit)}
	if details := describeDetails(sample.Figure); details != "" {
		parts = append(parts, details)
	}
	if sample.CutOff {
		parts = append(parts, "cut off")
	}
	if !row.onLoopback {
		sent := sample.ToNear.Sent + sample.ToFar.Sent
		overflowed := sample.ToNear.Overflowed + sample.ToFar.Overflowed
		parts = append(parts, fmt.Sprintf("the queue dropped %d of %d packets", overflowed, sent))
	}
	if sample.disturbed() {
		parts = append(parts, fmt.Sprintf("a busy machine made %.0f%% of them late", 100*sample.lateShare()))
	}
	return strings.Join(parts, "; ")
}

func describeValue(figure *Figure, unit string) string {
	text := fmt.Sprintf("%.1f %s", figure.Value, unit)
	if figure.Value >= 1000 {
		text = humanize.Comma(int64(math.Round(figure.Value))) + " " + unit
	}
	if figure.CutOff {
		text += "*"
	}
	return text
}

func describeDetails(figure *Figure) string {
	var parts []string
	for _, detail := range detailFormats {
		if value, ok := figure.Details[detail.key]; ok {
			parts = append(parts, fmt.Sprintf(detail.format, value))
		}
	}
	return strings.Join(parts, " ")
}
