package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/icdn-go/icdn/internal/cli/bench/emulator"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

func TestInitWritesTLSLinksThatWork(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	content := l.randomFile("files/film", 3<<20)
	c := &cdn{lab: l, nodes: []*daemon{l.plan("a"), l.plan("b"), l.plan("c")}}
	args := []string{"icdnd", "init", "--origin", "/video=" + l.origin("store").udp()}
	for _, d := range c.nodes {
		args = append(args, "--node", fmt.Sprintf("%s=127.0.0.1:%d", d.name, d.port))
	}
	l.run("", args...)
	c.boot("") // Each also listens on tcp:// at the same port.
	for _, d := range c.nodes {
		l.getEquals(d.name, "/video/film", content)
	}
	a, b := c.nodes[0], c.nodes[1]
	if table := l.run("", "icdnd", "status", "--admin", a.admin); strings.Count(table, "tls4://127.0.0.1") != 2 {
		t.Errorf("want one link to each neighbour:\n%s", table)
	}

	l.run("", "icdnd", "directory", "remove-node", "network.yaml", "c")
	l.eventually("c to be cut off", func() bool {
		return strings.Contains(a.output(), "is not in the directory") && !c.nodes[2].status().Peers[0].Alive
	})
	b.stop(syscall.SIGKILL)
	b.boot()
	l.eventually("the link to come back", func() bool { return a.status().Peers[0].Alive && b.status().Peers[0].Alive })

	l.write("plain.yaml", `listen: "tls://127.0.0.1:1"`)
	l.fails("needs a `directory`", "", "icdnd", "check", "-c", "plain.yaml")
	l.fails("no node's address", "", "icdnd", "init", "other", "--origin", "/video=tls://192.0.2.9")
}

// longPath is two hosts with a link between them that the test controls.
type longPath struct {
	*lab
	*emulator.Link
	// egresses are those of the web site.
	egresses string
	nodes    map[string]*process
}

func newLongPath(t *testing.T, path emulator.Path) *longPath {
	if err := emulator.Available(); err != nil && os.Getenv("CI") == "" {
		t.Skip(err)
	}
	p := &longPath{lab: newLab(t), egresses: "far", nodes: map[string]*process{}}
	var err error
	p.Link, err = emulator.Start(emulator.Config{Path: path, Seed: 1})
	p.must(err)
	t.Cleanup(p.Close)
	return p
}

func (p *longPath) startOn(host *emulator.Host, at string, args ...string) *process {
	return p.startWith(host.Start, p.command(context.Background(), at, args...))
}

func (p *longPath) clientOn(host *emulator.Host) *http.Client {
	return &http.Client{Transport: &http.Transport{DialContext: host.DialContext, DisableKeepAlives: true}}
}

func (p *longPath) bootOn(host *emulator.Host, name, settings string) {
	p.write(name+".yaml", "name: %s\nadmin: 127.0.0.1:9363\n%s\n", name, settings)
	p.nodes[name] = p.startOn(host, "", "icdnd", "run", "-c", name+".yaml")
	p.awaitOutput(p.nodes[name], "export NDN_CLIENT_TRANSPORT=")
}

func (p *longPath) askAdmin(host *emulator.Host, path string, answer any) {
	response, err := p.clientOn(host).Get("http://127.0.0.1:9363" + path)
	p.must(err)
	defer response.Body.Close()
	p.must(json.NewDecoder(response.Body).Decode(answer))
}

func (p *longPath) statusOn(host *emulator.Host) (status core.Status) {
	p.askAdmin(host, "/api/status", &status)
	return status
}

func (p *longPath) locateOn(host *emulator.Host, name string) (location core.Location) {
	p.askAdmin(host, "/api/locate?name="+name, &location)
	return location
}

func (p *longPath) serveWeb(host *emulator.Host, site http.Handler) {
	listener, err := host.Listen("tcp", "127.0.0.1:8080")
	p.must(err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: site}}
	server.Start()
	p.Cleanup(server.Close)
}

// bootCDN starts the nodes near and far. Far serves the folder "files" as /video, and has the web server.
func (p *longPath) bootCDN(scheme string, site http.Handler) {
	p.serveWeb(p.Far, site)
	hosts, network := map[string]*emulator.Host{"near": p.Near, "far": p.Far}, "nodes:\n"
	for name, host := range hosts {
		key := strings.TrimSpace(p.run("", "icdnd", "keygen", name+".key"))
		network += fmt.Sprintf("  - {name: %s, address: \"%s://%s\", public_key: %q}\n", name, scheme, host.Addr, key)
	}
	p.write("network.yaml", `%sorigins:
  - {prefix: /web, host: 127.0.0.1, http: "http://127.0.0.1:8080", egress: [%s]}
  - {prefix: /video, addresses: "%s://%s"}`, network, p.egresses, scheme, p.Far.Addr)
	for name, host := range hosts {
		p.bootOn(host, name, fmt.Sprintf("directory: network.yaml\nlisten: unix://%s.sock\nhttp: 127.0.0.1:80\naccess_log: \"off\"", name))
	}
	p.serve("far", "/video", "files")
	for _, host := range hosts {
		p.eventually("a link with congestion control", func() bool {
			status := p.statusOn(host)
			return status.Peers[0].Alive && status.Links[0].Sent > 0
		})
	}
}

