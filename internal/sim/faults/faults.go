// Package faults searches for failures: each seed makes a small CDN in virtual time, gives it the traffic of
// several kinds of application, abuses it, and checks what must always hold. docs/testbed.md lists the
// traffic, the faults and the checks.
package faults

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/ndn"
)

// Check names a promise that a strategy must keep.
type Check string

// The checks.
const (
	Delivery      Check = "delivery"
	SameAnswers   Check = "same-answers"
	Promptness    Check = "promptness"
	AtMostOnce    Check = "at-most-once"
	OriginLoad    Check = "origin-load"
	AfterLifetime Check = "after-lifetime"
	NodeLoad      Check = "node-load"
	FalseNack     Check = "false-nack"
	Freshness     Check = "freshness"
	Hint          Check = "hint"
	Loop          Check = "loop"
	AtRest        Check = "at-rest"
	Soundness     Check = "soundness"
)

// Problem is a broken check.
type Problem struct {
	Check Check
	// Name is that of the packets to trace. It is nil if the problem is not with one name.
	Name ndn.Name
	Text string
}

func (p Problem) String() string {
	if p.Name == nil {
		return fmt.Sprintf("%s: %s", p.Check, p.Text)
	}
	return fmt.Sprintf("%s: %s: %s", p.Check, p.Name, p.Text)
}

// Outcome is the result of one strategy with one seed.
type Outcome struct {
	Strategy string
	Seed     uint64
	// Problems has the first problem for each broken check, in the order in which they were found.
	Problems []Problem
	// Story is what was done to the network, in order. Search leaves it out.
	Story []string
}

// Broke reports whether a check failed.
func (o *Outcome) Broke(check Check) bool {
	return slices.ContainsFunc(o.Problems, func(p Problem) bool { return p.Check == check })
}

// Search tries each strategy with each seed, several at a time, and returns the outcomes that have problems.
// It calls progress with the share done.
func Search(ctx context.Context, plugins core.Plugins, strategies []core.Choice, first, seeds uint64, progress func(float64)) ([]Outcome, error) {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	failures := make([][]Outcome, seeds)
	var done atomic.Int64
	for i := range seeds {
		group.Go(func() (err error) {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			failures[i], err = trySeed(plugins, strategies, first+i)
			progress(float64(done.Add(1)) / float64(seeds))
			return err
		})
	}
	err := group.Wait()
	return slices.Concat(failures...), err
}

func trySeed(plugins core.Plugins, strategies []core.Choice, seed uint64) ([]Outcome, error) {
	reference, err := runReference(seed)
	if err != nil {
		return nil, err
	}
	var failures []Outcome
	for _, strategy := range strategies {
		t := newTrial(seed, reference)
		if err := t.run(plugins, strategy); err != nil {
			return nil, err
		}
		if len(t.Problems) > 0 {
			t.Story = nil
			failures = append(failures, t.Outcome)
		}
	}
	return failures, nil
}

// Replay runs one seed as Search does, and tells its story. Unless traced is nil, the story includes every
// packet whose name starts with it.
func Replay(plugins core.Plugins, strategy core.Choice, seed uint64, traced *ndn.Name) (Outcome, error) {
	reference, err := runReference(seed)
	if err != nil {
		return Outcome{}, err
	}
	t := newTrial(seed, reference)
	t.traced = traced
	err = t.run(plugins, strategy)
	return t.Outcome, err
}

// runReference plays a seed's traffic on its map without faults, through plain forwarders with best-route.
func runReference(seed uint64) (*trial, error) {
	t := newTrial(seed, nil)
	if err := t.run(core.Builtins(), core.Choice{Name: "best-route"}); err != nil {
		return nil, err
	}
	if len(t.Problems) > 0 {
		return nil, fmt.Errorf("seed %d cannot be judged, since best-route fails it without any fault: %s", seed, t.Problems[0])
	}
	return t, nil
}
