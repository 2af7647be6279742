package e2e

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/icdn-go/icdn/ndn"
)

// load downloads at one node over and over. More waits for two more downloads.
func (l *lab) load(at *daemon, name, want string) (more, stop func()) {
	conn, ended := l.dial(l.socket(at.name)), make(chan struct{})
	var downloads atomic.Int64
	var stopping atomic.Bool
	go func() {
		defer close(ended)
		for ; !stopping.Load(); downloads.Add(1) {
			var got strings.Builder
			if _, err := conn.Get(ndn.MustParseName(name), &got, nil); err != nil || got.String() != want {
				if l.Context().Err() == nil {
					l.Errorf("a download at %s got %d of %d bytes: %v", at.name, got.Len(), len(want), err)
				}
				downloads.Add(math.MaxInt32)
				return
			}
		}
	}()
	stop = func() { stopping.Store(true); <-ended }
	l.Cleanup(stop)
	return func() {
		l.Helper()
		goal := min(downloads.Load()+2, math.MaxInt32)
		l.eventually("more downloads", func() bool { return downloads.Load() >= goal })
	}, stop
}

func (d *daemon) awaitPeers(want ...string) {
	d.lab.Helper()
	d.lab.eventually(fmt.Sprint(d.name, " to have the live neighbours ", want), func() bool {
		var alive []string
		for _, peer := range d.status().Peers {
			if peer.Alive {
				alive = append(alive, peer.Name)
			}
		}
		return slices.Equal(alive, want)
	})
}

func (d *daemon) reload(outcome string) {
	d.lab.Helper()
	before := strings.Count(d.output(), outcome)
	d.lab.must(d.cmd.Process.Signal(syscall.SIGHUP))
	d.lab.eventually(outcome, func() bool { return strings.Count(d.output(), outcome) > before })
}

// A cache smaller than the file keeps the downloads going through the other nodes.
const smallCache = "cache: {size: 500KiB}"

func TestMembershipChangesFailNoDownload(t *testing.T) {
	parallelUnlessRace(t)
	onBothBackEnds(t, func(l *lab, url string) {
		content := l.randomFile("files/film", 4*mib)
		c := l.planCDN(3, "epoch: 1s\n"+videoAt(l.origin("origin"))).bootFrom(url, smallCache)
		edge := c.nodes[0]
		more, _ := l.load(edge, "/video/film", content)
		keygen := func(file string) string { return strings.TrimSpace(l.run("", "icdnd", "keygen", file)) }

		added := l.plan("n3")
		l.directory("add-node", url, "n3", "address="+added.udp(), "public_key="+keygen("n3.key"))
		added.configure(fmt.Sprintf("directory: %q", url)).boot()
		edge.awaitPeers("n1", "n2", "n3")
		more()

		l.directory("add-node", url, "n2", "weight=1000000")
		l.eventually("the new weight", func() bool { return edge.locate("/video/film").RPs[0] == "n2" })
		more()

		key := keygen("next.key")
		l.directory("add-node", url, "n2", "next_key="+key)
		l.must(os.Rename(l.path("next.key"), l.path("n2.key")))
		c.nodes[2].reload("msg=reloaded")
		l.directory("add-node", url, "n2", "public_key="+key, "next_key=none")
		more()

		l.directory("remove-node", url, "n1")
		edge.awaitPeers("n2", "n3")
		l.awaitOutput(c.nodes[1].process, "no longer in the directory")
		more()
		c.nodes[2].stop(syscall.SIGTERM)
		c.nodes[2].boot()
		edge.awaitPeers("n2", "n3")
	})
}

func TestARollingRestartFailsNoDownload(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	content := l.randomFile("files/film", 4*mib)
	// Heartbeats are so rare that only being told explains a neighbour's quick knowledge.
	c := l.planCDN(3, "epoch: 10m\nheartbeat: 5m\n"+videoAt(l.origin("origin"))).boot(smallCache)
	for i, d := range c.nodes {
		edge, other := c.nodes[(i+1)%3], c.nodes[(i+2)%3]
		more, stop := l.load(edge, "/video/film", content)
		more()
		if code := d.stop(syscall.SIGTERM); code != 0 {
			t.Errorf("%s exited with %d", d.name, code)
		}
		edge.awaitPeers(other.name)
		more()
		d.boot()
		c.awaitAgreement()
		more()
		stop()
	}
}

