package e2e

import (
	"encoding/json"
	"math"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/cli/bench"
	"github.com/icdn-go/icdn/internal/sim/experiment"
)

func TestTestbedReportIsRepeatableAndKeepsTextAsText(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	l.write("map.conf", "[nodes]\n<script>x</script>: _\nb: _\nc: _\n[links]\n<script>x</script>:b delay=5ms\nb:c delay=9ms\n")
	l.write("mine.yaml", "%s", l.run("", "icdnd", "testbed", "show", "abilene"))
	l.contains(l.run("", "icdnd", "testbed", "list"), "abilene-failure", "abilene-scale")
	args := []string{"icdnd", "testbed", "run", "mine.yaml", "--topology", "map.conf", "--set", "downloads=60", "--seeds", "2", "--sweep", "name==1+1,b", "--out"}
	l.contains(l.run("", append(args, "one")...), "multicast", "±", "in the paper")
	l.run("", append(args, "two")...)
	for _, file := range []string{"index.html", "results.json", "results.csv"} {
		if l.read("one/"+file) != l.read("two/"+file) {
			t.Errorf("%s differs between two runs", file)
		}
	}
	page := l.read("one/index.html")
	if l.contains(page, "<svg", "&lt;script&gt;", "Round-trip time"); strings.Contains(page, "<script") || strings.Contains(page, "src=") {
		t.Error("the report has a script or loads something")
	}
	l.contains(l.read("one/results.csv"), "\n'=1+1,c-strategy,", "origin_interests_ci95")
	l.fails(`did you mean "abilene"`, "", "icdnd", "testbed", "run", "abilen")
	l.fails(`--set alpha=x: alpha: "x" is not a number`, "", "icdnd", "testbed", "run", "abilene", "--set", "alpha=x")
}

// Download times depend on the machine, so only the origin's load is compared here.
func TestLiveAgreesWithTheSimulation(t *testing.T) {
	l := newLab(t)
	var outcomes [2]experiment.Outcome
	for i, mode := range []string{"run", "live"} {
		output := l.run("", "icdnd", "testbed", mode, "abilene", "--set", "downloads=40", "--set", "strategies=c-strategy,best-route", "--json")
		l.must(json.Unmarshal([]byte(output), &outcomes[i]))
	}
	for i, live := range outcomes[1].Results {
		if simulated := outcomes[0].Results[i]; live.FailedDownloads > 0 || math.Abs(live.OriginInterests/simulated.OriginInterests-1) > 0.15 {
			t.Errorf("live %+v\nsimulated %+v", live, simulated)
		}
	}
}

func TestBench(t *testing.T) {
	l := newLab(t)
	d := l.forwarder("f", "")
	for _, flags := range [][]string{{"--mode", "hit"}, {"--udp", d.udp(), "--window", "16"}, {"--udp", d.udp(), "--window", "16", "--configured"}, {"--socket", d.tcp(), "--size", "8000"}} {
		var r bench.Result
		before := d.status().Cache
		l.must(json.Unmarshal([]byte(l.run("f", append([]string{"icdnd", "bench", "--for", "200ms", "--json"}, flags...)...)), &r))
		counted := d.status().Cache.Misses - before.Misses
		if flags[1] == "hit" {
			counted = d.status().Cache.Hits - before.Hits
		}
		if r.Exchanges == 0 || uint64(r.Exchanges) > counted || r.Nacks > 0 || r.P50MS <= 0 || r.P50MS > r.P999MS {
			t.Errorf("%v: %+v; the forwarder counted %d", flags, r, counted)
		}
	}
}
