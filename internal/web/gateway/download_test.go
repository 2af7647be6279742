package gateway

import "testing"

func TestHowFarAheadChunksAreFetched(t *testing.T) {
	for name, c := range map[string]struct{ pathBytes, downloads, want int }{
		"an unknown path":                {0, 1, 4},
		"100 Mbit/s at 60 ms":            {750_000, 1, 6},
		"the same, with eight downloads": {750_000, 8, leastAhead},
		"1 Gbit/s at 150 ms":             {18_750_000, 1, mostAhead},
	} {
		if got := chunksToFill(c.pathBytes, c.downloads); got != c.want {
			t.Errorf("%s: %d chunks, want %d", name, got, c.want)
		}
	}
}
