package tracker

import (
	"bytes"
	"crypto/ed25519"
	"reflect"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
	"github.com/icdn-go/icdn/strategy/bestroute"
)

// rig is a tracker, a neighbour named "peer", and a face of unknown origin.
type rig struct {
	*fwtest.Bench
	*Tracker
	peer, stranger *fwtest.Peer
}

func (r *rig) Dial(string) *fw.Face { return r.peer.Face }
func (*rig) Hangup(*fw.Face)        {}

func key(seed byte) ed25519.PrivateKey { return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, 32)) }

func newRig(t *testing.T) *rig {
	b := fwtest.New(t, fw.Config{})
	r := &rig{Bench: b, peer: b.Neighbour(), stranger: b.Neighbour()}
	d := &directory.Directory{Nodes: []directory.Node{
		{Name: "self", Address: "udp://self", PublicKey: keyfile.Public(key(0))}, {Name: "peer", Address: "udp://peer", PublicKey: keyfile.Public(key(1))},
	}}
	if err := d.Check(); err != nil {
		t.Fatal(err)
	}
	if _, err := partition.Join(b.Engine, partition.Config{Name: "self", Key: key(0), Directory: d, Network: r}); err != nil {
		t.Fatal(err)
	}
	b.SetStrategy("/video", fw.StrategyType{Name: "tracked", New: func(c *fw.Context) (fw.Strategy, error) {
		r.Tracker = Start(c, &Placement{MinRate: 1, Window: time.Minute})
		return bestroute.Type().New(c)
	}}, nil)
	b.Advance(10 * time.Millisecond)
	return r
}

// exchange returns the reply to a message, or one of kind 0.
func (r *rig) exchange(content []byte, signer ed25519.PrivateKey) (reply message) {
	r.Engine.Receive(r.stranger.Face, &ndn.Frame{Payload: (&ndn.Data{Name: r.name, Content: content}).Append(nil, ndn.Signer{Key: signer})})
	for _, packet := range r.stranger.Take() {
		reply = decode(packet.Data.Content)
	}
	return reply
}

func (r *rig) listed() bool {
	return len(r.exchange((&message{kind: lookup, sender: "peer", records: []record{{span: 7}}}).encode(), nil).records) > 1
}

func TestOnlyAFreshSignedBatchRegistersAndItsLeaseEnds(t *testing.T) {
	r := newRig(t)
	m := &message{kind: batch, sender: "peer", flag: true, records: []record{{span: 7, chunks: 1}}}
	greeting := r.exchange(m.encode(), key(1))
	if greeting.flag || r.listed() {
		t.Fatal("a batch without the session was accepted")
	}
	m.session, m.sequence = greeting.session, 1
	registration := m.encode()
	for _, forger := range []ed25519.PrivateKey{nil, key(2)} {
		if r.exchange(registration, forger).kind != 0 || r.listed() {
			t.Fatal("a stranger registered a replica")
		}
	}
	if !r.exchange(registration, key(1)).flag || !r.listed() {
		t.Fatal("the neighbour's batch was refused")
	}
	r.Advance(r.lease() - time.Second)
	r.exchange(registration, key(1))
	if r.Advance(2 * time.Second); r.listed() {
		t.Error("the lease did not end, or a replay renewed it")
	}
	if r.Advance(2 * r.lease()); r.entries.Len() > 0 {
		t.Error("the table did not drain")
	}
}

func FuzzMessages(f *testing.F) {
	for k := lookup; k <= receipt; k++ {
		f.Add((&message{k, 1, "peer", 2, 1, true, []record{{7, 1, 3, "self"}}}).encode())
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		if m := decode(content); m.session != 0 && !reflect.DeepEqual(m, decode(m.encode())) {
			t.Errorf("%+v changes when it is encoded", m)
		}
		r := newRig(t)
		if r.exchange(content, key(1)); r.Engine.Counters().PluginPanics > 0 {
			t.Error("the tracker panicked")
		}
	})
}