// The lengths of the faults are part of the scenario. The cut outlasts a TLS link's connection.
func TestNoTransferIsLostWhenALinkFails(t *testing.T) {
	parallelUnlessRace(t)
	interrupt := func(begin func(*emulator.Link), length time.Duration) func(*emulator.Link) {
		return func(link *emulator.Link) {
			begin(link)
			time.Sleep(length)
			link.Resume()
		}
	}
	faults := map[string]func(*emulator.Link){
		"cut":                  interrupt((*emulator.Link).Cut, 7*time.Second),
		"stalled":              interrupt((*emulator.Link).Stall, 3*time.Second),
		"smaller MTU":          func(link *emulator.Link) { _ = link.SetMTU(1000) },
		"smaller MTU, unknown": func(link *emulator.Link) { link.DropLargerThan(1280) },
	}
	// The cases mostly wait, so all run at once whatever the number of cores. Under the race detector
	// their nodes would starve each other.
	var cases errgroup.Group
	if raceDetectorIsOn() {
		cases.SetLimit(3)
	}
	for _, scheme := range []string{"tls", "udp"} {
		for name, fault := range faults {
			cases.Go(func() error {
				t.Run(scheme+" "+name, func(t *testing.T) { transferThrough(t, scheme, fault) })
				return nil
			})
		}
	}
	_ = cases.Wait()
}

// transferThrough has four kinds of transfer under way when the fault comes.
func transferThrough(t *testing.T, scheme string, fault func(*emulator.Link)) {
	p := newLongPath(t, emulator.Path{RTT: 40 * time.Millisecond, Mbps: 20, Loss: 0.005})
	content := p.randomFile("files/film", 5<<20)
	var begun sync.WaitGroup
	receive := func(kind string, body io.Reader) {
		out := &interrupter{at: 1, halfway: begun.Done}
		if _, err := io.Copy(out, body); err != nil || out.String() != content {
			t.Errorf("%s: got %d of %d bytes: %v", kind, out.Len(), len(content), err)
		}
	}
	p.bootCDN(scheme, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			receive("the upload", r.Body)
			return
		}
		w.Header().Set("Cache-Control", r.URL.Path[1:])
		w.Header().Set("Etag", `"1"`)
		http.ServeContent(w, r, "film", time.Time{}, strings.NewReader(content))
	}))
	web := p.clientOn(p.Near)
	check := func(kind string, response *http.Response, err error) {
		if err != nil || response.StatusCode != http.StatusOK {
			t.Errorf("%s: %v, %v", kind, response, err)
			p.Close()
			return
		}
		defer response.Body.Close()
		if response.Request.Method == http.MethodGet {
			receive(kind, response.Body)
		}
	}

	begun.Add(4)
	var transfers sync.WaitGroup
	for _, path := range []string{"/max-age=60", "/no-store"} {
		transfers.Go(func() {
			response, err := web.Get("http://127.0.0.1" + path) //nolint:bodyclose // check closes it.
			check(path, response, err)
		})
	}
	transfers.Go(func() {
		response, err := web.Post("http://127.0.0.1/", "text/plain", strings.NewReader(content)) //nolint:bodyclose // check closes it.
		check("POST", response, err)
	})
	conn := p.dial(p.socket("near"))
	transfers.Go(func() {
		reader, writer := io.Pipe()
		transfers.Go(func() { receive("get", reader) })
		_, err := conn.Get(ndn.MustParseName("/video/film"), writer, nil)
		writer.CloseWithError(err)
	})
	allBegun := make(chan struct{})
	go func() { begun.Wait(); close(allBegun) }()
	select {
	case <-allBegun:
		fault(p.Link)
	case <-time.After(patience):
		t.Error("a transfer did not begin")
	}
	transfers.Wait()
}

func TestATLSLinkCrossesAPathThatDropsLargePacketsFromTheStart(t *testing.T) {
	t.Parallel()
	p := newLongPath(t, emulator.Path{RTT: 10 * time.Millisecond, Mbps: 20})
	content := p.randomFile("files/film", 100_000)
	p.DropLargerThan(1280)
	p.bootCDN("tls", http.NotFoundHandler())
	p.getEquals("near", "/video/film", content)
}

