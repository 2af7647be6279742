package core_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
)

func TestOriginSendsEachSegmentOnce(t *testing.T) {
	c := newCDN(t, 4, 1)
	for _, node := range c.nodes {
		c.fetch(node, "/video/a-1000")
	}
	if c.originLoad() != 1000+c.probes() || c.probes() > 10 {
		t.Errorf("the origin got %d Interests for 1000 segments", c.originLoad())
	}
	if got := c.nodes[0].Node.Status().FIBEntries; got != 0 {
		t.Errorf("the FIB has %d entries", got)
	}
}

func TestFailuresPauseADownloadForUnderASecond(t *testing.T) {
	const content = "/video/a-3000"
	cases := map[string]func(c *cdn, rp *simnet.Forwarder, others []*simnet.Forwarder) (fail func()){
		"RP dies": func(_ *cdn, rp *simnet.Forwarder, _ []*simnet.Forwarder) func() { return rp.Stop },
		"hot node dies": func(c *cdn, _ *simnet.Forwarder, others []*simnet.Forwarder) func() {
			c.heat(others[1], content)
			return func() {
				if others[1].Stop(); answers(others[0], "hot_node") == 0 {
					c.t.Error("the hot node was not in use")
				}
			}
		},
		"the origin in use dies": func(c *cdn, _ *simnet.Forwarder, _ []*simnet.Forwarder) func() {
			return func() {
				slices.MaxFunc(c.origins, func(a, b *simnet.Producer) int { return int(a.Interests) - int(b.Interests) }).Deliver = nil
			}
		},
		"the RP loses the origins": func(c *cdn, rp *simnet.Forwarder, _ []*simnet.Forwarder) func() {
			return func() { c.cut(rp.Host, c.origins[0].Host); c.cut(rp.Host, c.origins[1].Host) }
		},
		"the edge loses the RP and the origins": func(c *cdn, rp *simnet.Forwarder, others []*simnet.Forwarder) func() {
			return func() {
				for _, host := range []*simnet.Host{rp.Host, c.origins[0].Host, c.origins[1].Host} {
					c.cut(others[0].Host, host)
				}
			}
		},
	}
	for title, prepare := range cases {
		t.Run(title, func(t *testing.T) {
			c := newCDN(t, 4, 2, unspread)
			rp, others := c.roles(content)
			fail := prepare(c, rp, others)
			d := c.start(others[0], content, simnet.Download{})
			c.RunUntil(time.Minute, func() bool { return d.Received > 500 })
			fail()
			if t.Log("longest pause:", c.finish(d).LongestStall); d.LongestStall >= time.Second {
				t.Fail()
			}
		})
	}
}

func TestADetourReachesTheRPsCopyWhenTheOriginIsGone(t *testing.T) {
	c := newCDN(t, 3, 1)
	rp, others := c.roles("/video/a-5")
	c.fetch(rp, "/video/a-5")
	c.origins[0].Deliver = nil
	c.cut(others[0].Host, rp.Host)
	c.fetch(others[0], "/video/a-5")
}

func TestARestartedNodeTakesItsShareBack(t *testing.T) {
	c := newCDN(t, 4, 1)
	rp, others := c.roles("/video/a-50")
	rp.Stop()
	c.Run(5 * time.Second)
	successor := c.locate(others[0], "/video/a-50").RPs[0]
	for _, node := range others {
		if got := c.locate(node, "/video/a-50").RPs[0]; got != successor || got == rp.Options.Name {
			t.Errorf("%s takes %s for the RP", node.Options.Name, got)
		}
	}
	c.must(rp.Start())
	c.Run(100 * time.Millisecond)
	if c.fetch(others[0], "/video/a-50"); rp.Node.Status().Cache.QueueBytes["rp"] < 50_000 {
		t.Errorf("the restarted node holds %v", rp.Node.Status().Cache.QueueBytes)
	}
}

func TestHotContentIsAnnouncedUsedAndDropped(t *testing.T) {
	const content = "/video/a-50"
	c := newCDN(t, 4, 1)
	_, others := c.roles(content)
	hot, reader := others[0], others[1]
	listed := func() bool { return slices.Contains(c.locate(reader, content).Hot, hot.Options.Name) }
	c.fetch(hot, "/video/once-1000")
	for range 5 {
		c.fetch(hot, content)
	}
	if !c.RunUntil(2*c.directory.Epoch, listed) || reader.Node.Status().FIBEntries != 1 || hot.Node.Status().Cache.QueueBytes["hot"] < 50_000 {
		t.Fatalf("not hot within two epochs: %+v", reader.Node.Status())
	}
	if c.fetch(reader, content); answers(reader, "hot_node") != 50 {
		t.Errorf("answered by %v", reader.Node.Status().Answers)
	}
	if c.Run(3 * c.directory.Epoch); listed() || reader.Node.Status().FIBEntries != 0 || hot.Node.Status().Cache.QueueBytes["hot"] != 0 {
		t.Error("still hot three epochs after the last request")
	}
}

