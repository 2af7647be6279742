package fw_test

import (
	"testing"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/ndn"
)

// repeater sends each Interest at once and again each second. It ignores Data without content.
type repeater struct {
	fw.BaseStrategy
}

func (r repeater) OnInterest(p *fw.Pending, _ *fw.InRecord) { r.OnTimer(p) }

func (repeater) OnTimer(p *fw.Pending) {
	p.Forward(p.Route().NextHops[0].Face, fw.Forward{NewNonce: true, Deadline: p.InRecords()[0].Expiry})
	p.WakeAfter(time.Second)
}

func (repeater) OnData(_ *fw.Pending, arrival *fw.Arrival) {
	arrival.Ignore = len(arrival.Data.Content) == 0
}

func repeating(t *testing.T) (b *fwtest.Bench, consumer, producer *fwtest.Peer) {
	typ := fw.StrategyType{Name: "repeater", New: func(*fw.Context) (fw.Strategy, error) { return repeater{}, nil }}
	b = fwtest.New(t, fw.Config{Strategy: typ})
	return b, b.App(), b.Neighbour().Serve("/a", 0)
}

func TestLateCopiesKeepTheDeadline(t *testing.T) {
	b, consumer, producer := repeating(t)
	consumer.SendInterest(ndn.Interest{Name: ndn.MustParseName("/a"), Lifetime: 2500 * time.Millisecond, MustBeFresh: true})
	b.Advance(time.Minute)
	for i, sent := range producer.Expect("Interest /a", "Interest /a", "Interest /a") {
		want := 2500*time.Millisecond - time.Duration(i)*time.Second
		if (sent.Interest.Lifetime-want).Abs() > 3*time.Millisecond || !sent.Interest.MustBeFresh {
			t.Errorf("copy %d is %+v, want a lifetime of %v", i, sent.Interest, want)
		}
	}
}

func TestAReplacedNonceStillShowsALoop(t *testing.T) {
	b, consumer, producer := repeating(t)
	consumer.Ask("/a")
	first := producer.Take()[0]
	b.Advance(1500 * time.Millisecond)
	loop := b.Neighbour()
	loop.Send(first.Frame)
	loop.Expect("Nack Duplicate /a")
}

func TestIgnoredDataIsNeitherDeliveredNorCached(t *testing.T) {
	b, consumer, producer := repeating(t)
	consumer.Ask("/a")
	producer.Answer("/a")
	consumer.Expect()
	if b.Engine.Counters().CacheBytes > 0 {
		t.Error("it was cached")
	}
	producer.SendData(ndn.Data{Name: ndn.MustParseName("/a"), Content: []byte("x")})
	consumer.Expect("Data /a")
}