// The link is so slow that the first chunk is still on its way when the egress dies.
func TestAnEgressThatDiesInTheFirstChunkIsReplaced(t *testing.T) {
	t.Parallel()
	p := newLongPath(t, emulator.Path{RTT: 10 * time.Millisecond, Mbps: 1})
	content := p.randomFile("files/film", 1<<20)
	site := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		_, _ = io.WriteString(w, content)
	})
	p.egresses = "far, near"
	p.bootCDN("tls", site)
	p.serveWeb(p.Near, site)
	var path string
	for i := 0; path == ""; i++ {
		ranking := p.locateOn(p.Near, fmt.Sprint("/web/", i)).Ranking
		if slices.ContainsFunc(ranking, func(r partition.Ranked) bool { return r.Role == "origin" && strings.HasPrefix(r.Upstream, "tls://") }) {
			path = fmt.Sprint("/", i)
		}
	}
	killed := make(chan struct{})
	go func() {
		defer close(killed)
		for toNear, _ := p.Counters(); toNear.DeliveredBytes < 100_000 && t.Context().Err() == nil; toNear, _ = p.Counters() {
			time.Sleep(10 * time.Millisecond)
		}
		_ = p.nodes["far"].cmd.Process.Kill()
	}()
	web := p.clientOn(p.Near)
	web.Timeout = 25 * time.Second // A reply that cannot be had elsewhere is waited for longer than this.
	response, err := web.Get("http://127.0.0.1" + path)
	p.must(err)
	defer response.Body.Close()
	got, err := io.ReadAll(response.Body)
	if err != nil || string(got) != content {
		t.Errorf("got %s and %d bytes: %v", response.Status, len(got), err)
	}
	<-killed
}

func TestAnEgressThatHasMovedIsReachedAtItsNewAddress(t *testing.T) {
	t.Parallel()
	s := planSite(t, 2, "egress: n1")
	s.boot("")
	s.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "hello") })
	ingress, egress := s.nodes[0], s.nodes[1]
	ingress.expect(200, "hello", "GET /")
	egress.stop(syscall.SIGKILL)
	s.run("", "icdnd", "directory", "add-node", "network.yaml", "n1", fmt.Sprint("address=tls://127.0.0.1:", egress.port))
	egress.boot()
	// A stream to the old address would be waited for for 30 s, which is longer than these attempts take.
	for attempt := 0; ingress.open("GET /", nil).StatusCode != http.StatusOK; attempt++ { //nolint:bodyclose // open sees to it.
		if attempt == 20 {
			t.Fatal("the ingress still takes the egress for silent")
		}
		time.Sleep(500 * time.Millisecond)
	}
}

// The body comes with the manifest, so the request is the only round trip.
func TestAColdSmallObjectNeedsNoInterestForItsBody(t *testing.T) {
	s := planSite(t, 2, "egress: n1")
	s.boot("")
	content := s.randomFile("small", 50_000)
	s.file("/small", holding(content))
	s.nodes[0].expect(200, content, "GET /small")
	status := s.nodes[0].status()
	if status.Cache.Hits+status.Cache.Misses != 0 || status.AnswerBytes["origin"] != 50_000 || status.AnswerBytes["own_cache"] != 0 {
		t.Errorf("the ingress looked up %+v, and counts %v", status.Cache, status.AnswerBytes)
	}
}

// At this loss a quarter of the packets lack a fragment, and ndnget is not allowed to ask again.
func TestLinkReliabilityWithNFD(t *testing.T) {
	p := newLongPath(t, emulator.Path{RTT: 10 * time.Millisecond, Mbps: 50, Loss: 0.04})
	p.ndnTools()
	p.need("nfd")
	content := p.randomFile("file", 4<<20)
	p.writeNFDConfig("far", 6363)
	p.startOn(p.Far, "far", "nfd", "-c", "far.conf")
	p.awaitPeerForwarder("far")
	p.bootOn(p.Near, "near", `listen: ["unix://near.sock", "udp://:6363"]`)
	for at, other := range map[string]*emulator.Host{"near": p.Far, "far": p.Near} {
		uri := fmt.Sprintf("udp4://%s:6363", other.Addr)
		p.contains(p.run(at, "nfdc", "face", "create", uri, "reliability", "on", "mtu", "1400"), "reliability=on")
		p.run(at, "nfdc", "route", "add", "/for/"+at, uri)
	}
	for at, other := range map[string]string{"near": "far", "far": "near"} {
		p.serve(other, "/for/"+at, "file")
		got, report, err := p.try(at, "ndnget", "--pipeline-type", "fixed", "--pipeline-size", "16", "--retries", "0", "--lifetime", "4000", "/for/"+at)
		if err != nil || got != content {
			t.Errorf("at %s: %v\n%s", at, err, report)
		}
	}
	if link := p.statusOn(p.Near).Links[0]; link.Control != "paced" || link.LossPercent < 2 || link.LossPercent > 25 {
		t.Errorf("the link is %+v", link)
	}
}