func TestAHotNodeThatLacksTheSegmentsCostsOneRoundTrip(t *testing.T) {
	const content = "/video/a-100"
	c := newCDN(t, 4, 1)
	_, others := c.roles(content)
	c.heat(others[0], content)
	others[0].Node.Engine.Erase(nil, 1000)
	if d := c.fetch(others[1], content); answers(others[1], "rp") != 100 || d.Ended-d.Began > 120*time.Millisecond {
		t.Errorf("took %v; answered by %v", d.Ended-d.Began, others[1].Node.Status().Answers)
	}
}

func TestPrefetchStopsWithTheConsumerAndFollowsSeeks(t *testing.T) {
	c := newCDN(t, 4, 1)
	for i, first := range []uint64{0, 50_000} {
		c.finish(c.start(c.nodes[i], "/video/a-100000", simnet.Download{First: first, Count: 10}))
		c.Run(time.Minute)
		if t.Log("origin fetches for 10 segments:", c.originLoad()); c.originLoad() <= 10 || c.originLoad() > 300 {
			t.Fail()
		}
		c.origins[0].Interests = 0
	}
}

func TestPrefetchOutrunsTheConsumer(t *testing.T) {
	elapsed := func(distance string) time.Duration {
		c := newCDN(t, 4, 1, func(c *cdn) {
			for _, node := range c.nodes {
				node.Options.Strategies = map[string]core.Choice{"/": {Name: "c-strategy", Params: fw.Params{"prefetch": distance}}}
			}
		})
		d := c.fetch(c.nodes[0], "/video/a-2000")
		if c.Run(time.Second); c.originLoad() != 2000 {
			t.Errorf("%d origin fetches; prefetch must end at FinalBlockId", c.originLoad())
		}
		return d.Ended - d.Began
	}
	if with, without := elapsed("512"), elapsed("0"); with > without/10 {
		t.Errorf("%v with prefetch, %v without", with, without)
	}
}

func TestTheRPPrefetchesForAnEdgeWithoutACache(t *testing.T) {
	c := newCDN(t, 2, 1, func(c *cdn) { c.nodes[0].Options.Cache.Bytes = 0 })
	d := c.fetch(c.nodes[0], "/video/a-800")
	if roundTrips := (d.Ended - d.Began) / (20 * time.Millisecond); roundTrips > 110 {
		t.Errorf("100 windows took as long as %d round trips to the RP", roundTrips)
	}
}

func TestPrefetchBacksOffOnCongestionMarks(t *testing.T) {
	ahead := func(mark uint64) uint64 {
		c := newCDN(t, 1, 1)
		origin := c.origins[0].Host
		origin.Tap = func(to *simnet.Host, wire []byte) bool {
			if wire[0] == 6 {
				origin.Send(to, (&ndn.Frame{Payload: wire, CongestionMark: mark, Tag: 1}).Append(nil))
			}
			return wire[0] != 6
		}
		c.finish(c.start(c.nodes[0], "/video/a-100000", simnet.Download{Count: 1000}))
		c.Run(time.Second)
		return c.originLoad() - 1000
	}
	if marked, unmarked := ahead(1), ahead(0); marked > 8 || unmarked < 100 {
		t.Errorf("prefetch ran %d ahead with marks and %d without", marked, unmarked)
	}
}

func TestAFileLargerThanOneCacheIsSpread(t *testing.T) {
	c := newCDN(t, 5, 1, func(c *cdn) {
		for _, node := range c.nodes {
			node.Options.Cache.Bytes = 2_000_000
		}
	})
	c.fetch(c.nodes[0], "/video/a-6000")
	c.fetch(c.nodes[0], "/video/a-6000")
	share := 1 - float64(c.originLoad()-6000)/6000
	if t.Logf("%.1f%% of the second download came from the partition", 100*share); share < 0.8 {
		t.Fail()
	}
}

func TestNodesThatDisagreeAboutTheRPNeitherLoopNorStall(t *testing.T) {
	c := newCDN(t, 2, 1, func(c *cdn) {
		for i, node := range c.nodes {
			own := *c.directory
			own.Nodes = slices.Clone(own.Nodes)
			own.Nodes[i].Weight, own.Nodes[1-i].Weight = 1e-9, 1
			c.must(own.Check())
			node.Options.Directory = &own
		}
	})
	if c.locate(c.nodes[0], "/video/a-500").RPs[0] != "n1" || c.locate(c.nodes[1], "/video/a-500").RPs[0] != "n0" {
		t.Fatal("the nodes agree")
	}
	first, second := c.start(c.nodes[0], "/video/a-500", simnet.Download{}), c.start(c.nodes[1], "/video/a-500", simnet.Download{})
	if pause := max(c.finish(first).LongestStall, c.finish(second).LongestStall); pause > 100*time.Millisecond || c.originLoad() > 1000+c.probes() {
		t.Errorf("paused for %v; the origin got %d Interests", pause, c.originLoad())
	}
}

func TestForgedAndReplayedAnnouncementsChangeNothing(t *testing.T) {
	const content = "/video/a-50"
	c := newCDN(t, 2, 1)
	victim, peer := c.nodes[0], c.nodes[1]
	var recorded [][]byte
	peer.Tap = func(_ *simnet.Host, wire []byte) bool {
		if wire[0] == 6 && bytes.Contains(wire, []byte("localhop")) {
			recorded = append(recorded, slices.Clone(wire))
		}
		return true
	}
	c.heat(peer, content)
	if peer.Stop(); len(c.locate(victim, content).Hot) != 1 {
		t.Fatal("there was no announcement to record")
	}
	announcement := recorded[slices.IndexFunc(recorded, func(wire []byte) bool { return bytes.Contains(wire, []byte("a-50")) })]
	var genuine ndn.Data
	c.must(genuine.Decode(announcement))
	peer.Tap = nil
	peer.Deliver = func(_ *simnet.Host, wire []byte) {
		var poll ndn.Interest
		c.must(poll.Decode(wire))
		forged := ndn.Data{Name: poll.Name, Content: genuine.Content}
		renamed := bytes.Replace(announcement, genuine.Name, poll.Name, 1)
		for _, reply := range [][]byte{announcement, renamed, forged.Append(nil, ndn.Signer{}), forged.Append(nil, ndn.Signer{Key: keyFor(9)})} {
			peer.Send(victim.Host, reply)
		}
	}
	c.Run(6 * time.Second)
	if status := victim.Node.Status(); status.Peers[0].Alive || status.FIBEntries != 0 || status.Drops["refused_announcement"] < 20 {
		t.Errorf("the victim was fooled: %+v", status)
	}
}

func TestAProducersNackIsAnAnswer(t *testing.T) {
	c := newCDN(t, 4, 2)
	_, others := c.roles("/video/missing")
	d := c.start(others[0], "/video/missing", simnet.Download{Count: 1})
	c.Run(time.Second)
	if d.Err == nil || !strings.Contains(d.Err.Error(), "Nack None") || c.originLoad() != 1+c.probes() || others[0].Node.View.Stats().Retries > 0 {
		t.Errorf("got %v after %d Interests at the origins", d.Err, c.originLoad())
	}
}

func TestAnOriginWithoutARouteIsPassedOver(t *testing.T) {
	c := newCDN(t, 3, 2)
	c.must(simnet.NewForwarder(c.origins[0].Host, core.Options{Plugins: core.Builtins()}).Start())
	if c.fetch(c.nodes[0], "/video/a-1000"); c.origins[1].Interests > 1010 {
		t.Errorf("%d Interests", c.origins[1].Interests)
	}
}

func TestLossIsMendedInsideTheCDN(t *testing.T) {
	c := newCDN(t, 4, 1)
	for _, wires := range c.links {
		wires[0].Loss, wires[1].Loss = 0.01, 0.01
	}
	d := c.fetch(c.nodes[0], "/video/a-3000")
	if t.Log("longest pause", d.LongestStall, "origin load", c.originLoad(), "time", d.Ended-d.Began); d.LongestStall >= time.Second || c.originLoad() > 3450 {
		t.Fail()
	}
}

func TestASlowOriginIsNotSwamped(t *testing.T) {
	c := newCDN(t, 4, 1)
	c.setDelay(c.origins[0].Host, 400*time.Millisecond, 0)
	if c.fetch(c.nodes[0], "/video/a-3000"); c.originLoad() > 3450 {
		t.Errorf("%d Interests for 3000 segments", c.originLoad())
	}
}

