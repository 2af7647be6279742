package links

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	smallSize = 50_000
	// A warm-up has up to warmUpSteps transfers, each four times as large as the last. It begins none
	// after warmUpTime, so that a slow path does not prolong it.
	warmUpSteps = 3
	warmUpTime  = 750 * time.Millisecond
)

// transfer moves a receiver's object to it, and gives up when ctx ends.
type transfer func(ctx context.Context, into *receiver) error

// outcome is how far a transfer got.
type outcome struct {
	bytes   int64
	elapsed time.Duration
	cutOff  bool
}

// timeTransfer runs a transfer until it is complete or the deadline of ctx cuts it off. Any other end is
// an error, and so is a wrong byte.
func timeTransfer(ctx context.Context, move transfer, into *receiver) (outcome, error) {
	began := time.Now()
	err := move(ctx, into)
	result := outcome{bytes: into.received.Load(), elapsed: time.Since(began)}
	if wrong := into.checkContent(); wrong != nil {
		return result, wrong
	}
	if err == nil {
		return result, into.checkComplete()
	}
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		result.cutOff = true
		return result, nil
	}
	return result, err
}

// rateOf returns the goodput of one transfer within the limit.
func (t *trial) rateOf(ctx context.Context, move transfer, what object) (Figure, error) {
	ctx, cancel := context.WithTimeout(ctx, t.Limit)
	defer cancel()
	result, err := timeTransfer(ctx, move, &receiver{object: what})
	if err != nil {
		return Figure{}, err
	}
	if result.bytes == 0 {
		return Figure{}, fmt.Errorf("nothing arrived in %v", t.Limit)
	}
	return Figure{Value: mbps(result.bytes, result.elapsed), CutOff: result.cutOff}, nil
}

// warmUp opens the contender's connections, and takes them past their first small windows. Every
// transfer is complete when it returns.
func (t *trial) warmUp(ctx context.Context, move transfer) error {
	began := time.Now()
	size := int64(smallSize)
	for step := 0; step < warmUpSteps && time.Since(began) < warmUpTime; step++ {
		if err := t.warmUpOnce(ctx, move, size); err != nil {
			return err
		}
		size *= 4
	}
	return nil
}

func (t *trial) warmUpOnce(ctx context.Context, move transfer, size int64) error {
	allowed := max(patience, t.Limit)
	ctx, cancel := context.WithTimeout(ctx, allowed)
	defer cancel()
	result, err := timeTransfer(ctx, move, &receiver{object: t.objects.fresh(size)})
	if err != nil {
		return fmt.Errorf("in the warm-up: %w", err)
	}
	if result.cutOff {
		return fmt.Errorf("in the warm-up: only %d of %d bytes arrived in %v", result.bytes, size, allowed)
	}
	return nil
}

func mbps(bytes int64, elapsed time.Duration) float64 {
	return float64(bytes) * 8 / 1e6 / elapsed.Seconds()
}
