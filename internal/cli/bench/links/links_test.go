package links

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/cli/bench/emulator"
)

// tinyCell returns the options for one quick cell, and skips the test where the emulator cannot run.
func tinyCell(t *testing.T, icdnd string) Options {
	if err := emulator.Available(); err != nil {
		t.Skip(err)
	}
	return Options{
		Paths: []emulator.Path{{RTT: 10 * time.Millisecond, Mbps: 20}},
		Rows:  []string{"cold"}, Contenders: []string{icdndName}, Links: []string{"udp"},
		Size: 300_000, Runs: 1, Limit: 20 * time.Second, Icdnd: icdnd, Progress: io.Discard,
	}
}

func TestOneCellCrossesTheLink(t *testing.T) {
	o := tinyCell(t, filepath.Join(t.TempDir(), "icdnd"))
	output, err := exec.Command("go", "build", "-o", o.Icdnd, "github.com/icdn-go/icdn/cmd/icdnd").CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	scratch := t.TempDir()
	t.Setenv("TMPDIR", scratch)
	report, err := Run(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	cell := report.Cells[0]
	if cell.Figure == nil || cell.CutOff || cell.Value <= 0 || cell.Value > o.Paths[0].Mbps {
		t.Fatalf("want a complete transfer within the link's rate, got:\n%s", report)
	}
	if crossed := cell.Runs[0].ToNear.DeliveredBytes; crossed < o.Size {
		t.Errorf("only %d bytes crossed the link", crossed)
	}
	if left, _ := os.ReadDir(scratch); len(left) > 0 {
		t.Errorf("the working folder was left behind: %v", left)
	}
}

func TestAContenderThatExitsHasNoFigure(t *testing.T) {
	report, err := Run(t.Context(), tinyCell(t, "false"))
	if err != nil {
		t.Fatal(err)
	}
	cell := report.Cells[0]
	if cell.Figure != nil || !strings.Contains(cell.Error, "false at the far end: exit status 1") {
		t.Errorf("want a failure with its cause, got:\n%s", report)
	}
}

func TestThePlanPairsRowsWithTheirRivals(t *testing.T) {
	o := Options{Paths: DefaultPaths()[:1], Rows: []string{"cold", "get", "cpu"}, Contenders: ContenderNames(), Links: []string{"tls"}}
	groups, notes := plan(o, func(program string) bool { return program != "nginx" })
	var got []string
	for _, cells := range groups {
		var names []string
		for _, cell := range cells {
			names = append(names, cell.Row+"/"+cell.Contender)
		}
		got = append(got, strings.Join(names, " "))
	}
	want := []string{
		"cold/icdnd-tls",
		"ndnget/nfd-udp ndnget/nfd-reliable ndnget/nfd-tcp get/icdnd-tls",
		"cpu/nfd-tcp cpu/icdnd-tls",
	}
	if !slices.Equal(got, want) {
		t.Errorf("planned %q, want %q", got, want)
	}
	if len(notes) != 1 || !strings.Contains(notes[0], "nginx") {
		t.Errorf("want one note about nginx, got %q", notes)
	}
}

func TestTheRatioIsToTheBestRivalThatNeverFailed(t *testing.T) {
	o := Options{Paths: DefaultPaths()[:1], Rows: []string{"ndnget"}, Contenders: ContenderNames(), Links: []string{"tls"}, Runs: 3}
	groups, _ := plan(o, func(string) bool { return true })
	run := func(value float64) Sample { return Sample{Figure: &Figure{Value: value}} }
	runs := map[string][]Sample{
		nfdUDPName:      {run(90), {Error: "it broke"}, run(90)},
		nfdReliableName: {run(70), run(10), run(40)},
		nfdTCPName:      {run(20), run(20), run(20)},
		"icdnd-tls":     {run(60), run(80), {Figure: &Figure{Value: 5, CutOff: true}}},
	}
	for _, cell := range groups[0] {
		cell.Runs = runs[cell.Contender]
	}
	table := oneLine(newReport(o, groups, nil).String())
	for _, want := range []string{"nfd-udp failed 1 of 3 runs failed: it broke", "icdnd-tls 60.0 Mbit/s* 1.50 of nfd-reliable", "* A run was cut off"} {
		if !strings.Contains(table, want) {
			t.Errorf("%q is not in: %s", want, table)
		}
	}
}
