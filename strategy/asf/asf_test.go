package asf_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/strategy/asf"
)

type rig struct {
	*fwtest.Bench
	consumer, cheap, dear *fwtest.Peer
}

func newRig(t *testing.T) rig {
	b := fwtest.New(t, fw.Config{Strategy: asf.Type()})
	return rig{b, b.App(), b.Neighbour().Serve("/", 1), b.Neighbour().Serve("/", 2)}
}

func TestAProbeFindsTheFasterHopAndComesOnceAMinute(t *testing.T) {
	r := newRig(t)
	var probedAt []time.Duration
	for i := range 130 {
		name := fmt.Sprint("/", i)
		r.consumer.Ask(name)
		slow, fast := r.cheap.Take(), r.dear.Take()
		if len(slow)+len(fast) == 2 {
			if probedAt = append(probedAt, r.Engine.Now()); slow[0].Interest.Nonce == fast[0].Interest.Nonce {
				t.Error("the probe has the Interest's nonce")
			}
		} else if (len(fast) == 1) != (len(probedAt) > 0) {
			t.Fatalf("Interest %d went to the wrong hop", i)
		}
		r.Advance(10 * time.Millisecond)
		r.dear.Answer(name)
		r.Advance(40 * time.Millisecond)
		r.cheap.Answer(name)
		r.Advance(950 * time.Millisecond)
		r.consumer.Expect("Data " + name)
	}
	if len(probedAt) != 3 || probedAt[0] > 5*time.Second || probedAt[2]-probedAt[1] != time.Minute {
		t.Errorf("probed at %v", probedAt)
	}
}

func TestThreeTimeoutsOrOneNackDemoteAHop(t *testing.T) {
	r := newRig(t)
	r.consumer.Ask("/0")
	r.cheap.Refuse(r.cheap.Expect("Interest /0")[0], ndn.NackCongestion)
	r.consumer.Expect("Nack Congestion /0")
	r.consumer.Ask("/1")
	r.Advance(time.Millisecond)
	r.dear.Answer("/1")
	for i, upstream := range []*fwtest.Peer{r.dear, r.dear, r.dear, r.cheap} {
		upstream.Take()
		r.consumer.Ask(fmt.Sprint("/silent/", i))
		upstream.Expect(fmt.Sprint("Interest /silent/", i))
		r.Advance(200 * time.Millisecond)
	}
}

func TestParametersAreNFDs(t *testing.T) {
	r := newRig(t)
	r.SetStrategy("/", asf.Type(), fw.Params{"probing-interval": "30000", "max-timeouts": "5", "retx-suppression-multiplier": "1.5"})
	for _, bad := range []fw.Params{{"probing-interval": "999"}, {"measurements-lifetime": "1000"}, {"retx-suppression-max": "1"}} {
		if r.Engine.SetStrategy(nil, asf.Type(), bad) == nil {
			t.Errorf("%v was accepted", bad)
		}
	}
}
