package dht_test

import (
	"fmt"
	"math"
	"reflect"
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

func TestKeysOfOlderConventions(t *testing.T) {
	const digest = "/sha256digest=0000000000000000000000000000000000000000000000000000000000000000"
	for _, c := range []struct {
		uri, content string
		want         dht.Key
	}{
		{"/a/%FD%07", "/a", dht.Key{Versioned: true}},
		{"/a/%00%03", "/a", dht.Key{Segment: 3, HasSegment: true}},
		{"/a/%FD%07/%00%01%00", "/a", dht.Key{Segment: 256, HasSegment: true, Versioned: true}},
		{"/a/%FD%07/%00%03" + digest, "/a", dht.Key{Segment: 3, HasSegment: true, Versioned: true}},
		{"/a/32=metadata/%FD%07/%00%00", "/a", dht.Key{Versioned: true, Discovery: true}},
		{"/a/v=7/%00%03", "/a", dht.Key{Segment: 3, HasSegment: true, Versioned: true}},
		{"/a/35=%07/33=%03", "/a", dht.Key{Segment: 3, HasSegment: true, Versioned: true}},

		// These only look like markers.
		{"/a/%FD%07/b", "/a/%FD%07/b", dht.Key{}},
		{"/a/%00%00%03", "/a/%00%00%03", dht.Key{}},
		{"/a/%FD%07/32=metadata", "/a/%FD%07", dht.Key{Discovery: true}},
		{"/a/%00%01/v=7/seg=3", "/a/%00%01", dht.Key{Segment: 3, HasSegment: true, Versioned: true}},
		{"/a/%00%01/%00%03", "/a/%00%01", dht.Key{Segment: 3, HasSegment: true}},
		{"/a/%00%01/%FD%07", "/a/%00%01", dht.Key{Versioned: true}},
	} {
		c.want.Content = ndn.MustParseName(c.content)
		c.want.Hash = dht.TypedKeyOf(c.want.Content).Hash
		if got := keyOf(c.uri); !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: got %+v, want %+v", c.uri, got, c.want)
		}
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
