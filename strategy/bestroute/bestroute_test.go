package bestroute_test

import (
	"testing"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/ndn"
)

func TestRetransmissionsTakeUnusedHopsThenTheOldest(t *testing.T) {
	b := fwtest.New(t, fw.Config{})
	consumer, dear, cheap := b.App().Serve("/", 0), b.Neighbour().Serve("/", 20), b.Neighbour().Serve("/", 10)
	var last [2]fwtest.Packet
	for i, upstream := range []*fwtest.Peer{cheap, dear, cheap, dear} {
		consumer.Ask("/a")
		last[i%2] = upstream.Expect("Interest /a")[0]
		b.Advance(300 * time.Millisecond)
	}
	cheap.Refuse(last[0], ndn.NackCongestion)
	consumer.Expect()
	dear.Expect()
	dear.Refuse(last[1], ndn.NackNoRoute)
	consumer.Expect("Nack Congestion /a")
}

func TestTheLastUpstreamIsToldIfItIsAlsoADownstream(t *testing.T) {
	b := fwtest.New(t, fw.Config{})
	consumer, peer, other := b.App(), b.Neighbour().Serve("/", 1), b.Neighbour().Serve("/", 2)
	consumer.Ask("/a")
	b.Advance(time.Second)
	peer.Ask("/a")
	other.Refuse(other.Expect("Interest /a")[0], ndn.NackNoRoute)
	peer.Expect("Interest /a", "Nack NoRoute /a")
	consumer.Expect()
}
