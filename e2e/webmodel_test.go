package e2e

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/web/purge"
)

var (
	modelSeed  = flag.Uint64("model.seed", 1, "the first seed of TestWebModel")
	modelSeeds = flag.Uint64("model.seeds", 1, "how many seeds TestWebModel runs")
	modelSteps = flag.Int("model.steps", 2000, "how many steps TestWebModel takes for each seed")

	onRelease = flag.String("release", "", "run TestWebModel, TestSlowClients or TestNDNtsApplications on this commit or tag instead of today's code")
)

const (
	modelClients = 16
	// Steps are at least stepInterval apart on average, so that lifetimes of a second run out.
	stepInterval = 4 * time.Millisecond
	crashEvery   = 600

	// A node that is silent for silenceLimit is not waited for, and hears of an unsafe request later.
	silenceLimit = time.Second
)

// TestWebModel sends random requests, changes of the site, purges and crashes through four nodes in two
// partitions, and then checks each answer against the replies that the web server gave. The seed fixes the
// site and the steps. How the steps overlap is up to the machine.
//
//	go test ./e2e -run 'WebModel$' -v -model.seeds 20 -model.steps 5000
//	go test ./e2e -run 'WebModel$' -release 0308cb9
func TestWebModel(t *testing.T) {
	t.Parallel()
	for seed := *modelSeed; seed < *modelSeed+*modelSeeds; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			m := startModel(newLab(t), seed)
			m.takeSteps(*modelSteps)
			m.judge()
		})
	}
}

// model is one run of TestWebModel.
type model struct {
	*cdn
	seed   uint64
	site   *modelSite
	server *httptest.Server
	// down is the node that is being restarted, or nil.
	down atomic.Pointer[daemon]

	mu     sync.Mutex
	visits []*modelVisit
	purges []removal
	// lapses are the periods in which some node was down or slow.
	lapses []period
}

type period struct{ from, to time.Time }

func startModel(l *lab, seed uint64) *model {
	m := &model{seed: seed, site: newModelSite(rand.New(rand.NewPCG(seed, 0)))}
	m.server = httptest.NewServer(m.site)
	l.Cleanup(m.stopWebServer)
	m.cdn = l.planCDN(4, fmt.Sprintf(`epoch: 2s
origins:
  - {prefix: /web/shop, host: %s, http: %q}
  - {prefix: /web/pinned, host: %s, http: %[2]q, egress: [n0]}`, shopHost, m.server.URL, pinnedHost))

	program, streams := l.programUnderTest()
	scheme := []string{"udp", streams}[seed%2]
	for i, d := range m.nodes {
		address := fmt.Sprintf("address=%s://127.0.0.1:%d", scheme, d.port)
		l.run("", program, "directory", "add-node", "network.yaml", d.name, address, "partitions="+[]string{"west", "east"}[i/2])
	}
	for _, d := range m.nodes {
		// The largest page does not fit in this cache, so bodies are lost and have to be fetched again.
		d.configure("directory: network.yaml\ncache: {size: 16MiB}").bootProgram(program)
	}
	m.awaitAgreement()
	return m
}

// programUnderTest returns the program that -release chooses, and the scheme of its links over TCP.
func (l *lab) programUnderTest() (program, scheme string) {
	if *onRelease == "" {
		return "icdnd", "tls"
	}
	return l.programOf(release(*onRelease)), "tcp" // The first release has no TLS links.
}

func (m *model) stopWebServer() {
	m.server.CloseClientConnections()
	m.server.Close()
}

// takeSteps has several clients take the steps in turn. It restarts nodes itself, since only the test's own
// goroutine may end the test.
func (m *model) takeSteps(count int) {
	watching, stopWatching := context.WithCancel(m.Context())
	var watchers sync.WaitGroup
	for _, d := range m.nodes {
		watchers.Go(func() { m.watch(watching, d) })
	}
	defer watchers.Wait()
	defer stopWatching()

	began := time.Now()
	crashes := make(chan *daemon, count/crashEvery+1)
	var taken atomic.Int64
	var clients sync.WaitGroup
	for range modelClients {
		clients.Go(func() {
			for step := int(taken.Add(1)); step <= count && m.Context().Err() == nil; step = int(taken.Add(1)) {
				time.Sleep(time.Until(began.Add(time.Duration(step) * stepInterval)))
				m.takeStep(step, crashes)
			}
		})
	}
	go func() {
		clients.Wait()
		close(crashes)
	}()
	for d := range crashes {
		m.restart(d)
	}
}

func (m *model) restart(d *daemon) {
	m.down.Store(d)
	began := time.Now()
	d.stop(syscall.SIGKILL)
	d.bootProgram(d.program)
	m.noteLapse(began)
	m.down.Store(nil)
}

// watch notes each time that a node is slow to tell its status.
func (m *model) watch(ctx context.Context, d *daemon) {
	for last := time.Now(); ctx.Err() == nil; {
		time.Sleep(silenceLimit / 10)
		d.get("/api/status")
		now := time.Now()
		if now.Sub(last) > silenceLimit/2 {
			m.noteLapse(last)
		}
		last = now
	}
}

func (m *model) noteLapse(from time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.lapses = append(m.lapses, period{from, time.Now()})
}