func TestDrainingFinishesPendingInterests(t *testing.T) {
	l := newLab(t)
	d := l.forwarder("f", "")
	producer := l.dial(l.socket("f"))
	l.must(producer.Register(ndn.MustParseName("/a")))
	get := l.start("f", "icdnd", "get", "/a/v=1")
	p, err := producer.Receive(time.Time{})
	l.must(err)
	l.must(d.cmd.Process.Signal(syscall.SIGTERM))
	l.eventually("/readyz to go down", func() bool { code, _ := d.get("/readyz"); return code == http.StatusServiceUnavailable })
	data := ndn.Data{Name: p.Interest.Name, Content: []byte("in time"), FinalBlockID: ndn.NumberComponent(ndn.TypeSegment, 0)}
	l.must(errors.Join(producer.Send(ndn.Frame{Payload: data.Append(nil, ndn.Signer{})}), producer.Flush()))
	l.awaitOutput(get, "in time")
	<-d.done
}

func TestReloadKeepsTheCacheAndABadFileChangesNothing(t *testing.T) {
	l := newLab(t)
	content := l.randomFile("files/film", mib)
	origin := l.origin("origin")
	d := l.planCDN(1, videoAt(origin)).boot("log_json: true").nodes[0]
	l.getEquals("n0", "/video/film", content)
	conn, before := l.dial(l.socket("n0")), d.status()
	const base = "directory: network.yaml\nlog_json: true\n"
	d.configure(base + "cache: {size: 64MiB, policy: sieve}\nstrategies: {/video: routed}").reload(`"msg":"reloaded"`)
	d.configure(base + "cach: {}").reload(`n0.yaml:6: cach: unknown key`)
	d.configure(base + "mtu: 1400").reload("a change of mtu needs a restart")
	l.write("network.yaml", "nodes: [")
	l.awaitOutput(d.process, "the directory is not valid; keeping the old one")
	after := d.status().Cache
	if after.Packets != before.Cache.Packets || after.Policy != "sieve" || after.CapacityBytes != 64*mib || d.locate("/video/film").Strategy != "routed" {
		t.Errorf("the cache was %+v and is %+v", before.Cache, after)
	}
	_, err := conn.Get(ndn.MustParseName("/video/film"), io.Discard, nil)
	l.must(err)
}

func TestAdminAccessAndMetrics(t *testing.T) {
	l := newLab(t)
	content := l.randomFile("files/film", mib)
	c := l.planCDN(2, videoAt(l.origin("origin"))).boot("")
	rp, others := c.roles("/video/film")
	d := others[0]
	l.getEquals(rp.name, "/video/film", content)
	l.getEquals(d.name, "/video/film", content)
	_, metrics := d.get("/metrics")
	l.contains(string(metrics), `icdn_answers_total{tier="rp"} 1`, `icdn_cache_queue_bytes{queue="cold"}`, `icdn_peer_up{peer="`+rp.name+`"} 1`,
		"icdn_origin_offload_ratio", "icdn_peer_rtt_seconds", `icdn_drops_total{reason="malformed"} 0`)
	if strings.Contains(string(metrics), "film") {
		t.Error("a content's name is in the metrics")
	}

	admin := &daemon{lab: l, name: "admin", http: d.admin}
	admin.expect(404, "pprof: true", "GET /debug/pprof/heap", "Host: localhost")
	admin.expect(403, "use localhost", "GET /api/status", "Host: rebound.example")
	admin.expect(403, "cross-origin", "POST /api/purge?name=/video", "Host: localhost", "Origin: http://other.example")
	admin.expect(404, "", "GET /api/purge?name=/video", "Host: localhost")
	if d.status().Cache.Packets == 0 {
		t.Error("a refused request purged the cache")
	}
	d.configure("directory: network.yaml\npprof: true\nadmin_token: twelve-letters").reload("msg=reloaded")
	admin.expect(401, "admin token", "GET /metrics", "Authorization: Bearer wrong")
	admin.expect(200, "ready\n", "GET /readyz")
	l.contains(l.run("", "env", "ICDN_TEST_AS_ICDND=1", "ICDN_ADMIN_TOKEN=twelve-letters", d.cmd.Path, "status", "--admin", d.admin), "alive")
	l.write("open.yaml", "admin: 0.0.0.0:9001")
	l.fails("needs `admin_token`", "", "icdnd", "check", "-c", "open.yaml")
	l.contains(l.run("", "icdnd", "version")+l.run("", "icdnd", "completion", "bash"), "icdnd ", "complete -o")
}

