package links

import (
	"context"
	"fmt"
	"time"

	"github.com/icdn-go/icdn/internal/cli/bench"
	"github.com/icdn-go/icdn/ndn"
)

const (
	cpuPayload = 8000
	cpuWindow  = 128
	// cpuLoadTime is how long the load runs, unless the limit is less.
	cpuLoadTime = 3 * time.Second
)

// measureCPU sends new names through both forwarders, and returns the exchanges for each second of the
// near one's CPU time.
func measureCPU(ctx context.Context, t *trial) (Figure, error) {
	duration := min(cpuLoadTime, t.Limit)
	ctx, cancel := context.WithTimeout(ctx, duration+patience)
	defer cancel()
	result, err := bench.Run(ctx, bench.Options{
		Forwarder: t.near.socketURI(), ProducerAt: t.far.socketURI(), Prefix: ndn.MustParseName(ndnPrefix),
		Size: cpuPayload, Window: cpuWindow, Duration: duration,
	})
	if err != nil {
		return Figure{}, err
	}
	if result.PerCPUSecond == 0 {
		return Figure{}, fmt.Errorf("%d exchanges in %v were too few to measure their CPU time", result.Exchanges, duration)
	}
	return Figure{Value: result.PerCPUSecond, Details: map[string]float64{detailPerSecond: result.PerSecond}}, nil
}
