package cstrategy

import (
	"crypto/ed25519"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/internal/cdn/failover"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
	"github.com/icdn-go/icdn/strategy/bestroute"
)

// node is a CDN of one node, with a consumer and two addresses of an origin.
type node struct {
	*fwtest.Bench
	strategy               *strategy
	reader, origin, backup *fwtest.Peer
}

func (n *node) Dial(address string) *fw.Face {
	if strings.Contains(address, "backup") {
		return n.backup.Face
	}
	return n.origin.Face
}

func (*node) Hangup(*fw.Face) {}

func newNode(t *testing.T) *node {
	b := fwtest.New(t, fw.Config{})
	b.Engine.SetCache(fw.CacheConfig{Bytes: 16 << 20})
	n := &node{Bench: b, reader: b.App(), origin: b.Neighbour(), backup: b.Neighbour()}
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	d := &directory.Directory{
		Nodes:   []directory.Node{{Name: "n", Address: "udp://n", PublicKey: directory.PublicKey(key.Public().(ed25519.PublicKey))}},
		Origins: []directory.Origin{{Prefix: ndn.MustParseName("/video"), Addresses: []string{"udp://origin", "udp://backup"}}},
	}
	if err := d.Check(); err != nil {
		t.Fatal(err)
	}
	if _, err := partition.Join(b.Engine, partition.Config{Name: "n", Key: key, Directory: d, Network: n}); err != nil {
		t.Fatal(err)
	}
	b.SetStrategy("/video", Type(), fw.Params{"probe-share": "0"})
	n.strategy = b.Engine.StrategyFor(ndn.MustParseName("/video")).Strategy.(*strategy)
	return n
}

func (n *node) inFlight() (bytes int) {
	for _, peer := range []*fwtest.Peer{n.origin, n.backup} {
		u := n.strategy.path(peer.Face)
		if u.budget != nil {
			bytes += u.budget.window.InFlight()
		}
	}
	return bytes
}

// answer lets a round trip pass, and then answers Interests for contents of 10,000 segments.
func (n *node) answer(from *fwtest.Peer, asked []fwtest.Packet) {
	n.Advance(20 * ms)
	for _, p := range asked {
		from.SendData(ndn.Data{
			Name: p.Interest.Name, Content: make([]byte, 1000), Freshness: time.Hour,
			FinalBlockID: ndn.NumberComponent(ndn.TypeSegment, 9999),
		})
	}
}

func TestEveryChargeEnds(t *testing.T) {
	const name = "/video/a/v=1/seg=9999"
	for title, end := range map[string]func(n *node, asked []fwtest.Packet){
		"Data":              func(n *node, asked []fwtest.Packet) { n.answer(n.origin, asked) },
		"a producer's Nack": func(n *node, asked []fwtest.Packet) { n.origin.Refuse(asked[0], ndn.NackNone) },
		"expiry":            func(n *node, _ []fwtest.Packet) { n.Advance(5 * time.Second) },
		"every address refuses": func(n *node, asked []fwtest.Packet) {
			n.origin.Refuse(asked[0], ndn.NackCongestion)
			n.backup.Refuse(n.backup.Take()[0], ndn.NackNoRoute)
		},
		"the second address answers": func(n *node, _ []fwtest.Packet) {
			n.Advance(failover.FirstTimeout + 10*ms)
			n.answer(n.backup, n.backup.Take())
		},
		"the first answers after it was left": func(n *node, asked []fwtest.Packet) {
			n.Advance(failover.FirstTimeout + 10*ms)
			n.answer(n.origin, asked)
		},
		"the only downstream is refused": func(n *node, _ []fwtest.Packet) {
			again := ndn.Interest{Name: ndn.MustParseName(name), Nonce: 7}
			n.reader.Send(ndn.Frame{Payload: again.Append(nil), Tag: uint64(tier.Copy)})
			n.Advance(5 * time.Second)
		},
		"another strategy takes over": func(n *node, _ []fwtest.Packet) { n.SetStrategy("/video/a", bestroute.Type(), nil) },
	} {
		t.Run(title, func(t *testing.T) {
			n := newNode(t)
			n.reader.Ask(name)
			if n.inFlight() == 0 {
				t.Fatal("a consumer's Interest is not charged")
			}
			end(n, n.origin.Take())
			if n.inFlight() != 0 || n.strategy.link.asked != 0 {
				t.Errorf("%d bytes are still in flight, at a rate of %d", n.inFlight(), n.strategy.link.asked)
			}
		})
	}
}

func TestConsumersUseUpTheBudgetButNeverWaitForIt(t *testing.T) {
	for _, row := range []struct {
		unanswered int
		prefetches bool
	}{{0, true}, {2000, false}} {
		n := newNode(t)
		n.reader.Ask("/video/a/v=1/seg=0")
		first := n.origin.Take()
		for i := range row.unanswered {
			n.reader.Ask(fmt.Sprintf("/video/b/v=1/seg=%d", i))
		}
		if sent := len(n.origin.Take()); sent != row.unanswered {
			t.Errorf("%d of %d Interests went out at once", sent, row.unanswered)
		}
		n.answer(n.origin, first)
		n.Advance(20 * ms)
		if sent := len(n.origin.Take()); sent > 0 != row.prefetches {
			t.Errorf("%d prefetches beside %d unanswered Interests", sent, row.unanswered)
		}
	}
}

func TestDownloadsTakeTurns(t *testing.T) {
	n := newNode(t)
	contents := []string{"/video/a", "/video/b", "/video/c"}
	for segment := range 10 {
		for _, content := range contents {
			n.reader.Ask(fmt.Sprintf("%s/v=1/seg=%d", content, segment))
		}
	}
	n.answer(n.origin, n.origin.Take())
	n.Advance(2 * ms)
	prefetches, counts := n.origin.Take(), map[string]int{}
	for _, p := range prefetches {
		content, _, _ := strings.Cut(p.Interest.Name.String(), "/v=")
		counts[content]++
	}
	for _, content := range contents {
		if counts[content] < max(len(prefetches)/3-2, 3) {
			t.Errorf("the prefetches were shared as %v", counts)
		}
	}
}
