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
