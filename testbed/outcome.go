package testbed

import (
	"encoding/json"
	"os"
	"slices"

	"github.com/icdn-go/icdn/internal/sim/experiment"
	"github.com/icdn-go/icdn/internal/sim/report"
)

// Outcome is all that a run produced. Only Run makes one.
type Outcome struct {
	full *experiment.Outcome
}

// Result is one strategy at one value of the sweep.
type Result struct {
	// Strategy is written as in the scenario, with its parameters.
	Strategy string
	// SweepValue is empty without a sweep.
	SweepValue string
	// Figures holds the means over the seeds, under their names in results.json, such as "origin_interests".
	Figures map[string]float64
	// CI95 holds half the width of each mean's 95% confidence interval. It is nil after a single seed.
	CI95 map[string]float64
}

// Results returns the results by value of the sweep, and within each in the scenario's order of strategies.
func (o *Outcome) Results() []Result {
	var results []Result
	for _, result := range o.full.Results {
		results = append(results, Result{
			Strategy:   result.Strategy,
			SweepValue: result.SweepValue,
			Figures:    byName(&result.Figures),
			CI95:       byName(result.CI95),
		})
	}
	return results
}

func byName(figures *experiment.Figures) map[string]float64 {
	if figures == nil {
		return nil
	}
	named := map[string]float64{}
	for _, metric := range experiment.Metrics() {
		named[metric.Name] = *metric.Of(figures)
	}
	return named
}

// Notes returns what the run had to assume about its input, such as delays that a map leaves out.
func (o *Outcome) Notes() []string { return slices.Clone(o.full.Notes) }

// Table returns the main results for people to read, as rows of cells with the headings first. If the
// scenario cites a paper, an empty row and the comparison with the paper follow.
func (o *Outcome) Table() [][]string {
	rows := report.Table(o.full)
	paper := report.PaperTable(o.full)
	if paper == nil {
		return rows
	}
	rows = append(rows, nil)
	return append(rows, paper...)
}

// MarshalJSON returns what `icdnd testbed run --json` prints.
func (o *Outcome) MarshalJSON() ([]byte, error) { return json.Marshal(o.full.Brief()) }

// WriteReport writes index.html, results.json and results.csv to a folder, which it makes if need be.
func (o *Outcome) WriteReport(folder string) error {
	err := os.MkdirAll(folder, 0o755)
	if err != nil {
		return err
	}
	return report.Write(folder, o.full)
}