func TestTheLivePageInChromium(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	b, content := l.browser(), l.randomFile("files/<b>film", 100_000)
	c := l.planCDN(3, "epoch: 1s\n"+videoAt(l.origin("origin"))).boot("")
	l.load(c.nodes[0], "/video/<b>film", content)
	b.do(chromedp.Navigate("http://" + c.nodes[0].admin + "/"))
	shows := func(id, text string) {
		t.Helper()
		b.await(fmt.Sprintf("document.getElementById(%q).textContent.includes(%q)", id, text))
	}
	shows("summary", "2 of 2 neighbours alive")
	shows("hot", "/video/%3Cb%3Efilm")
	shows("history-legend", "origin offload: 100%")
	shows("queues", "STALE")
	shows("faces", "n1")
	for query, answer := range map[string]string{"/video/other": "serves /video", "<img src=x>": `"<img src=x>" is neither a name`} {
		b.await(fmt.Sprintf(`(document.getElementById("query").value = %q, document.querySelector("button").click(), true)`, query))
		shows("location", answer)
	}
	c.nodes[1].stop(syscall.SIGKILL)
	shows("map", "n1 (down)")
	b.await(`document.images.length == 0 && performance.getEntriesByType("resource").every((r) => r.name.startsWith(location.origin))`)
}

func TestDNSWithDig(t *testing.T) {
	parallelUnlessRace(t)
	s := planSite(t, 3, "")
	s.needInstalled("dig")
	s.directory("add-node", "network.yaml", "n0", "gateway=192.0.2.10")
	s.directory("add-node", "network.yaml", "n1", "gateway=192.0.2.11,2001:db8::11", "subnets=10.0.0.0/8")
	s.directory("add-node", "network.yaml", "n2", "subnets=10.2.0.0/16", "partitions=far")
	s.boot("strategies: {/: swarm}")
	port := fmt.Sprint(s.port())
	s.nodes[0].stop(syscall.SIGTERM)
	s.nodes[0].configure("directory: network.yaml\ndns_zone: CDN.example.\ndns: 127.0.0.1:" + port).boot()
	dig := func(query string) string {
		return s.run("", append([]string{"dig", "@127.0.0.1", "-p", port}, strings.Fields(query)...)...)
	}
	answers := func(query, want string) {
		t.Helper()
		s.eventually(query+" to give "+want, func() bool { return dig("+short "+query) == want+"\n" })
	}
	answers("shop.example +subnet=10.2.3.0/24", "127.0.0.1")
	answers("SHOP.example.cdn.example +subnet=10.1.0.0/24 +tcp", "192.0.2.11")
	answers("shop.example AAAA", "2001:db8::11")
	s.contains(dig("shop.example +subnet=10.1.0.0/24"), "flags: qr aa rd;", "CLIENT-SUBNET: 10.1.0.0/24/24")
	s.contains(dig("other.example"), "status: REFUSED", "recursion requested but not available")
	s.contains(dig("shop.example MX")+dig("cdn.example SOA"), "ANSWER: 0, AUTHORITY: 1", "ANSWER: 1, AUTHORITY: 0")

	s.nodes[2].stop(syscall.SIGKILL)
	answers("shop.example +subnet=10.2.3.0/24", "192.0.2.11")
	// A request in hand keeps the node draining.
	arrived := make(chan struct{})
	s.HandleFunc("/slow", func(_ http.ResponseWriter, _ *http.Request) { close(arrived); <-s.Context().Done() })
	held, err := net.Dial("tcp", s.nodes[1].http)
	s.must(err)
	defer held.Close()
	fmt.Fprint(held, "GET /slow HTTP/1.1\r\nHost: shop.example\r\n\r\n")
	<-arrived
	s.must(s.nodes[1].cmd.Process.Signal(syscall.SIGTERM))
	answers("shop.example +subnet=10.2.3.0/24", "192.0.2.10")
	if code, _ := s.nodes[1].get("/readyz"); code != http.StatusServiceUnavailable {
		t.Errorf("the node was named until it had gone: /readyz gave %d", code)
	}
}
