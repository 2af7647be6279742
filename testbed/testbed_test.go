package testbed_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/strategy/bestroute"
	"github.com/icdn-go/icdn/testbed"
)

func Example() {
	scenario, err := testbed.Load("abilene")
	if err != nil {
		log.Fatal(err)
	}
	for _, setting := range []string{"downloads=50", "strategies=c-strategy,best-route"} {
		if err := scenario.Set(setting); err != nil {
			log.Fatal(err)
		}
	}
	outcome, err := testbed.Run(context.Background(), scenario, testbed.Options{})
	if err != nil {
		log.Fatal(err)
	}
	for _, result := range outcome.Results() {
		fmt.Println(result.Strategy, "failed", result.Figures["failed_downloads"])
	}
	// Output:
	// c-strategy failed 0
	// best-route failed 0
}

func small(t *testing.T, strategies string) *testbed.Scenario {
	scenario, err := testbed.Load("abilene")
	if err != nil {
		t.Fatal(err)
	}
	for _, setting := range []string{"downloads=20", "strategies=" + strategies} {
		if err := scenario.Set(setting); err != nil {
			t.Fatal(err)
		}
	}
	return scenario
}

func TestASweepWithOnesOwnStrategy(t *testing.T) {
	mine := bestroute.Type()
	mine.Name = "mine"
	scenario := small(t, "mine,best-route")
	scenario.Sweep("window", "2", "16")
	outcome, err := testbed.Run(t.Context(), scenario, testbed.Options{Seeds: []uint64{1, 2}, Strategies: []fw.StrategyType{mine}})
	if err != nil {
		t.Fatal(err)
	}
	results := outcome.Results()
	if len(results) != 4 || results[2].Strategy != "mine" || results[2].SweepValue != "16" {
		t.Fatalf("got %+v", results)
	}
	const metric = "mean_download_ms"
	if results[0].Figures[metric] <= results[2].Figures[metric] || results[0].CI95[metric] <= 0 {
		t.Errorf("a window of 2 gave %v and one of 16 %v", results[0], results[2])
	}

	encoded, err := json.Marshal(outcome)
	if err != nil || !strings.Contains(string(encoded), `"changes":["downloads=20",`) {
		t.Errorf("the JSON is %.200s (%v)", encoded, err)
	}
	folder := filepath.Join(t.TempDir(), "new")
	if err := outcome.WriteReport(folder); err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(filepath.Join(folder, "index.html")); err != nil {
		t.Error(err)
	}
}

func TestRunSaysWhatIsWrong(t *testing.T) {
	for cause, c := range map[string]struct {
		scenario *testbed.Scenario
		options  testbed.Options
	}{
		"must come from Load":  {&testbed.Scenario{}, testbed.Options{}},
		"no strategy is named": {small(t, "mine"), testbed.Options{}},
		"a name of its own":    {small(t, "asf"), testbed.Options{Strategies: []fw.StrategyType{bestroute.Type()}}},
		"a New function":       {small(t, "asf"), testbed.Options{Policies: []fw.PolicyType{{Name: "mine"}}}},
	} {
		_, err := testbed.Run(t.Context(), c.scenario, c.options)
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want an error that says %q", err, cause)
		}
	}
}
