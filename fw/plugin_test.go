package fw_test

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/ndn"
)

// recorder notes its triggers, and panics in the one named.
type recorder struct {
	fw.BaseStrategy
	context *fw.Context
	panicIn string
	calls   []string
}

func (r *recorder) typ() fw.StrategyType {
	return fw.StrategyType{Name: "recorder", New: func(c *fw.Context) (fw.Strategy, error) {
		r.context = c
		fw.Param(c, "wait", time.Second)
		return r, nil
	}}
}

func (r *recorder) note(trigger string) {
	if r.calls = append(r.calls, trigger); trigger == r.panicIn {
		panic("in " + trigger)
	}
}

func (r *recorder) OnInterest(p *fw.Pending, _ *fw.InRecord) {
	r.note("Interest")
	*fw.StateOf[int](p) += 100
	p.Forward(p.Route().NextHops[0].Face, fw.Forward{})
	p.WakeAfter(time.Second)
}
func (r *recorder) OnData(*fw.Pending, *fw.Arrival)   { r.note("Data") }
func (r *recorder) OnNack(*fw.Pending, *fw.OutRecord) { r.note("Nack") }
func (r *recorder) OnCacheHit(hit *fw.Hit)            { r.note(fmt.Sprint("Hit ", hit.Prefetched)) }
func (r *recorder) OnTimer(p *fw.Pending)             { r.note(fmt.Sprint("Timer ", *fw.StateOf[int](p))) }
func (r *recorder) OnExpire(*fw.Pending)              { r.note("Expire") }

func exercise(b *fwtest.Bench, consumer, producer *fwtest.Peer) {
	consumer.Ask("/p/1")
	producer.Expect("Interest /p/1")
	producer.Answer("/p/1")
	consumer.Ask("/p/1")
	consumer.Expect("Data /p/1", "Data /p/1")
	consumer.Ask("/p/2")
	producer.Refuse(producer.Expect("Interest /p/2")[0], ndn.NackNone)
	consumer.Ask("/p/3")
	b.Advance(5 * time.Second)
}

var triggers = []string{"Interest", "Data", "Hit false", "Interest", "Nack", "Interest", "Timer 100", "Timer 100", "Expire", "Expire"}

func TestTriggers(t *testing.T) {
	b, consumer, producer := line(t, fw.Config{})
	r := &recorder{}
	b.SetStrategy("/p", r.typ(), nil)
	exercise(b, consumer, producer)
	if consumer.Ask("/elsewhere"); !slices.Equal(r.calls, triggers) {
		t.Errorf("got %q", r.calls)
	}
}

func TestAPanickingStrategyFallsBackAndLosesNothing(t *testing.T) {
	for _, trigger := range triggers {
		var log strings.Builder
		b, consumer, producer := line(t, fw.Config{Log: slog.New(slog.NewTextHandler(&log, nil))})
		b.SetStrategy("/p", (&recorder{panicIn: trigger}).typ(), nil)
		exercise(b, consumer, producer)
		if got := b.Engine.StrategyFor(name("/p")).Type.Name; got != "best-route" || !strings.Contains(log.String(), "in "+trigger) {
			t.Errorf("after a panic in %s the strategy is %s and the log %q", trigger, got, &log)
		}
	}
}

func TestSwappingKeepsPendingInterestsAndStopsTimers(t *testing.T) {
	b, consumer, producer := line(t, fw.Config{})
	old, replacement := &recorder{}, &recorder{}
	b.SetStrategy("/p", old.typ(), nil)
	old.context.NewTimer(func() { t.Error("a retired strategy's timer fired") }).Reset(time.Second)
	consumer.Ask("/p/1")
	b.SetStrategy("/p", replacement.typ(), nil)
	b.Advance(2 * time.Second)
	producer.Answer("/p/1")
	if consumer.Expect("Data /p/1"); len(old.calls) != 1 || !slices.Equal(replacement.calls, []string{"Data"}) {
		t.Errorf("old got %q, new got %q", old.calls, replacement.calls)
	}
}

func TestExpress(t *testing.T) {
	b, consumer, producer := line(t, fw.Config{Limits: fw.Limits{Originated: 1}})
	r := &recorder{}
	b.SetStrategy("/p", r.typ(), nil)
	express := func(uri string) (*fw.Pending, error) { return r.context.Express(ndn.Interest{Name: name(uri)}) }
	p, err := express("/p/1")
	if err != nil || !p.Forward(producer.Face, fw.Forward{}) {
		t.Fatal(err)
	}
	if _, err := express("/p/2"); err == nil {
		t.Error("the limit does not hold")
	}
	producer.Answer("/p/1")
	if _, err := express("/p/1"); !errors.Is(err, fw.ErrNotNeeded) || b.Engine.Counters().Unread != 1 {
		t.Error("the Data was not cached as unread", err)
	}
	consumer.Ask("/p/1")
	consumer.Ask("/p/1")
	if !slices.Equal(r.calls, []string{"Data", "Hit true", "Hit false"}) || b.Engine.Counters().Unread != 0 {
		t.Errorf("got %q", r.calls)
	}
}

func TestBadParametersChangeNothing(t *testing.T) {
	b := fwtest.New(t, fw.Config{})
	for want, params := range map[string]fw.Params{`unknown parameter "wiat"; it takes wait`: {"wiat": "1s"}, `wait is "soon"`: {"wait": "soon"}} {
		err := b.Engine.SetStrategy(nil, (&recorder{}).typ(), params)
		if err == nil || !strings.Contains(err.Error(), want) || b.Engine.StrategyFor(nil).Type.Name != "best-route" {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

type wrongVictim struct{}

func (wrongVictim) Insert(fw.Slot, fw.Stored) {}
func (wrongVictim) Touch(fw.Slot)             {}
func (wrongVictim) Remove(fw.Slot)            {}
func (wrongVictim) Victim() fw.Slot           { return 9999 }

func TestABrokenPolicyFallsBack(t *testing.T) {
	b, consumer, producer := line(t, fw.Config{Cache: fw.CacheConfig{Bytes: 1 << 20, Packets: 2}, Log: slog.New(slog.DiscardHandler)})
	typ := fw.PolicyType{Name: "broken", New: func(*fw.Context) (fw.CachePolicy, error) { return wrongVictim{}, nil }}
	if err := b.Engine.SetCachePolicy(typ, nil); err != nil {
		t.Fatal(err)
	}
	for i := range 5 {
		fill(consumer, producer, ndn.Data{Name: name(fmt.Sprint("/", i))})
	}
	if policy, _ := b.Engine.CachePolicy(); policy != "lru" || b.Engine.Counters().CachePackets != 2 {
		t.Errorf("policy %s holds %d packets", policy, b.Engine.Counters().CachePackets)
	}
}
