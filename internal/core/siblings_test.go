package core_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/simnet"
)

func using(strategy string) func(*cdn) {
	return func(c *cdn) {
		var choice core.Choice
		c.must(choice.UnmarshalText([]byte(strategy)))
		for _, node := range c.nodes {
			node.Options.Strategies, node.Options.Policy = map[string]core.Choice{"/video": choice}, core.Choice{Name: "lru"}
		}
	}
}

func cached(node *simnet.Forwarder) bool { return node.Node.Engine.Counters().CacheBytes > 0 }

func (c *cdn) holders() (names string) {
	for _, node := range c.nodes {
		if node.Node != nil && cached(node) {
			names += node.Options.Name
		}
	}
	return names
}

// costs fetches a content and returns what that cost the origin.
func (c *cdn) costs(at *simnet.Forwarder, content string) uint64 {
	before := c.originLoad()
	c.fetch(at, content)
	c.Run(time.Second)
	return c.originLoad() - before
}

// twoTiers makes n0 and n1 edges with two homes, n2 and n3. The origin is at n4, nearer through n2.
func twoTiers(c *cdn) {
	c.directory.Underlay = directory.Underlay{
		Sites: []directory.Site{{Name: "n2", Regional: true}, {Name: "n3", Regional: true}, {Name: "n4", Regional: true, Origins: []string{c.origins[0].Address}}},
		Links: []directory.Link{
			{From: "n0", To: "n2"}, {From: "n0", To: "n3"}, {From: "n1", To: "n0", Cost: 0.1}, {From: "n1", To: "n2", Cost: 5},
			{From: "n2", To: "bare"}, {From: "bare", To: "n4"}, {From: "n3", To: "n4", Cost: 3},
		},
	}
}

func TestRoutedLeavesCopiesOnTheCheapestWayAndFollowsChanges(t *testing.T) {
	for _, change := range []struct {
		name, want string
		apply      func(*cdn)
	}{
		{"none", "n1n2n4", func(*cdn) {}},
		{"a regional dies", "n1n4", func(c *cdn) { c.nodes[2].Stop(); c.Run(5 * time.Second) }},
		{"it has only just died", "n1n3n4", func(c *cdn) { c.nodes[2].Stop() }},
		{"a link gets cheaper", "n1n3n4", func(c *cdn) {
			changed := *c.directory
			changed.Underlay.Links = append([]directory.Link{{From: "n3", To: "n4", Cost: 1}}, changed.Underlay.Links...)
			for _, node := range c.nodes {
				node.Do(func() { c.must(node.Node.View.SetDirectory(&changed)) })
			}
		}},
	} {
		t.Run(change.name, func(t *testing.T) {
			c := newCDN(t, 5, 1, using("routed"), twoTiers)
			change.apply(c)
			if cost := c.costs(c.nodes[1], "/video/a-20"); cost != 20 || c.holders() != change.want {
				t.Errorf("the origin got %d Interests for 20 segments, and copies are at %s, want %s", cost, c.holders(), change.want)
			}
		})
	}
}

func TestNearestReplicaAsksTheNearestHolder(t *testing.T) {
	c := newCDN(t, 4, 1, using("nearest-replica"), func(c *cdn) { c.setDelay(c.nodes[0].Host, 15*time.Millisecond, 0) })
	const film = "/video/film-5000"
	if first, second := c.costs(c.nodes[0], film), c.costs(c.nodes[1], film); first != 5000 || second != 0 {
		t.Fatalf("two downloads cost the origin %d and %d", first, second)
	}
	before := c.nodes[0].Node.Engine.Counters().CacheHits
	if cost := c.costs(c.nodes[2], film); cost != 0 || c.nodes[0].Node.Engine.Counters().CacheHits != before {
		t.Errorf("the third cost the origin %d, or went to the far holder", cost)
	}
}

func TestEvictedCopiesAreWithdrawn(t *testing.T) {
	c := newCDN(t, 3, 1, using("nearest-replica"))
	c.costs(c.nodes[0], "/video/a-20")
	c.nodes[0].Inspect(func(n *core.Node) { n.Engine.Erase(nil, 100) })
	c.Run(time.Second)
	if cost := c.costs(c.nodes[1], "/video/a-20"); cost != 20 || c.nodes[1].Node.Engine.Counters().InNacks > 0 {
		t.Errorf("it cost the origin %d, or the former holder was asked", cost)
	}
}

