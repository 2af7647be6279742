package failover

import (
	"crypto/ed25519"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

const ms = time.Millisecond

// node is a CDN of one node whose strategy asks rp, if that is set, and then the origin.
type node struct {
	*fwtest.Bench
	fw.BaseStrategy
	machine            *Machine
	reader, origin, rp *fwtest.Peer
	nonce              uint32
}

func (n *node) Dial(string) *fw.Face { return n.origin.Face }
func (*node) Hangup(*fw.Face)        {}

func (n *node) OnInterest(p *fw.Pending, from *fw.InRecord) { n.machine.OnInterest(p, from) }
func (n *node) OnData(p *fw.Pending, arrival *fw.Arrival)   { n.machine.OnData(p, arrival) }
func (n *node) OnNack(p *fw.Pending, from *fw.OutRecord)    { n.machine.OnNack(p, from) }
func (n *node) OnTimer(p *fw.Pending)                       { n.machine.OnTimer(p) }
func (n *node) OnCacheHit(hit *fw.Hit)                      { n.machine.OnCacheHit(hit) }

func (*node) Fetch(p *fw.Pending) *Fetch                                { return fw.StateOf[Fetch](p) }
func (*node) ChooseAddress(_ *fw.Pending, _ *Fetch, list []*Path) *Path { return list[0] }
func (*node) Asked(*fw.Pending, *Fetch)                                 {}
func (*node) Unanswered(*fw.Pending, *Fetch, Outcome)                   {}
func (*node) Missed(*fw.Pending, *Fetch, *Path)                         {}
func (*node) StillWants(*fw.Pending) bool                               { return false }

func (n *node) Plan(p *fw.Pending, _ *Fetch) Step {
	if n.rp == nil || p.OutRecord(n.rp.Face) != nil {
		return Step{}
	}
	return Step{To: n.machine.Path(n.rp.Face), Role: tier.RP}
}

func newNode(t *testing.T) *node {
	b := fwtest.New(t, fw.Config{})
	n := &node{Bench: b, reader: b.App(), origin: b.Neighbour()}
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	d := &directory.Directory{
		Nodes:   []directory.Node{{Name: "n", Address: "udp://n", PublicKey: directory.PublicKey(key.Public().(ed25519.PublicKey))}},
		Origins: []directory.Origin{{Prefix: ndn.MustParseName("/o"), Addresses: []string{"udp://origin"}}},
	}
	if err := d.Check(); err != nil {
		t.Fatal(err)
	}
	if _, err := partition.Join(b.Engine, partition.Config{Name: "n", Key: key, Directory: d, Network: n}); err != nil {
		t.Fatal(err)
	}
	fallback := b.Engine.StrategyFor(nil).Type
	b.SetStrategy("/o", fw.StrategyType{Name: "test", New: func(c *fw.Context) (_ fw.Strategy, err error) {
		n.machine, err = New(c, n, fallback)
		return n, err
	}}, nil)
	t.Cleanup(func() {
		if b.Engine.Counters().PluginPanics > 0 {
			t.Error("the machine panicked")
		}
	})
	return n
}

// ask sends an Interest for /o/a with a tag and a lifetime of 10 s.
func (n *node) ask(tag uint64) {
	n.nonce++
	interest := ndn.Interest{Name: ndn.MustParseName("/o/a"), Nonce: n.nonce, Lifetime: 10 * time.Second}
	n.reader.Send(ndn.Frame{Payload: interest.Append(nil), Tag: tag})
}

// watch lets time pass, and lists the tenths of a second at which each upstream was sent something.
func (n *node) watch(duration time.Duration) string {
	var events []string
	for at := time.Duration(0); at < duration; at += 100 * ms {
		n.Advance(50 * ms)
		if n.rp != nil {
			for _, p := range n.rp.Take() {
				events = append(events, fmt.Sprintf("%.1f rp:%d", at.Seconds(), p.Tag))
			}
		}
		for range n.origin.Take() {
			events = append(events, fmt.Sprintf("%.1f origin", at.Seconds()))
		}
		n.Advance(50 * ms)
	}
	return strings.Join(events, ", ")
}

func TestWhatASilentUpstreamIsSent(t *testing.T) {
	const asRP, asRelay = uint64(tier.RP), uint64(tier.Relay)
	for _, row := range []struct {
		title         string
		hasRP         bool
		first, second uint64
		// want is for the first Interest, and wantLater for the second, 6 s after it.
		want, wantLater string
	}{
		{"the RP's own consumer", false, 0, 0, "0.0 origin, 0.3 origin, 0.9 origin, 2.1 origin, 4.1 origin", "0.0 origin, 0.1 origin"},
		{"an edge's request", false, asRP, asRP, "0.0 origin, 0.3 origin, 0.9 origin, 2.1 origin", "0.0 origin, 2.0 origin"},
		{"a relay", false, asRelay, asRelay, "0.0 origin", "0.0 origin"},
		{"an edge", true, 0, 0, "0.0 rp:1, 0.3 rp:33, 0.9 rp:33, 2.1 origin", "0.0 origin, 0.6 origin"},
		{"an edge that is asked to relay", true, 0, asRelay, "0.0 rp:1, 0.3 rp:33, 0.9 rp:33, 2.1 origin", "0.0 origin"},
	} {
		t.Run(row.title, func(t *testing.T) {
			n := newNode(t)
			if row.hasRP {
				n.rp = n.Neighbour()
			}
			n.ask(row.first)
			if got := n.watch(6 * time.Second); got != row.want {
				t.Errorf("at first: %s\nwant %s", got, row.want)
			}
			n.ask(row.second)
			if got := n.watch(20 * time.Second); got != row.wantLater {
				t.Errorf("later: %s\nwant %s", got, row.wantLater)
			}
			n.reader.Expect()
		})
	}
}

func TestANeighboursRepeatCostsTheOriginNothing(t *testing.T) {
	n := newNode(t)
	n.ask(uint64(tier.RP))
	n.watch(6 * time.Second)
	repeat := ndn.Interest{Name: ndn.MustParseName("/o/a"), Nonce: 99, Lifetime: 4 * time.Second}
	n.reader.Send(ndn.Frame{Payload: repeat.Append(nil), Tag: uint64(tier.RP) | tier.Repeat})
	if got := n.watch(5 * time.Second); got != "" {
		t.Error(got)
	}
}

func TestACrowdCostsOneCopy(t *testing.T) {
	n := newNode(t)
	for range 50 {
		n.App().Ask("/o/a")
		n.Advance(3 * ms)
	}
	n.origin.Expect("Interest /o/a")
}

func TestRetransmissionsForASegmentOnASlowPathAddNoCopies(t *testing.T) {
	n := newNode(t)
	for range 8 {
		n.reader.Ask("/o/a/v=1/seg=0")
		n.Advance(250 * ms)
	}
	// The timeouts come at 0.3 and 0.9 s.
	if sent := len(n.origin.Take()); sent != 3 {
		t.Errorf("%d copies were sent in 2 s", sent)
	}
}

func TestAnRPIsToldWhenTheConsumerHasGone(t *testing.T) {
	n := newNode(t)
	n.rp = n.Neighbour()
	n.ask(0)
	n.Engine.RemoveFace(n.reader.Face)
	if got := n.watch(20 * time.Second); got != "0.0 rp:1, 0.3 rp:12" {
		t.Error(got)
	}
}

func TestAReplyToAPrefetchIsCachedOnlyIfItLasts(t *testing.T) {
	for _, row := range []struct {
		data   ndn.Data
		tag    uint64
		cached bool
	}{
		{ndn.Data{Freshness: time.Second}, tier.Speculative, true},
		{ndn.Data{}, tier.Speculative, true},
		{ndn.Data{}, tier.Speculative | tier.ExpectLasting, false},
		{ndn.Data{Freshness: 999 * ms}, tier.Speculative, false},
		{ndn.Data{Freshness: time.Hour, ContentType: ndn.ContentNack}, tier.Speculative, false},
		{ndn.Data{Freshness: time.Hour, ContentType: ndn.ContentNack}, 0, true},
	} {
		n := newNode(t)
		n.ask(uint64(tier.RP) | row.tag)
		row.data.Name = ndn.MustParseName("/o/a")
		n.origin.SendData(row.data)
		n.reader.Expect("Data /o/a")
		if cached := n.Engine.Counters().CacheBytes > 0; cached != row.cached {
			t.Errorf("%+v with tag %d: cached is %v", row.data, row.tag, cached)
		}
	}
}

func TestDataThatANeighbourCallsStaleDoesNotAnswerMustBeFresh(t *testing.T) {
	n := newNode(t)
	n.rp = n.Neighbour()
	anyAge := n.App()
	anyAge.Ask("/o/a")
	n.reader.SendInterest(ndn.Interest{Name: ndn.MustParseName("/o/a"), MustBeFresh: true})
	data := ndn.Data{Name: ndn.MustParseName("/o/a"), Freshness: time.Hour}
	n.rp.Send(ndn.Frame{Payload: data.Append(nil, ndn.Signer{}), Tag: tier.AgeTag(2*time.Hour, time.Hour)})
	anyAge.Expect("Data /o/a")
	n.reader.Expect()
	n.rp.SendData(data)
	n.reader.Expect("Data /o/a")
}

func TestWhichInterestsAreCommands(t *testing.T) {
	for uri, want := range map[string]bool{
		"/o/a":                              false,
		"/o/%16%03%1B%01%00/%17%01%FF":      true,
		"/o/%16%03%1B%01%00/%17%00":         true,
		"/o/%16%03%1B%01%00/%17%01%FF/more": false,
		"/o/%16%09%1B/%17%01%FF":            false,
		"/%17%01%FF":                        false,
	} {
		if isCommand(&ndn.Interest{Name: ndn.MustParseName(uri)}) != want {
			t.Errorf("%s: want %v", uri, want)
		}
	}
	for _, parameters := range [][]byte{nil, []byte("x")} {
		interest := ndn.Interest{Name: ndn.MustParseName("/o/a")}
		interest.SetParameters(parameters)
		var decoded ndn.Interest
		if err := decoded.Decode(interest.Append(nil)); err != nil || !isCommand(&decoded) {
			t.Errorf("with the parameters %q it is no command: %v", parameters, err)
		}
	}
}
