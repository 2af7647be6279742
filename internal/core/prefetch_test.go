package core_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/sim/simnet"
)

const largeSegment = 8000

// accessLink gives the first node a link to the hub, and everyone large segments and caches.
func accessLink(spec simnet.LinkSpec) func(*cdn) {
	return func(c *cdn) {
		for _, node := range c.nodes {
			node.Options.Cache.Bytes = 64 << 20
			c.setDelay(node.Host, time.Millisecond, 0)
		}
		for _, origin := range c.origins {
			origin.Size = largeSegment
			c.setDelay(origin.Host, time.Millisecond, 0)
		}
		for _, wire := range c.links[c.nodes[0].Host] {
			wire.LinkSpec = spec
		}
	}
}

// markReliable marks every face from a node to another node or an origin.
func (c *cdn) markReliable() {
	for _, node := range c.nodes {
		for host := range c.links {
			if host != node.Host {
				node.Dial(host.Address).Reliable = true
			}
		}
	}
}

func (c *cdn) retries() (total uint64) {
	for _, node := range c.nodes {
		total += node.Node.View.Stats().Retries
	}
	return total
}

// shareOf returns the part of a link's bandwidth that a number of large segments used in a time.
func shareOf(spec simnet.LinkSpec, segments uint64, took time.Duration) float64 {
	return float64(segments*largeSegment*8) / took.Seconds() / spec.Bandwidth
}

// The reader's window of 8 would use a twentieth of these links.
func TestPrefetchFillsALongPath(t *testing.T) {
	fast := simnet.LinkSpec{Delay: 9 * time.Millisecond, Bandwidth: 500e6}
	far := simnet.LinkSpec{Delay: 74 * time.Millisecond, Bandwidth: 50e6}
	for _, row := range []struct {
		title       string
		link        simnet.LinkSpec
		queue       int // 0 for a reliable link
		nodes       int
		originDelay time.Duration
		cold, warm  float64
	}{
		{"fast", fast, 80, 1, 0, 0.7, 0.8},
		{"far", far, 60, 1, 0, 0.7, 0.75},
		{"fast and reliable", fast, 0, 1, 0, 0.75, 0.8},
		{"far and reliable", far, 0, 1, 0, 0.75, 0.8},
		{"five upstreams share the link", fast, 80, 5, 0, 0.37, 0.65},
		{"five reliable upstreams share the link", far, 0, 5, 0, 0.7, 0.75},
		{"the RPs wait for a distant origin", fast, 0, 3, 20 * time.Millisecond, 0.4, 0.55},
	} {
		t.Run(row.title, func(t *testing.T) {
			row.link.Queue = row.queue
			c := newCDN(t, row.nodes, 1, accessLink(row.link), func(c *cdn) {
				c.setDelay(c.origins[0].Host, time.Millisecond+row.originDelay, 0)
			})
			if row.queue == 0 {
				c.markReliable()
			}
			first := c.fetch(c.nodes[0], "/video/a-2500")
			c.Run(3 * time.Second)
			second := c.fetch(c.nodes[0], "/video/b-2500")
			cold, warm := shareOf(row.link, 2500, first.Ended-first.Began), shareOf(row.link, 2500, second.Ended-second.Began)
			t.Logf("%.2f of the link at first, then %.2f; %d retries", cold, warm, c.retries())
			if cold < row.cold || warm < row.warm || c.retries() > 100 {
				t.Fail()
			}
		})
	}
}

func TestAHundredDownloadsShareOneUpstream(t *testing.T) {
	link := simnet.LinkSpec{Delay: 29 * time.Millisecond, Bandwidth: 1e9, Queue: 850}
	c := newCDN(t, 1, 1, accessLink(link))
	var downloads []*simnet.Download
	for i := range 100 {
		downloads = append(downloads, c.start(c.nodes[0], fmt.Sprintf("/video/%d-60", i), simnet.Download{}))
	}
	var times []time.Duration
	for _, d := range downloads {
		c.finish(d)
		times = append(times, d.Ended-d.Began)
	}
	first, last := slices.Min(times), slices.Max(times)
	t.Logf("they took from %v to %v, with %d retries", first, last, c.retries())
	if c.retries() > 0 || shareOf(link, 6000, last) < 0.75 || first < last*2/3 {
		t.Fail()
	}
}

func TestAnRPBehindAThinLinkIsPassedOverAtOnce(t *testing.T) {
	const content = "/video/a-1000"
	c := newCDN(t, 4, 1, unspread)
	rp, others := c.roles(content)
	for _, wire := range c.links[rp.Host] {
		wire.Bandwidth = 1e6
	}
	for i := range 10 {
		c.fetch(others[0], fmt.Sprintf("/video/other%d-30", i))
	}
	// Through the RP it would take 9 s.
	d := c.fetch(others[0], content)
	if d.Ended-d.Began > time.Second {
		t.Errorf("it took %v", d.Ended-d.Began)
	}
	for _, wire := range c.links[rp.Host] {
		wire.Bandwidth = 1e9
	}
	c.Run(70 * time.Second)
	if first := c.locate(others[0], content).Ranking[0]; first.Upstream != rp.Options.Name {
		t.Errorf("with its link mended, the RP still comes after %+v", first)
	}
}