func (m *model) takeStep(step int, crashes chan<- *daemon) {
	random := rand.New(rand.NewPCG(m.seed, uint64(step)))
	at := random.IntN(len(m.nodes))
	if step%crashEvery == 0 {
		crashes <- m.nodes[at]
		return
	}
	if m.nodes[at] == m.down.Load() {
		at = (at + 1) % len(m.nodes)
	}
	page := random.IntN(len(m.site.pages))
	if random.IntN(3) == 0 {
		// For a while one page draws a crowd, so that its requests and changes meet.
		page = step / 50 % len(m.site.pages)
	}
	kind := random.IntN(100)
	switch {
	case kind < 1:
		m.purge(random, m.nodes[at], page)
	case kind < 3:
		m.visit(m.nodes[at], &modelVisit{number: step, page: page, method: pick(random, "POST", "PUT", "DELETE"), header: http.Header{}})
	case kind < 13:
		m.site.edit(page, func(p *modelPage) { changePage(random, p) })
	default:
		// Large pages cost the most time, so fewer requests go to them.
		for m.site.page(page).size > mib && random.IntN(4) > 0 {
			page = random.IntN(len(m.site.pages))
		}
		m.visit(m.nodes[at], newModelVisit(random, step, page, m.site.page(page)))
	}
}

func changePage(random *rand.Rand, p *modelPage) {
	switch random.IntN(12) {
	case 0, 1, 2:
		p.publishVersion()
	case 3, 4:
		p.version++ // The ETag and the length stay.
	case 5, 6, 7:
		p.sharing = pick(random, publicSharings...)
	case 8:
		p.sharing = pick(random, privateSharings...)
	case 9:
		p.vary = pick(random, "", "Accept-Language", "Accept-Language", "Cookie")
		p.publishVersion()
	case 10:
		p.refusals = 1 + random.IntN(3)
	case 11:
		p.cuts = 1 + random.IntN(2)
	}
}

func (m *model) visit(d *daemon, v *modelVisit) {
	v.send(m.Context(), m.site, d)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.visits = append(m.visits, v)
}

// purge removes a page by its URL or by its folder. It counts only if every node confirms it, since a node
// that has not can hand its copy to the others.
func (m *model) purge(random *rand.Rand, d *daemon, page int) {
	p := m.site.page(page)
	target := "http://" + p.host + pick(random, p.target(), fmt.Sprintf("/%d/", page))
	began := time.Now()
	response, err := http.Post("http://"+d.admin+"/api/purge?name="+url.QueryEscape(target), "", nil)
	if err != nil {
		return
	}
	defer response.Body.Close()
	var report purge.Report
	err = json.NewDecoder(response.Body).Decode(&report)
	if err != nil || len(report.Confirmed) < len(m.nodes) {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.purges = append(m.purges, removal{page: page, since: began, done: time.Now(), purge: true})
}

// reachedEveryNode reports whether an unsafe request has to have been heard everywhere when it is answered.
// Its client is not told, so this is known only if no node can have seemed silent.
func (m *model) reachedEveryNode(v *modelVisit) bool {
	lapsed := slices.ContainsFunc(m.lapses, func(p period) bool {
		return p.from.Before(v.answered) && p.to.After(v.began.Add(-silenceLimit))
	})
	return !lapsed && v.answered.Sub(v.began) < silenceLimit
}

// history stops the nodes and the web server, and returns what has happened.
func (m *model) history() *modelHistory {
	for _, d := range m.nodes {
		d.stop(syscall.SIGKILL)
	}
	m.stopWebServer()
	h := &modelHistory{site: m.site, visits: map[int][]*modelVisit{}, removals: slices.Clone(m.purges)}
	for _, v := range m.visits {
		h.visits[v.page] = append(h.visits[v.page], v)
		writes := m.site.writes[v.number]
		if len(writes) > 0 && v.succeeded() && m.reachedEveryNode(v) {
			h.removals = append(h.removals, removal{page: v.page, since: writes[0], done: v.answered})
		}
	}
	return h
}

var digits = regexp.MustCompile(`\d{4,}`)

func (m *model) judge() {
	h := m.history()
	faults := map[string][]*modelVisit{}
	failures := map[string]int{}
	for _, v := range m.visits {
		if fault := h.faultOf(v); fault != "" {
			faults[fault] = append(faults[fault], v)
		}
		if !v.succeeded() {
			failures[digits.ReplaceAllString(v.err.Error(), "N")]++
		}
	}
	for _, fault := range slices.Sorted(maps.Keys(faults)) {
		m.Errorf("seed %d: %d times %s. The first:\n  %s", m.seed, len(faults[fault]), fault, h.explain(faults[fault][0]))
	}

	successes := only(m.visits, (*modelVisit).succeeded)
	hits := only(successes, func(v *modelVisit) bool { return strings.Contains(v.cacheStatus(), "icdn-"+v.node+"; hit") })
	m.Logf("seed %d: %d of %d requests succeeded, with %d hits; %d purges and %d unsafe requests were checked",
		m.seed, len(successes), len(m.visits), len(hits), len(m.purges), len(h.removals)-len(m.purges))
	for _, failure := range slices.Sorted(maps.Keys(failures)) {
		m.Logf("%4d failed with: %s", failures[failure], failure)
	}
	if len(successes) < len(m.visits)*2/3 {
		m.Errorf("seed %d: only %d of %d requests succeeded", m.seed, len(successes), len(m.visits))
	}
	if len(hits) == 0 {
		m.Errorf("seed %d: nothing was a cache hit", m.seed)
	}
}
