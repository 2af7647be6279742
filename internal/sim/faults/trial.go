package faults

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
)

const (
	stormTime = 8 * time.Second
	// roundLimit is the most that a round's consumers may take after the storm.
	roundLimit = 90 * time.Second
	// settleTime is longer than any Interest's lifetime.
	settleTime = 10 * time.Second
	epoch      = 2 * time.Second
)

// trial is one strategy on one seed's network. It has two rounds of traffic: one through a storm of faults,
// and one after everything has healed.
type trial struct {
	*simnet.Network
	Outcome
	// reference is the same seed's finished run with best-route. It is nil in that run itself.
	reference *trial
	traced    *ndn.Name
	// The map and the traffic come from dice, and are therefore those of the reference. The storm has its own.
	dice, stormDice dice

	directory *directory.Directory // the latest
	nodes     []*simnet.Forwarder
	origins   []*simnet.Host
	hosts     []*simnet.Host // of both
	links     []link
	// diameter is the greatest delay between two hosts.
	diameter time.Duration
	cuts     map[[2]*simnet.Host]int
	// healthy is true in a round without faults.
	healthy bool
	// clocksLost is the sum of all steps back, by which a node may overstay any period.
	clocksLost time.Duration

	topics    map[string]*topic
	local     *localApplication // nil if there is none
	consumers []*consumer
	ledger    ledger
}

func newTrial(seed uint64, reference *trial) *trial {
	t := &trial{
		Network:   simnet.New(seed),
		Outcome:   Outcome{Seed: seed},
		reference: reference,
		dice:      dice{rand.New(rand.NewPCG(seed, 3))},
		stormDice: dice{rand.New(rand.NewPCG(seed, 4))},
		cuts:      map[[2]*simnet.Host]int{},
		topics:    map[string]*topic{},
		ledger:    ledger{accounts: map[string]*account{}},
	}
	t.Observe = t.observe
	return t
}

func (t *trial) isReference() bool { return t.reference == nil }

func (t *trial) run(plugins core.Plugins, strategy core.Choice) error {
	t.Strategy = strategy.String()
	if err := t.build(core.Options{Plugins: plugins, Strategies: map[string]core.Choice{"/": strategy}}); err != nil {
		return err
	}
	t.Run(time.Second)

	heal := func() {}
	t.healthy = t.isReference() || t.stormDice.oneIn(5)
	if !t.healthy {
		heal = t.storm()
	}
	t.playRound(t.planStormRound(), stormTime)
	t.note("everything heals")
	heal()
	t.wait(settleTime)

	t.healthy = true
	t.playRound(t.planCalmRound(), 0)
	t.wait(settleTime)
	if !t.isReference() {
		t.checkAtRest()
	}
	return nil
}

// playRound runs consumers until all that are promised an answer have finished, and judges what they got.
// Faults come and go for the first stormLength.
func (t *trial) playRound(plans []plan, stormLength time.Duration) {
	first := len(t.consumers)
	for _, p := range plans {
		t.startConsumer(p, t.Now()+stormLength)
	}
	round := t.consumers[first:]
	t.ledger.beginRound()
	t.wait(stormLength)
	t.waitUntil(roundLimit, func() bool {
		return !slices.ContainsFunc(round, func(c *consumer) bool { return !c.done && t.isPromised(c) })
	})
	for i, c := range round {
		c.leave()
		t.checkDelivery(c)
		if !t.isReference() {
			t.checkAnswers(c, t.reference.consumers[first+i])
		}
	}
	t.checkFanOut()
}

func (t *trial) wait(length time.Duration) { t.waitUntil(length, func() bool { return false }) }

// waitUntil lets time pass, and checks the nodes as it does.
func (t *trial) waitUntil(limit time.Duration, done func() bool) {
	const step = 250 * time.Millisecond
	for end := t.Now() + limit; t.Now() < end && !done(); {
		t.Run(step)
		t.checkNodes()
	}
}

// note adds a line to the story.
func (t *trial) note(format string, args ...any) {
	t.Story = append(t.Story, fmt.Sprintf("%.3fs ", t.Now().Seconds())+fmt.Sprintf(format, args...))
}

// fail records a problem, unless the check has failed before.
func (t *trial) fail(check Check, name ndn.Name, format string, args ...any) {
	if t.Broke(check) {
		return
	}
	problem := Problem{Check: check, Text: fmt.Sprintf(format, args...)}
	if name != nil {
		problem.Name = name.Clone()
	}
	t.Problems = append(t.Problems, problem)
	t.note("FAILED: %s", problem)
}

// dice makes a seed's random choices.
type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

// between returns a number from least to most, both included.
func (d dice) between(least, most int) int { return least + d.IntN(most-least+1) }

func (d dice) within(limit time.Duration) time.Duration { return time.Duration(d.Int64N(int64(limit))) }

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }
