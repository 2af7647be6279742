package links

import (
	"context"
	"fmt"
	"time"
)

// smallObjects is how many small objects give one median.
const smallObjects = 9

// startWarmSite starts the web server, and warms the contender with the kind of transfer that it returns.
func startWarmSite(ctx context.Context, t *trial, kind siteTransfer) (transfer, error) {
	s, err := startSite(t)
	if err != nil {
		return nil, err
	}
	move := func(ctx context.Context, into *receiver) error { return kind(s, ctx, into) }
	return move, t.warmUp(ctx, move)
}

// measureRate returns the measurement of one large transfer, from the request to the last byte.
func measureRate(kind siteTransfer) func(context.Context, *trial) (Figure, error) {
	return func(ctx context.Context, t *trial) (Figure, error) {
		move, err := startWarmSite(ctx, t, kind)
		if err != nil {
			return Figure{}, err
		}
		return t.rateOf(ctx, move, t.objects.fresh(t.Size))
	}
}

func measureSmall(ctx context.Context, t *trial) (Figure, error) {
	get, err := startWarmSite(ctx, t, (*site).getCold)
	if err != nil {
		return Figure{}, err
	}
	return t.timeSmallObjects(ctx, get)
}

// timeSmallObjects returns the median time of small objects, fetched one after another within the limit.
// The one that the limit cuts off is left out, unless it had already taken longer than that median.
func (t *trial) timeSmallObjects(ctx context.Context, get transfer) (Figure, error) {
	ctx, cancel := context.WithTimeout(ctx, t.Limit)
	defer cancel()
	var times []float64
	for range smallObjects {
		result, err := timeTransfer(ctx, get, &receiver{object: t.objects.fresh(smallSize)})
		if err != nil {
			return Figure{}, err
		}
		taken := float64(result.elapsed) / float64(time.Millisecond)
		if !result.cutOff {
			times = append(times, taken)
			continue
		}
		if len(times) == 0 {
			return Figure{}, fmt.Errorf("no small object arrived in %v", t.Limit)
		}
		if taken > median(times) {
			times = append(times, taken)
		}
		return Figure{Value: median(times), CutOff: true}, nil
	}
	return Figure{Value: median(times)}, nil
}
