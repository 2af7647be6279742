package report

import (
	"bytes"
	_ "embed"
	"encoding/csv"
	"encoding/json"
	"errors"
	"html/template"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/icdn-go/icdn/internal/sim/experiment"
)

//go:embed report.html
var page string

// Write puts index.html, results.json and results.csv in a folder that exists.
func Write(folder string, o *experiment.Outcome) error {
	figures, err := drawAll(o)
	if err != nil {
		return err
	}
	var html bytes.Buffer
	err = template.Must(template.New("report").Parse(page)).Execute(&html, map[string]any{
		"Outcome": o, "Main": Table(o), "More": table(o, slices.Concat(moreColumns, networkColumns[:2])), "Paper": PaperTable(o), "Figures": figures,
	})
	encoded, jsonErr := json.Marshal(o)
	if err = errors.Join(err, jsonErr); err != nil {
		return err
	}
	for name, content := range map[string][]byte{"index.html": html.Bytes(), "results.json": append(encoded, '\n'), "results.csv": spreadsheet(o)} {
		err = errors.Join(err, os.WriteFile(filepath.Join(folder, name), content, 0o644))
	}
	return err
}

// inert keeps a spreadsheet from running text as a formula.
func inert(text string) string {
	if _, err := strconv.ParseFloat(text, 64); err != nil && text != "" && strings.ContainsRune("=+-@\t\r", rune(text[0])) {
		return "'" + text
	}
	return text
}

func spreadsheet(o *experiment.Outcome) []byte {
	rows := [][]string{{inert(o.SweepKey), "strategy"}}
	for _, result := range o.Results {
		rows = append(rows, []string{inert(result.SweepValue), inert(result.Strategy)})
	}
	addColumns := func(suffix string, figuresOf func(*experiment.Result) *experiment.Figures) {
		for _, metric := range experiment.Metrics() {
			rows[0] = append(rows[0], metric.Name+suffix)
			for i := range o.Results {
				rows[i+1] = append(rows[i+1], strconv.FormatFloat(*metric.Of(figuresOf(&o.Results[i])), 'f', -1, 64))
			}
		}
	}
	if addColumns("", func(r *experiment.Result) *experiment.Figures { return &r.Figures }); len(o.Seeds) > 1 {
		addColumns("_ci95", func(r *experiment.Result) *experiment.Figures { return r.CI95 })
	}
	var text bytes.Buffer
	_ = csv.NewWriter(&text).WriteAll(withoutEmptySweep(o, rows)) // a buffer does not fail
	return text.Bytes()
}
