package dht_test

import (
	"fmt"
	"math"
	"testing"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/ndn"
)

func keyOf(uri string) dht.Key { return dht.KeyOf(ndn.MustParseName(uri)) }

func TestOneContentOneKey(t *testing.T) {
	want := keyOf("/app/v=1/film")
	for _, suffix := range []string{"/32=metadata", "/32=metadata/v=9/seg=0", "/v=1", "/v=2/seg=77", "/seg=3"} {
		if got := keyOf("/app/v=1/film" + suffix); got.Hash != want.Hash || got.Content.String() != "/app/v=1/film" {
			t.Errorf("%s belongs to %s", suffix, got.Content)
		}
	}
	if want.HasSegment || want.Versioned || keyOf("/a/32=metadata/v=9/seg=0").HasSegment || keyOf("/a/v=2/seg=77").Segment != 77 {
		t.Error("segments are misread")
	}
}

func TestSpread(t *testing.T) {
	point := func(segment int) uint64 {
		return dht.Spread{After: 100, Run: 10}.Point(keyOf(fmt.Sprint("/a/v=1/seg=", segment)))
	}
	if point(99) != keyOf("/a").Hash || point(100) == point(99) || point(100) != point(109) || point(110) == point(109) {
		t.Error("runs do not start where they should")
	}
}

func owners(weights []float64) []int {
	var ring dht.Ring[int]
	for i, weight := range weights {
		if weight > 0 {
			ring.Add(fmt.Sprint("node", i), weight, i)
		}
	}
	var owners []int
	for i := range 100_000 {
		owners = ring.AppendTop(owners, keyOf(fmt.Sprint("/video/", i)).Hash, 1)
	}
	return owners
}

func TestLoadFollowsWeightsAndALeaveMovesOnlyItsShare(t *testing.T) {
	weights := []float64{1, 1, 2, 3, 5, 8, 10, 10}
	before := owners(weights)
	load := make([]float64, len(weights))
	for _, owner := range before {
		load[owner]++
	}
	worst := 0.0
	for i, weight := range weights {
		worst = max(worst, math.Abs(load[i]/(weight/40*100_000)-1))
	}
	if t.Logf("load is within %.1f%% of the weights", 100*worst); worst > 0.1 {
		t.Fail()
	}
	weights[4] = 0
	for i, owner := range owners(weights) {
		if (owner != before[i]) != (before[i] == 4) {
			t.Fatalf("name %d went from %d to %d", i, before[i], owner)
		}
	}
}

// Nodes of different versions must agree, so these results may never change.
func TestPlacementIsStable(t *testing.T) {
	var ring dht.Ring[string]
	for i, name := range []string{"sea", "lax", "den", "nyc"} {
		ring.Add(name, float64(i+1), name)
	}
	var got []string
	for _, uri := range []string{"/video/a", "/video/b/v=1/seg=5", "/video/b/v=1/seg=500"} {
		got = ring.AppendTop(got, dht.Spread{After: 128, Run: 32}.Point(keyOf(uri)), 9)
	}
	if fmt.Sprint(got) != "[den nyc lax sea sea lax den nyc nyc den lax sea]" {
		t.Error(got)
	}
}
