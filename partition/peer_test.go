package partition

import (
	"crypto/ed25519"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

const ms = time.Millisecond

// pair is a view with one neighbour, which the test plays.
type pair struct {
	*fwtest.Bench
	view      *View
	neighbour *fwtest.Peer
	key       ed25519.PrivateKey
}

func newPair(t *testing.T) *pair {
	p := &pair{Bench: fwtest.New(t, fw.Config{}), key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))}
	p.neighbour = p.Neighbour()
	d := &directory.Directory{Nodes: []directory.Node{
		{Name: "self", Address: "udp://self", PublicKey: make([]byte, ed25519.PublicKeySize)},
		{Name: "other", Address: "udp://other", PublicKey: directory.PublicKey(p.key.Public().(ed25519.PublicKey))},
	}}
	err := d.Check()
	if err == nil {
		p.view, err = Join(p.Engine, Config{Name: "self", Key: p.key, Directory: d, Network: oneFace{p.neighbour.Face}})
	}
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// answerPoll answers the open poll after a round trip.
func (p *pair) answerPoll(rtt time.Duration, content []byte) {
	p.Advance(rtt)
	polls := p.neighbour.Take()
	reply := ndn.Data{Name: polls[len(polls)-1].Interest.Name, Content: content}
	p.neighbour.Send(ndn.Frame{Payload: reply.Append(nil, ndn.Signer{Key: p.key})})
}

func TestWhenANeighbourIsSilent(t *testing.T) {
	for title, row := range map[string]struct {
		reliable        bool
		dataFor, waited time.Duration
		silent, alive   bool
	}{
		"a poll is overdue":             {false, 0, 350 * ms, true, true},
		"a reliable link may stall":     {true, 0, 400 * ms, false, true},
		"but not for longer":            {true, 0, 450 * ms, true, true},
		"other Data keeps coming":       {false, 5 * time.Second, 5 * time.Second, false, true},
		"other Data has stopped":        {false, time.Second, 1400 * ms, true, true},
		"other Data is no proof for it": {false, 20 * time.Second, 20 * time.Second, true, false},
	} {
		p := newPair(t)
		p.neighbour.Face.Reliable = row.reliable
		p.answerPoll(100*ms, nil)
		p.Advance(minPollInterval)
		p.view.Poll(p.neighbour.Face)
		peer, silent := p.view.Peers()[0], false
		for passed := time.Duration(0); passed < row.waited; passed += 50 * ms {
			p.Advance(50 * ms)
			if passed < row.dataFor {
				p.neighbour.Answer("/video/a")
			}
			_, silent = peer.Silent()
		}
		if silent != row.silent || peer.Alive() != row.alive {
			t.Errorf("%s: silent %v, alive %v", title, silent, peer.Alive())
		}
	}
}

func TestWhatANodeReportsOfItsLink(t *testing.T) {
	slow, fast := Bandwidth{100_000, true}, Bandwidth{900_000, false}
	for title, row := range map[string]struct {
		measured []Bandwidth // the first from a neighbour, and each other from another origin
		age      time.Duration
		want     Bandwidth
	}{
		"one slow upstream proves nothing": {[]Bandwidth{slow}, 0, Bandwidth{100_000, false}},
		"two do":                           {[]Bandwidth{slow, slow}, bandwidthPeriod, slow},
		"two origins do not":               {[]Bandwidth{{}, slow, slow}, 0, Bandwidth{100_000, false}},
		"the best counts":                  {[]Bandwidth{slow, fast, slow}, 0, Bandwidth{900_000, true}},
		"old figures are forgotten":        {[]Bandwidth{slow, slow}, 2 * bandwidthPeriod, Bandwidth{}},
	} {
		p := newPair(t)
		p.view.NoteBandwidth(p.view.Peers()[0].Face, row.measured[0])
		for _, measured := range row.measured[1:] {
			p.view.NoteBandwidth(p.Neighbour().Face, measured)
		}
		p.Advance(row.age)
		if got := p.view.Self().Bandwidth(); got != row.want {
			t.Errorf("%s: %+v", title, got)
		}
	}
}

func TestAHeartbeatMayCarryTheBandwidth(t *testing.T) {
	for content, want := range map[string]Bandwidth{
		"": {},
		string(tlv.AppendNumber(nil, typeBandwidth, Bandwidth{100_000, true}.encode())): {4 * rateUnit, true},
		string(tlv.AppendNumber(nil, typeBandwidth, 1)):                                 {},
	} {
		p := newPair(t)
		p.answerPoll(ms, []byte(content))
		if peer := p.view.Peers()[0]; peer.Bandwidth() != want || !peer.Alive() {
			t.Errorf("%x: %+v", content, peer.Bandwidth())
		}
	}
}
