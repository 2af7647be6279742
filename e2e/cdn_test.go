package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func videoAt(origins ...*daemon) string {
	var addresses []string
	for _, origin := range origins {
		addresses = append(addresses, origin.udp())
	}
	return fmt.Sprintf("origins: [{prefix: /video, immutable: true, addresses: [\"%s\"]}]\n", strings.Join(addresses, `", "`))
}

// origin starts a forwarder without a cache, whose misses are then all the Interests that reach it,
// and serves the folder "files" there.
func (l *lab) origin(name string) *daemon {
	origin := l.forwarder(name, "cache: {size: 0}")
	l.serve(name, "/video", "files")
	return origin
}

func TestFourNodesCostTheOriginOneCopy(t *testing.T) {
	l := newLab(t)
	const segments = 2000
	content := l.randomFile("files/film", segments*8000)
	origin := l.origin("origin")
	c := l.planCDN(4, videoAt(origin)).boot("")
	for _, d := range c.nodes {
		l.getEquals(d.name, "/video/film", content)
	}
	cost := float64(origin.status().Cache.Misses) / segments
	if t.Logf("the origin got %.3f times the file's segments", cost); cost > 1.15 {
		t.Fail()
	}
	l.contains(l.run("n1", "icdnd", "ping", "-c", "2", "-i", "10", "/video"), "2 sent, 2 answered")

	var status struct {
		Name       string
		FIBEntries *int `json:"fib_entries"`
		Cache      struct {
			Bytes    int
			Capacity int `json:"capacity_bytes"`
		}
		Peers []struct{ Alive bool }
	}
	l.must(json.Unmarshal([]byte(l.run("", "icdnd", "status", "--admin", c.nodes[0].admin, "--json")), &status))
	if status.Name != "n0" || status.FIBEntries == nil || status.Cache.Bytes < len(content) || status.Cache.Capacity != 256<<20 || len(status.Peers) != 3 {
		t.Errorf("status is %+v", status)
	}
	rp, others := c.roles("/video/film")
	// A full socket may have dropped a heartbeat, and the RP is passed over until the next one.
	l.eventually("the RP to be ranked first", func() bool { return others[0].locate("/video/film").Ranking[0].Upstream == rp.name })
	l.contains(l.run("", "icdnd", "locate", "/video/film", "--admin", others[0].admin), rp.name, origin.udp(), "the content hashes to it")
	l.contains(l.run("", "icdnd", "locate", "/other", "--admin", rp.admin, "--json"), `"rps": []`, `"hot": []`, `"origins": []`)
	l.contains(l.run("", "icdnd", "status", "--admin", rp.admin), "alive", "hotcold")
	if rp.stop(syscall.SIGTERM) != 0 {
		t.Error("SIGTERM did not end the node cleanly")
	}
}

const oneRP = "spread: {after: 1000000}\n"

func TestKillingTheRPInMidDownload(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	content, small := l.randomFile("files/film", 40<<20), l.randomFile("files/film2", 1)
	c := l.planCDN(4, "epoch: 2s\n"+oneRP+videoAt(l.origin("origin"))).boot("")
	rp, others := c.roles("/video/film")
	l.getInterrupted(others[0], content, func() { rp.stop(syscall.SIGKILL) })
	l.eventually("a new RP", func() bool { return others[1].locate("/video/film").RPs[0] != rp.name })
	l.getEquals(others[1].name, "/video/film2", small)

	rp.boot()
	c.awaitAgreement()
	if l.getEquals(others[2].name, "/video/film", content); rp.status().Cache.QueueBytes["rp"] < int64(len(content))*9/10 {
		t.Errorf("the restarted RP holds %v", rp.status().Cache.QueueBytes)
	}
}

func TestKillingAHotNodeInMidDownload(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	content := l.randomFile("files/film", 30<<20)
	c := l.planCDN(4, "epoch: 3s\n"+oneRP+videoAt(l.origin("origin"))).boot("")
	_, others := c.roles("/video/film")
	hot, reader := others[0], others[1]
	l.eventually("the announcement", func() bool {
		l.getEquals(hot.name, "/video/film", content)
		return slices.Contains(reader.locate("/video/film").Hot, hot.name)
	})
	l.getInterrupted(reader, content, func() { hot.stop(syscall.SIGKILL) })
	if answers := reader.status().Answers; answers["hot_node"] == 0 || answers["rp"] == 0 {
		t.Errorf("answered by %v", answers)
	}
}

func TestKillingOneOfTwoOriginsInMidDownload(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	content := l.randomFile("files/film", 40<<20)
	origins := []*daemon{l.origin("first"), l.origin("second")}
	c := l.planCDN(3, videoAt(origins...)).boot("")
	l.getInterrupted(c.nodes[0], content, func() {
		slices.MaxFunc(origins, func(a, b *daemon) int { return int(a.status().Cache.Misses) - int(b.status().Cache.Misses) }).stop(syscall.SIGKILL)
	})
}

func TestAFileThreeTimesOneCache(t *testing.T) {
	l := newLab(t)
	content := l.randomFile("files/film", 24<<20)
	origin := l.origin("origin")
	l.planCDN(5, videoAt(origin)).boot("cache: {size: 8MiB}")
	l.getEquals("n0", "/video/film", content)
	before := origin.status().Cache.Misses
	l.getEquals("n0", "/video/film", content)
	share := 1 - float64(origin.status().Cache.Misses-before)/float64(len(content)/8000)
	if t.Logf("%.1f%% of the second download came from the partition", 100*share); share < 0.8 {
		t.Fail()
	}
}

func TestNodesAndOriginsOverTCPAndHostNames(t *testing.T) {
	l := newLab(t)
	content := l.randomFile("files/film", 4<<20)
	origin := l.origin("origin")
	c := l.planCDN(3, fmt.Sprintf("origins: [{prefix: /video, addresses: [\"tcp://localhost:%d\"]}]", origin.port))
	l.write("network.yaml", "%s", strings.NewReplacer(
		c.nodes[0].udp(), c.nodes[0].tcp(), c.nodes[1].udp(), fmt.Sprint("udp://localhost:", c.nodes[1].port)).Replace(l.read("network.yaml")))
	for _, d := range c.boot("").nodes {
		l.getEquals(d.name, "/video/film", content)
	}
	if misses := origin.status().Cache.Misses; misses > 600 {
		t.Errorf("the origin got %d Interests for 525 segments", misses)
	}
}

func TestDemo(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	l.randomFile("site/a b/é 100%.txt", 100_000)
	l.write("site/empty", "")
	l.contains(l.run("", "icdnd", "demo", "site", "--once"), "/demo/a%20b/%C3%A9%20100%25.txt", "announces it as hot", "14 fetches, each identical", "spared")
	l.fails("no such file", "", "icdnd", "demo", "missing", "--once")
}
