package links

import (
	"fmt"
	"slices"

	"github.com/icdn-go/icdn/internal/cli/bench/emulator"
)

// These are the keys of Figure.Details.
const (
	detailIdle      = "idle_ms"
	detailTimesIdle = "times_idle"
	detailLinkUse   = "link_use_percent"
	detailDownload  = "download_mbps"
	detailFlow      = "tcp_flow_mbps"
	detailResent    = "resent_percent"
	detailPerSecond = "per_second"
)

// toleratedLateShare is the part of a run's packets that may be late before the report warns of it.
const toleratedLateShare = 0.05

// Report is what was measured. Its lists are never null.
type Report struct {
	Size         int64    `json:"size"`
	Runs         int      `json:"runs"`
	LimitSeconds float64  `json:"limit_seconds"`
	Seed         uint64   `json:"seed"`
	Cells        []*Cell  `json:"cells"`
	Notes        []string `json:"notes"`
}

// Figure is a measured value, in its row's unit.
type Figure struct {
	Value float64 `json:"value"`
	// CutOff marks a value taken from what had arrived when the limit ended the measurement.
	CutOff bool `json:"cut_off,omitempty"`
	// Details are further values that the row measures.
	Details map[string]float64 `json:"details,omitempty"`
}

// Sample is one run of a cell. It has either a Figure or an Error.
type Sample struct {
	*Figure
	Error string `json:"error,omitempty"`
	// ToNear and ToFar count the link's packets over the whole trial, with its warm-up.
	ToNear emulator.Counters `json:"to_near,omitzero"`
	ToFar  emulator.Counters `json:"to_far,omitzero"`
}

// lateShare returns the part of the packets that the emulator could not deliver in time.
func (s Sample) lateShare() float64 {
	return float64(s.ToNear.Late+s.ToFar.Late) / float64(max(s.ToNear.Delivered+s.ToFar.Delivered, 1))
}

func (s Sample) disturbed() bool { return s.lateShare() > toleratedLateShare }

// Cell is one row for one contender on one path. It has either a Figure or an Error.
type Cell struct {
	Row       string `json:"row"`
	Path      string `json:"path"`
	Contender string `json:"contender"`
	Unit      string `json:"unit"`
	// Figure has the medians of the runs, and is marked as cut off if any run was.
	*Figure
	// Error is set if any run failed, since a median of the others would hide that.
	Error string `json:"error,omitempty"`
	// Ratio is the value over that of Rival. Only icdnd's cells have them, and only if a rival has a figure.
	Ratio float64  `json:"ratio,omitempty"`
	Rival string   `json:"rival,omitempty"`
	Runs  []Sample `json:"runs"`

	entry
	path emulator.Path
}

// newReport sums up the cells that have been run at least once.
func newReport(o Options, groups []group, notes []string) *Report {
	report := &Report{
		Size: o.Size, Runs: o.Runs, LimitSeconds: o.Limit.Seconds(), Seed: o.Seed,
		Cells: []*Cell{}, Notes: append([]string{}, notes...),
	}
	for _, cells := range groups {
		cells = slices.DeleteFunc(slices.Clone(cells), func(c *Cell) bool { return len(c.Runs) == 0 })
		for _, cell := range cells {
			cell.summarize()
			if len(cell.Runs) < o.Runs {
				note := fmt.Sprintf("%s has only %d of %d runs.", cell.label(), len(cell.Runs), o.Runs)
				report.Notes = append(report.Notes, note)
			}
		}
		cells.compare()
		report.Cells = append(report.Cells, cells...)
	}
	report.noteDisturbedRuns()
	return report
}

func (r *Report) noteDisturbedRuns() {
	disturbed := 0
	for _, cell := range r.Cells {
		for _, sample := range cell.Runs {
			if sample.disturbed() {
				disturbed++
			}
		}
	}
	if disturbed > 0 {
		r.Notes = append(r.Notes, fmt.Sprintf("The machine was too busy in %d of the runs: over %v%% of their packets were more than %v late.",
			disturbed, 100*toleratedLateShare, emulator.LateAfter))
	}
}

func (c *Cell) label() string { return fmt.Sprintf("%s, %s, %s", c.Row, c.Path, c.Contender) }

func (c *Cell) summarize() {
	failed := slices.DeleteFunc(slices.Clone(c.Runs), func(s Sample) bool { return s.Figure != nil })
	if len(failed) > 0 {
		c.Error = fmt.Sprintf("%d of %d runs failed: %s", len(failed), len(c.Runs), failed[0].Error)
		return
	}
	c.Figure = &Figure{Details: map[string]float64{}}
	var values []float64
	details := map[string][]float64{}
	for _, sample := range c.Runs {
		values = append(values, sample.Value)
		c.CutOff = c.CutOff || sample.CutOff
		for key, value := range sample.Details {
			details[key] = append(details[key], value)
		}
	}
	c.Value = median(values)
	for key, values := range details {
		c.Details[key] = median(values)
	}
}

// compare gives icdnd's cells their ratio to the rival with the highest figure. Rows in which less is
// better have only one rival.
func (g group) compare() {
	var best *Cell
	for _, cell := range g {
		if cell.contender.rival && cell.Figure != nil && (best == nil || cell.Value > best.Value) {
			best = cell
		}
	}
	if best == nil || best.Value == 0 {
		return
	}
	for _, cell := range g {
		if !cell.contender.rival && cell.Figure != nil {
			cell.Ratio = cell.Value / best.Value
			cell.Rival = best.Contender
		}
	}
}

// median needs at least one value.
func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
