package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
)

func TestRoutedFollowsTheUnderlayAndOutlivesAHop(t *testing.T) {
	l := newLab(t)
	content := l.randomFile("files/film", 8<<20)
	origin := l.origin("origin")
	c := l.planCDN(4, "epoch: 2s\n"+videoAt(origin)+fmt.Sprintf(`underlay:
  sites: [{name: n1, regional: true}, {name: n2, regional: true}, {name: store, origins: [%q]}]
  links: [{from: n0, to: n1}, {from: n0, to: n2}, {from: n3, to: n2}, {from: n1, to: store}, {from: n2, to: store, cost: 2}]`, origin.udp()))
	c.boot("strategies: {/video: routed}")
	l.contains(l.run("", "icdnd", "routes", "n0"), "n1 (2), n2 (3), the origin")
	l.fails(`no node "n9"`, "", "icdnd", "routes", "n9")
	l.getInterrupted(c.nodes[0], content, func() {
		if c.nodes[1].status().Cache.Bytes == 0 {
			t.Error("the cheapest home has no copy")
		}
		c.nodes[1].stop(syscall.SIGKILL)
	})
	l.eventually("the table to lose n1", func() bool {
		return !strings.Contains(l.run("", "icdnd", "routes", "--admin", c.nodes[0].admin, "--json"), `"n1"`)
	})
	if l.getEquals("n3", "/video/film", content); c.nodes[2].status().Cache.Hits < 500 {
		t.Error("the second home did not share its copy with its other edge")
	}
}

func TestTrackedStrategiesOutliveAHolderAndTheTracker(t *testing.T) {
	for _, strategy := range []string{"nearest-replica", "swarm min-rate=0.00001"} {
		t.Run(strategy, func(t *testing.T) {
			l := newLab(t)
			content := l.randomFile("files/film", 8<<20)
			c := l.planCDN(6, "epoch: 2s\n"+videoAt(l.origin("origin"))).boot("strategies: {/video: " + strategy + "}")
			tracker, others := c.roles("/video/film")
			l.getEquals(others[0].name, "/video/film", content)
			l.getEquals(others[1].name, "/video/film", content)
			if answers := others[1].status().Answers; answers["hot_node"]+answers["rp"] <= answers["origin"] {
				t.Errorf("the second download came from %v", answers)
			}
			l.getInterrupted(others[2], content, func() { others[0].stop(syscall.SIGKILL) })
			l.getInterrupted(others[3], content, func() { tracker.stop(syscall.SIGKILL) })
			l.getEquals(others[4].name, "/video/film", content)
		})
	}
}

func TestTheGatewayWorksUnderEverySibling(t *testing.T) {
	parallelUnlessRace(t)
	for _, strategy := range []string{"routed", "nearest-replica", "swarm"} {
		t.Run(strategy, func(t *testing.T) {
			s := newSite(t, 3, "strategies: {/: "+strategy+"}")
			content := strings.Repeat("0123456789", 300_000)
			s.file("/file", holding(content))
			for _, d := range s.nodes {
				d.expect(200, content, "GET /file")
			}
		})
	}
}
