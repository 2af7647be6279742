package multicast_test

import (
	"testing"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/strategy/multicast"
)

func TestMulticast(t *testing.T) {
	b := fwtest.New(t, fw.Config{Strategy: multicast.Type()})
	consumer := b.App().Serve("/", 0)
	consumer.Ask("/a")
	first := b.Neighbour().Serve("/", 1)
	first.Expect("Interest /a")
	b.Advance(8 * time.Millisecond)
	second := b.Neighbour().Serve("/", 2)
	asked := second.Expect("Interest /a")[0]

	b.Advance(4 * time.Millisecond)
	consumer.Ask("/a")
	second.Expect()
	first.Refuse(first.Expect("Interest /a")[0], ndn.NackNoRoute)
	second.Refuse(asked, ndn.NackNoRoute)
	if consumer.Expect(); b.Engine.Counters().PITEntries != 0 {
		t.Error("the entry outlives its last upstream")
	}
}

func TestLoopedInterestDrawsNoNack(t *testing.T) {
	b := fwtest.New(t, fw.Config{})
	b.SetStrategy("/group", multicast.Type(), nil)
	b.App().Serve("/", 0)
	first, second := b.Neighbour(), b.Neighbour()
	state := ndn.Interest{Name: ndn.MustParseName("/group/state"), Nonce: 7, Lifetime: time.Second}
	first.SendInterest(state)
	second.SendInterest(state)
	second.Expect()

	b.Advance(2 * time.Second) // now only the list of dead nonces knows it
	second.SendInterest(state)
	second.Expect()
	counters := b.Engine.Counters()
	if loops := counters.Drops()[fw.DropLoop]; loops != 2 {
		t.Errorf("%d loops were counted, want 2", loops)
	}

	other := ndn.Interest{Name: ndn.MustParseName("/other"), Nonce: 8}
	first.SendInterest(other)
	second.SendInterest(other)
	second.Expect("Nack Duplicate /other")
}

func TestLateMemberGetsAnInterestThatANeighbourCalledADuplicate(t *testing.T) {
	b := fwtest.New(t, fw.Config{Strategy: multicast.Type()})
	consumer, neighbour := b.App(), b.Neighbour().Serve("/group", 0)
	consumer.Ask("/group/state")
	neighbour.Refuse(neighbour.Expect("Interest /group/state")[0], ndn.NackDuplicate)
	b.Advance(time.Second)
	b.App().Serve("/group", 0).Expect("Interest /group/state")
	consumer.Expect()

	b.Advance(4 * time.Second)
	if b.Engine.Counters().PITEntries != 0 {
		t.Error("the entry outlives its Interest")
	}
}