func TestTheOriginReplacesAnRPOnlyIfClearlyAndLastinglyBetter(t *testing.T) {
	const content = "/video/a-100000"
	for rpDelay, wantBypass := range map[time.Duration]bool{30 * time.Millisecond: false, 100 * time.Millisecond: true} {
		c := newCDN(t, 2, 1, unspread)
		rp, others := c.roles(content)
		c.setDelay(rp.Host, rpDelay, 0)
		c.Run(20 * time.Second)
		c.start(others[0], content, simnet.Download{Count: 2000, Pace: 10 * time.Millisecond})
		bypassed := func() bool { return c.locate(others[0], content).Ranking[0].Role == "origin" }
		if c.Run(9 * time.Second); bypassed() {
			t.Error("left the partition within 9 s")
		}
		if c.Run(9 * time.Second); bypassed() != wantBypass {
			t.Errorf("with the RP %v away: %+v", rpDelay, c.locate(others[0], content).Ranking)
		}
	}
}

func TestRankingPrefersTheBetterOriginWithoutFlapping(t *testing.T) {
	c := newCDN(t, 1, 2)
	c.setDelay(c.origins[0].Host, 20*time.Millisecond, 30*time.Millisecond)
	c.setDelay(c.origins[1].Host, 21*time.Millisecond, 30*time.Millisecond)
	d := c.start(c.nodes[0], "/video/a-72000", simnet.Download{Pace: 5 * time.Millisecond})
	c.Run(5 * time.Minute)
	stats := c.nodes[0].Node.View.Stats()
	if t.Log("switches in five minutes:", stats.Switches); stats.Switches > 10 || stats.Probes > d.Received/100 {
		t.Errorf("%+v", stats)
	}
	inUse, other := c.origins[0], c.origins[1]
	if c.locate(c.nodes[0], "/video/a").Ranking[0].Upstream != inUse.Address {
		inUse, other = other, inUse
	}
	c.setDelay(other.Host, time.Millisecond, 0)
	c.Run(45 * time.Second)
	before := inUse.Interests
	if c.finish(d); inUse.Interests-before > 30 {
		t.Errorf("%d more Interests went to the slower origin", inUse.Interests-before)
	}
}

func TestSeveralRPsAndPartitions(t *testing.T) {
	c := newCDN(t, 5, 1, func(c *cdn) {
		c.directory.RPs = 2
		for i, partitions := range [][]string{{"west"}, {"west"}, {"west", "east"}, {"east"}, {"east"}} {
			c.directory.Nodes[i].Partitions = partitions
		}
	})
	west, east, both := c.locate(c.nodes[0], "/video/a-9").RPs, c.locate(c.nodes[4], "/video/a-9").RPs, c.locate(c.nodes[2], "/video/a-9").RPs
	union := slices.Compact(slices.Sorted(slices.Values(slices.Concat(west, east))))
	if len(west) != 2 || len(east) != 2 || !slices.Equal(both[:2], west) || !slices.Equal(slices.Sorted(slices.Values(both)), union) {
		t.Errorf("west %v, east %v, both %v", west, east, both)
	}
	if peers := c.nodes[0].Node.Status().Peers; len(peers) != 2 {
		t.Errorf("n0 has neighbours %v", peers)
	}
}

func TestNodesAreWeighedByTheirCaches(t *testing.T) {
	c := newCDN(t, 2, 1, func(c *cdn) { c.nodes[1].Options.Cache.Bytes *= 3 })
	large := 0
	for i := range 2000 {
		content := fmt.Sprint("/video/", i)
		rp := c.locate(c.nodes[0], content).RPs[0]
		if rp != c.locate(c.nodes[1], content).RPs[0] {
			t.Fatal("the nodes disagree about", content)
		} else if rp == "n1" {
			large++
		}
	}
	if large < 1400 || large > 1600 {
		t.Errorf("the node with three quarters of the cache is RP for %d of 2000", large)
	}
}

func TestANodeCanBeTheOrigin(t *testing.T) {
	c := newCDN(t, 3, 1, func(c *cdn) {
		c.directory.Origins[0].Addresses = []string{c.nodes[0].Address}
		c.nodes[0].Routes = []simnet.Route{{Prefix: ndn.MustParseName("/video"), Via: c.origins[0].Address}}
	})
	for _, node := range c.nodes {
		c.fetch(node, "/video/a-500")
	}
	if c.originLoad() != 500 {
		t.Errorf("%d Interests", c.originLoad())
	}
}

func TestOtherStrategiesReachTheOriginToo(t *testing.T) {
	c := newCDN(t, 2, 1, func(c *cdn) { c.nodes[0].Options.Strategies = map[string]core.Choice{"/video": {Name: "best-route"}} })
	if c.fetch(c.nodes[0], "/video/a-500"); c.nodes[1].Node.Status().Cache.Packets != 0 {
		t.Error("best-route used the RP")
	}
}

