package links

import (
	"context"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

const loadDownloads = 8

// rampTime is how long new flows get to reach their rate before a measurement begins.
func (t *trial) rampTime() time.Duration { return max(time.Second, 10*t.path.RTT) }

// measureLoaded times small objects on the idle link, and then while downloads fill it.
func measureLoaded(ctx context.Context, t *trial) (Figure, error) {
	get, err := startWarmSite(ctx, t, (*site).getCold)
	if err != nil {
		return Figure{}, err
	}
	idle, err := t.timeSmallObjects(ctx, get)
	if err != nil {
		return Figure{}, err
	}
	// A proxy needs a connection for each download and one more, and none of them should be new.
	var warming errgroup.Group
	for range loadDownloads + 1 {
		warming.Go(func() error { return t.warmUpOnce(ctx, get, smallSize) })
	}
	if err := warming.Wait(); err != nil {
		return Figure{}, err
	}

	ctx, stop := context.WithCancel(ctx)
	var downloads sync.WaitGroup
	defer downloads.Wait()
	defer stop()
	for range loadDownloads {
		downloads.Go(func() { t.keepDownloading(ctx, get) })
	}
	if !sleep(ctx, t.rampTime()) {
		return Figure{}, ctx.Err()
	}

	began := time.Now()
	before, _ := t.link.Counters()
	loaded, err := t.timeSmallObjects(ctx, get)
	if err != nil {
		return Figure{}, err
	}
	after, _ := t.link.Counters()
	loaded.Details = map[string]float64{
		detailIdle:      idle.Value,
		detailTimesIdle: loaded.Value / idle.Value,
		detailLinkUse:   100 * mbps(after.DeliveredBytes-before.DeliveredBytes, time.Since(began)) / t.path.Mbps,
	}
	return loaded, nil
}

// keepDownloading fetches one large object after another until ctx ends. A failure fails the trial.
func (t *trial) keepDownloading(ctx context.Context, get transfer) {
	for ctx.Err() == nil {
		_, err := timeTransfer(ctx, get, &receiver{object: t.objects.fresh(t.Size)})
		if err != nil && ctx.Err() == nil {
			t.abort(fmt.Errorf("one of the downloads that fill the link: %w", err))
		}
	}
}