// Thirty contents make every node a tracker of some.
func TestLosingATrackerCostsNoDownloadAndItRefills(t *testing.T) {
	for _, strategy := range []string{"nearest-replica", "swarm min-rate=0.001"} {
		c := newCDN(t, 6, 1, using(strategy))
		all := func(at *simnet.Forwarder) uint64 {
			before := c.originLoad()
			for i := range 30 {
				c.fetch(at, fmt.Sprintf("/video/%d-3", i))
			}
			c.Run(c.directory.Epoch)
			return c.originLoad() - before
		}
		all(c.nodes[0])
		c.nodes[5].Stop()
		if cost := all(c.nodes[1]); cost == 0 || cost > 45 {
			t.Errorf("%s: with a tracker just lost, 90 segments cost the origin %d", strategy, cost)
		}
		if cost := all(c.nodes[2]); cost != 0 {
			t.Errorf("%s: once others have taken over, they cost %d", strategy, cost)
		}
		c.must(c.nodes[5].Start())
		c.nodes[4].Stop()
		c.must(c.nodes[4].Start()) // too quickly to be missed
		c.Run(c.directory.Epoch)
		if cost := all(c.nodes[3]); cost != 0 {
			t.Errorf("%s: after restarts, they cost %d", strategy, cost)
		}
	}
}

func TestSwarmPlacesCopiesByDemand(t *testing.T) {
	c := newCDN(t, 5, 1, using("swarm min-rate=0.1 window=20s"))
	home, others := c.roles("/video/a-4")
	c.nodes = append(others, home)
	holding := func(nodes ...int) (names string) {
		for _, i := range nodes {
			names += c.nodes[i].Options.Name
		}
		return names
	}
	play := func(seconds, every int, at ...int) string {
		for i := range seconds / every {
			c.fetch(c.nodes[at[i%len(at)]], "/video/a-4")
			c.Run(time.Duration(every) * time.Second)
		}
		return c.holders()
	}
	if holders := play(300, 30, 0, 1); holders != "" {
		t.Errorf("below the least rate, copies are at %s", holders)
	}
	if holders := play(200, 8, 0); holders != holding(4) {
		t.Errorf("just above it, copies are at %q, want one at the tracker", holders)
	}
	if holders := play(200, 4, 0); holders != holding(0, 4) {
		t.Errorf("at twice that, copies are at %q", holders)
	}
	if holders := play(200, 4, 1); holders != holding(1, 4) {
		t.Errorf("after demand has moved, copies are at %q", holders)
	}
	if holders := play(100, 1, 0, 1, 2, 3, 4); len(holders) != len("n0n1n2n3") {
		t.Errorf("at nine times the least rate, copies are at %s, want four", holders)
	}
	if c.Run(2 * time.Minute); c.holders() != "" {
		t.Errorf("after demand has faded, copies are at %s", c.holders())
	}
}

// swarmFrom downloads at a further node from holders behind links of the given Mbit/s.
func swarmFrom(t *testing.T, speeds ...float64) (elapsed time.Duration, served []float64) {
	const film = "/video/film-3000"
	c := newCDN(t, len(speeds)+1, 1, using("swarm min-rate=0.0001"))
	home, others := c.roles(film)
	c.nodes = append([]*simnet.Forwarder{home}, others...)
	for i := range speeds {
		c.costs(c.nodes[i], film)
	}
	for i, speed := range speeds {
		c.links[c.nodes[i].Host][0].Bandwidth = speed * 1e6
		served = append(served, float64(c.nodes[i].Node.Engine.Counters().CacheHits))
	}
	d := c.finish(c.start(c.nodes[len(speeds)], film, simnet.Download{Window: 128}))
	for i := range speeds {
		served[i] = float64(c.nodes[i].Node.Engine.Counters().CacheHits) - served[i]
	}
	if c.originLoad() != 3000 {
		t.Errorf("the origin got %d Interests for 3,000 segments", c.originLoad())
	}
	return d.Ended - d.Began, served
}

func TestSwarmAddsUpItsHoldersSpeeds(t *testing.T) {
	one, _ := swarmFrom(t, 10)
	three, _ := swarmFrom(t, 10, 10, 10)
	if t.Logf("three holders are %.2f times as fast as one", one.Seconds()/three.Seconds()); one.Seconds() < 2.4*three.Seconds() {
		t.Fail()
	}
	_, served := swarmFrom(t, 5, 15)
	if t.Logf("a holder three times as fast served %.2f times as much", served[1]/served[0]); served[1] < 2.5*served[0] || served[1] > 3.5*served[0] {
		t.Fail()
	}
}

func TestSiblingsSurviveALostHolderAndACutFromTheOrigin(t *testing.T) {
	for _, strategy := range []string{"routed", "nearest-replica", "swarm min-rate=0.001"} {
		c := newCDN(t, 4, 1, using(strategy))
		c.costs(c.nodes[0], "/video/a-1000")
		d := c.start(c.nodes[1], "/video/a-1000", simnet.Download{})
		c.Run(500 * time.Millisecond)
		c.nodes[0].Stop()
		c.Run(time.Second)
		c.cut(c.nodes[1].Host, c.origins[0].Host)
		if c.finish(d); d.LongestStall > time.Second {
			t.Errorf("%s stalled for %v", strategy, d.LongestStall)
		}
	}
}
