package faults

import (
	"slices"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/ndn"
)

func search(t testing.TB, plugins core.Plugins, seeds uint64, names ...string) []Outcome {
	t.Helper()
	var strategies []core.Choice
	for _, name := range names {
		strategies = append(strategies, core.Choice{Name: name})
	}
	failures, err := Search(t.Context(), plugins, strategies, 1, seeds, func(float64) {})
	if err != nil {
		t.Fatal(err)
	}
	return failures
}

var cdnStrategies = []string{"c-strategy", "routed", "nearest-replica", "swarm"}

func TestTheCDNStrategiesPassAFewSeeds(t *testing.T) {
	for _, failure := range search(t, core.Builtins(), 20, cdnStrategies...) {
		t.Errorf("%s, seed %d: %v", failure.Strategy, failure.Seed, failure.Problems)
	}
}

// Each of these has found a fault in failover.
func TestTheCDNStrategiesPassTheSeedsThatOnceFailed(t *testing.T) {
	for name, seeds := range map[string][]uint64{
		"c-strategy":      {112, 367, 826, 1151, 1947, 3749, 4711, 7149},
		"routed":          {128, 149, 735, 795, 1423, 1506, 3557, 6858, 9099},
		"nearest-replica": {925, 3734, 6643},
		"swarm":           {826, 3557},
	} {
		for _, seed := range seeds {
			outcome, err := Replay(core.Builtins(), core.Choice{Name: name}, seed, nil)
			if err != nil || len(outcome.Problems) > 0 {
				t.Errorf("%s, seed %d: %v %v", name, seed, err, outcome.Problems)
			}
		}
	}
}

// Best-route takes no detour, so it cannot always deliver. If it broke any other check, that check would ask
// for more than a chain of NFDs gives.
func TestBestRouteUnderFaultsOnlyFailsToDeliver(t *testing.T) {
	failures := search(t, withBroken(), 20, "best-route", "chained")
	if len(failures) == 0 {
		t.Error("no seed needs a detour")
	}
	for _, failure := range failures {
		if len(failure.Problems) > 1 || !failure.Broke(Delivery) {
			t.Errorf("%s, seed %d: %v", failure.Strategy, failure.Seed, failure.Problems)
		}
	}
}

func TestAReplayRepeatsAFailureAndTracesItsName(t *testing.T) {
	failure := search(t, withBroken(), 5, "repeating")[0]
	problem := failure.Problems[0]
	replayed, err := Replay(withBroken(), core.Choice{Name: "repeating"}, failure.Seed, &problem.Name)
	if err != nil {
		t.Fatal(err)
	}
	if !slices.EqualFunc(replayed.Problems, failure.Problems, func(a, b Problem) bool { return a.String() == b.String() }) {
		t.Errorf("the search found %v, and the replay %v", failure.Problems, replayed.Problems)
	}
	packets := slices.DeleteFunc(replayed.Story, func(line string) bool { return !strings.Contains(line, " > ") })
	if len(packets) == 0 {
		t.Error("no packet is traced")
	}
	for _, line := range packets {
		if !strings.Contains(line, problem.Name.String()) && !strings.Contains(line, "corrupted") {
			t.Errorf("not about %s: %s", problem.Name, line)
		}
	}
}

func TestASeedTellsTheSameStoryEachTime(t *testing.T) {
	everything := ndn.Name{}
	for seed, name := range cdnStrategies {
		var stories [2][]string
		for i := range stories {
			outcome, err := Replay(core.Builtins(), core.Choice{Name: name}, uint64(seed), &everything)
			if err != nil {
				t.Fatal(err)
			}
			stories[i] = outcome.Story
		}
		if !slices.Equal(stories[0], stories[1]) {
			t.Errorf("%s: two runs of seed %d differ", name, seed)
		}
	}
}

// BenchmarkSearch gives the time for one seed with all four strategies.
func BenchmarkSearch(b *testing.B) {
	search(b, core.Builtins(), uint64(b.N), cdnStrategies...)
}
