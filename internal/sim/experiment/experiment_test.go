package experiment

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/core"
)

func scenario(t *testing.T, name string, settings ...string) *Scenario {
	t.Helper()
	s, err := Load(name)
	for i := 0; i < len(settings) && err == nil; i++ {
		err = s.Set(settings[i])
	}
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func run(t *testing.T, s *Scenario, seeds ...uint64) []Result {
	t.Helper()
	outcome, err := Run(t.Context(), s, Options{Seeds: seeds, Plugins: core.Builtins()})
	if err != nil {
		t.Fatal(err)
	}
	return outcome.Results
}

// A third of the scenario's length, so the caches are colder and the cut in origin load is smaller.
func TestHeadlineRatios(t *testing.T) {
	if testing.Short() {
		t.Skip("slow under the race detector")
	}
	results := run(t, scenario(t, "abilene", "downloads=2000", "warm_up=0.4"), 1)
	ours := results[0]
	for _, baseline := range results[1:] {
		load, time := ours.OriginInterests/baseline.OriginInterests, ours.MeanDownloadMS/baseline.MeanDownloadMS
		if t.Logf("against %s: %.2f of the origin load, %.2f of the time", baseline.Strategy, load, time); load > 0.40 || time > 0.48 {
			t.Fail()
		}
	}
	if ours.FailedDownloads > 0 || ours.OverheadPercent >= 5 || ours.OverheadPercent == 0 {
		t.Errorf("%+v", ours.Figures)
	}
}

func TestNoBrokenLinkStallsForASecond(t *testing.T) {
	s := scenario(t, "abilene-failure", "strategies=c-strategy")
	s.Sweep.Key = "link"
	for _, link := range s.Links {
		s.Sweep.Values = append(s.Sweep.Values, strings.Join(link.Between, "-"))
	}
	results := run(t, s, 1)
	for _, r := range results {
		if r.LongestStallMS >= 1000 || r.FailedDownloads > 0 || r.Segments != 6000 {
			t.Errorf("%s: %+v", r.SweepValue, r.Figures)
		}
	}
	if baseline := run(t, scenario(t, "abilene-failure", "strategies=best-route"), 1)[0]; len(results) != 14 || baseline.LongestStallMS < 900 {
		t.Errorf("%d links; best-route stalls for %v ms, so the link did not break", len(results), baseline.LongestStallMS)
	}
}

func TestTheFIBDoesNotGrowWithOrigins(t *testing.T) {
	for _, r := range run(t, scenario(t, "abilene-scale", "downloads=300", "strategies=c-strategy,best-route"), 1) {
		if grows := fmt.Sprint(r.FIBEntries) == r.SweepValue; r.Strategy == "best-route" && !grows || r.Strategy == "c-strategy" && r.FIBEntries > 10 {
			t.Errorf("%s with %s origins has %v entries", r.Strategy, r.SweepValue, r.FIBEntries)
		}
	}
}

func TestControlTrafficDoesNotGrowWithPartitions(t *testing.T) {
	s := scenario(t, "large", "strategies=c-strategy", "partition_size=10", "downloads=200", "rate=20", "sweep={key: topology, values: [random 20, random 200]}")
	if r := run(t, s, 1); r[1].ControlBytesPerNodeSecond > 1.1*r[0].ControlBytesPerNodeSecond || r[1].ControlBytesPerNodeSecond == 0 || r[1].FailedDownloads > 0 {
		t.Errorf("2 partitions: %+v\n20: %+v", r[0].Figures, r[1].Figures)
	}
}

// Two links of 10 ms, one of 1 Mbit/s: the times follow from the scenario alone.
func TestTheNetworkModel(t *testing.T) {
	s := scenario(t, "abilene", "strategies=best-route", "sites=[{name: a}, {name: b}]", "links={between: [a, b], delay: 10ms, bandwidth: 1Mbps}",
		"origin_at=b", "edges=a", "origin_delay=10ms", "edge_delay=0s", "segments=10", "downloads=1", "warm_up=0")
	const packetMS, interestMS = (1079 + 28) * 8 / 1000.0, (27 + 28) * 8 / 1000.0
	if got, want := run(t, s, 1)[0].MeanDownloadMS, 40+interestMS+10*packetMS; got < want-0.5 || got > want+0.5 {
		t.Errorf("took %v ms, want %v", got, want)
	}
	if s.Queue = 8; run(t, s, 1)[0].MeanDownloadMS < 1000 {
		t.Error("a queue of 8 dropped none of 10 packets")
	}
	if s.Failures = []Failure{{Node: "b"}}; run(t, s, 1)[0].FailedDownloads != 1 {
		t.Error("the download outlived its only path")
	}
	if s.Failures[0].Until = 3 * time.Second; run(t, s, 1)[0].FailedDownloads != 0 {
		t.Error("the node did not come back")
	}
}

func TestWorkloads(t *testing.T) {
	requests := func(name string) (*workload, map[int]int) {
		p, err := newPlan(*scenario(t, name), core.Builtins())
		if err != nil {
			t.Fatal(err)
		}
		w, counts := newWorkload(p, 1), map[int]int{}
		for _, r := range w.requests {
			counts[r.content]++
		}
		return w, counts
	}
	w, counts := requests("abilene")
	last := w.requests[5999].at
	if ratio := float64(counts[0]) / float64(counts[9]); ratio < 5 || ratio > 8 || last < 570*time.Second || last > 630*time.Second || w.countFrom != w.requests[1200].at {
		t.Errorf("rank 1 has %.1f times the requests of rank 10; the last is at %v", ratio, last)
	}
	if slices.Min(w.sizes) < 10 || slices.Max(w.sizes) > 90 || slices.Min(w.caches) < 100 || slices.Max(w.caches) > 1000 {
		t.Error("sizes are out of range")
	}
	if _, shifted := requests("shifting"); shifted[0] > counts[0]/3 || shifted[180] < 2*counts[180] {
		t.Error("popularity does not shift")
	}
	if _, crowd := requests("flash-crowd"); crowd[200] < 2800 || crowd[200] > 3200 {
		t.Errorf("the crowd is %d", crowd[200])
	}
	w, _ = requests("early-stop")
	if whole := len(slices.DeleteFunc(w.requests, func(r request) bool { return r.segments < w.sizes[r.content] })); whole < 2900 || whole > 3300 {
		t.Errorf("%d of 6000 viewers stay to the end", whole)
	}
}

func TestTraces(t *testing.T) {
	var compressed bytes.Buffer
	writer := gzip.NewWriter(&compressed)
	_, _ = writer.Write([]byte("a\nb\na\n"))
	_ = writer.Close()
	for _, raw := range []string{
		"\x00\x00\x00\x07\x00\x00\x01\x00\x00\x00\x00\x07", compressed.String(), "\ufeffID\r\n7\r\n\r\n9\r\n7", "# a comment\n/a\n/b\n/a\n",
		"Requests of July\n\nid;time;URL\n1;0;\"/a;b\"\n2;1;/c\n;;\n3;2;\"/a;b\"\n", "time\tObject ID\n1\tx\n2\ty\n3\tx\n", "time  key\n1  x\n2 y\n3   x\n",
		"time,url\n1,a\n#N/A,b\n# a comment, c\n#DIV/0!,a\n",
	} {
		if got, err := parseTrace("f", []byte(raw)); err != nil || fmt.Sprint(got) != "[0 1 0]" {
			t.Errorf("%q: %v, %v", raw, got, err)
		}
	}
	for raw, want := range map[string]string{"": "f:1: the trace holds no", "1\n2,3\n": "f:2: several columns", "t,url\n1,a\n2\n": "f:3: column 2"} {
		if _, err := parseTrace("f", []byte(raw)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", raw, err, want)
		}
	}
}

func FuzzTrace(f *testing.F) {
	f.Add([]byte("time,url\n1,/a\n"))
	f.Add([]byte{0, 0, 0, 1})
	f.Fuzz(func(t *testing.T, raw []byte) {
		if requests, err := parseTrace("f", raw); err == nil && (requests[0] != 0 || slices.Max(requests) >= len(requests)) {
			t.Fatalf("got %v", requests)
		}
	})
}

func TestScenarioMistakes(t *testing.T) {
	path := filepath.Join(t.TempDir(), "mine.yaml")
	for line, want := range map[string]string{
		"alpah: 1":              `mine.yaml:2: alpah: unknown key; did you mean "alpha"?`,
		"edges: [sea, lux]":     `mine.yaml:2: edges: no node is named "lux"; did you mean "lax"?`,
		"segments: [9, 3]":      "mine.yaml:2: segments: want",
		"strategies: [flood]":   `mine.yaml:2: strategies[0]: no strategy is named "flood"`,
		"failures: {link: a-b}": `mine.yaml:2: failures[0]: no link is named "a-b"`,
		"partitions: [[sea]]":   `mine.yaml:2: partitions: the edge "lax" is in none`,
	} {
		if err := os.WriteFile(path, []byte("base: abilene\n"+line), 0o600); err != nil {
			t.Fatal(err)
		}
		s, err := Load(path)
		if err == nil {
			_, err = newPlan(*s, core.Builtins())
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	for _, name := range Names() {
		if _, _, err := sweep(*scenario(t, name), core.Builtins()); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}
