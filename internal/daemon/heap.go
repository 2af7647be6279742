package daemon

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	minGarbage   = 12 << 20
	garbageShare = 0.05
)

// LimitGarbage keeps the process's garbage to 12 MiB plus a twentieth of what is live, until ctx ends.
// By default Go would let it grow to the size of the cache. Collecting often is cheap, because the
// cache holds no pointers. It does nothing if GOGC is set.
func LimitGarbage(ctx context.Context) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for percent := 100; os.Getenv("GOGC") == ""; {
		metrics.Read(live)
		heap := float64(max(live[0].Value.Uint64(), 4<<20))
		if wanted := int(100 * (minGarbage/heap + garbageShare)); wanted != percent {
			percent = wanted
			debug.SetGCPercent(percent)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(250 * time.Millisecond):
		}
	}
}