func TestHotColdKeepsItsOrderWithinShares(t *testing.T) {
	c := newCDN(t, 2, 1, func(c *cdn) { c.nodes[0].Options.Cache.Bytes, c.nodes[1].Options.Cache.Bytes = 1_000_000, 1_000_000 })
	edge, hot := c.nodes[0], ""
	for i := 0; hot == ""; i++ {
		if content := fmt.Sprintf("/video/hot%d-100", i); c.locate(edge, content).RPs[0] != "n0" {
			hot = content
		}
	}
	c.heat(edge, hot)
	for i := range 300 {
		if c.fetch(edge, fmt.Sprintf("/video/scan%d-20", i)); i%10 == 0 {
			c.fetch(edge, hot)
		}
	}
	queues := edge.Node.Status().Cache.QueueBytes
	if queues["hot"] < 140_000 || queues["cold"] < 40_000 || queues["cold"] > 60_000 || queues["rp"] < 700_000 {
		t.Errorf("after a scan the queues hold %v", queues)
	}
}

func TestStalePacketsGoFirstUnlessImmutable(t *testing.T) {
	for _, immutable := range []bool{false, true} {
		c := newCDN(t, 1, 1, func(c *cdn) {
			c.directory.Origins[0].Immutable, c.origins[0].Freshness, c.nodes[0].Options.Cache.Bytes = immutable, 10*time.Second, 200_000
		})
		c.origins[0].Freshness = time.Hour
		c.fetch(c.nodes[0], "/video/old-50")
		c.origins[0].Freshness = 10 * time.Second
		c.fetch(c.nodes[0], "/video/brief-50")
		c.Run(11 * time.Second)
		if queues := c.nodes[0].Node.Status().Cache.QueueBytes; (queues["stale"] == 0) != immutable {
			t.Errorf("immutable %v: queues hold %v", immutable, queues)
		}
		c.fetch(c.nodes[0], "/video/new-70")
		if kept, _ := c.nodes[0].Node.Engine.Erase(ndn.MustParseName("/video/old-50"), 99); (kept == 50) == immutable {
			t.Errorf("immutable %v: %d of the oldest fresh packets are left", immutable, kept)
		}
	}
}

func TestPacketsMoveWhenTheRPChanges(t *testing.T) {
	c := newCDN(t, 2, 1)
	rp, others := c.roles("/video/a-100")
	c.fetch(others[0], "/video/a-100")
	before := others[0].Node.Status().Cache.QueueBytes
	rp.Stop()
	c.Run(5 * time.Second)
	if after := others[0].Node.Status().Cache.QueueBytes; before["cold"] == 0 || after["rp"] != before["cold"] || after["cold"] != 0 {
		t.Errorf("queues went from %v to %v", before, after)
	}
}

func TestTheHotSetSurvivesAScan(t *testing.T) {
	c := newCDN(t, 1, 1, func(c *cdn) { c.setDelay(c.origins[0].Host, 0, 0); c.setDelay(c.nodes[0].Host, 0, 0) })
	c.heat(c.nodes[0], "/video/a-5")
	c.fetch(c.nodes[0], "/video/a-5")
	for i := range 20_000 {
		c.fetch(c.nodes[0], fmt.Sprintf("/video/scan%d-1", i))
	}
	if c.Run(c.directory.Epoch); fmt.Sprint(c.nodes[0].Node.Status().Hot) != "[/video/a-5]" {
		t.Errorf("hot: %v", c.nodes[0].Node.Status().Hot)
	}
}

// The RP has asked for a single segment when it finds the origin silent, and one neighbour in seven can help.
func TestALonePrefetchFindsTheOnlyRelayAtOnce(t *testing.T) {
	for helper := 2; helper < 8; helper++ {
		c := newCDN(t, 8, 1, throughSecondNode, unsigned)
		d := c.start(c.nodes[1], "/video/a-2", simnet.Download{Count: 1})
		c.RunUntil(time.Second, func() bool { return c.originLoad() > 0 })
		for i, node := range c.nodes {
			if i != helper {
				node.Tap = func(to *simnet.Host, _ []byte) bool { return to != c.origins[0].Host }
			}
		}
		c.finish(d)
		c.Run(400 * time.Millisecond)
		if cached := c.nodes[1].Node.Status().Cache.Packets; cached != 2 {
			t.Errorf("with n%d as the only relay, %d segments had arrived", helper, cached)
		}
	}
}
