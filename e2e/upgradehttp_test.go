package e2e

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"
	"time"
)

// This file has the checks of a fleet that web clients make.

// objectSizes gives the size of the objects in each folder of a webOrigin. A large one has two chunks.
var objectSizes = map[string]int{"/small": 20_000, "/large": 2*mib + 100_000, "/private": 100_000}

// webOrigin serves an object at every path in the folders of objectSizes, and answers a POST with its body.
type webOrigin struct {
	mu       sync.Mutex
	edits    map[string]int
	requests map[string]int
}

func newWebOrigin() *webOrigin {
	return &webOrigin{edits: map[string]int{}, requests: map[string]int{}}
}

// object returns the present body at a path, and its validator.
func (o *webOrigin) object(target string) (body, etag string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	etag = fmt.Sprintf(`"%s.%d"`, target, o.edits[target])
	return textOf(etag, objectSizes[path.Dir(target)]), etag
}

func (o *webOrigin) edit(target string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.edits[target]++
}

func (o *webOrigin) requestsFor(target string) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.requests[target]
}

func (o *webOrigin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.mu.Lock()
	o.requests[r.URL.Path]++
	o.mu.Unlock()
	if r.Method == http.MethodPost {
		posted, _ := io.ReadAll(r.Body) // The client notices a short reply.
		o.edit(r.URL.Path)
		_, _ = w.Write(posted)
		return
	}
	body, etag := o.object(r.URL.Path)
	w.Header().Set("Etag", etag)
	w.Header().Set("Cache-Control", "max-age=3600")
	if path.Dir(r.URL.Path) == "/private" {
		w.Header().Set("Cache-Control", "private")
	}
	http.ServeContent(w, r, "", time.Time{}, strings.NewReader(body))
}

// forEachSite calls visit with the host of each strategy's site behind each egress.
func (f *fleet) forEachSite(visit func(host string)) {
	for strategy := range cdnStrategies {
		for _, egress := range f.nodes {
			visit(siteHost(strategy, egress.name))
		}
	}
}

// request returns the body of a reply, which must be a whole one with status 200.
func (f *fleet) request(ingress *daemon, host, line string, body io.Reader) string {
	f.Helper()
	response := ingress.open(line, body, "Host: "+host)
	defer response.Body.Close()
	got, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		f.Fatalf("%s for %s at %s: got %d and %.200q, %v", line, host, ingress.label(), response.StatusCode, got, err)
	}
	return string(got)
}

// isCurrent reports whether an ingress serves what the web server now has.
func (f *fleet) isCurrent(ingress *daemon, host, target string) bool {
	f.Helper()
	want, _ := f.web.object(target)
	return f.request(ingress, host, "GET "+target, nil) == want
}

// expectCurrent reads an object at the given node, and then at the others.
func (f *fleet) expectCurrent(first *daemon, host, target string) {
	f.Helper()
	for _, ingress := range append([]*daemon{first}, f.others(first)...) {
		if !f.isCurrent(ingress, host, target) {
			f.Fatalf("%s%s at %s is not what the web server has", host, target, ingress.label())
		}
	}
}

// checkSmallObjects tries each node as RP with each as egress, and reads the object at each as ingress.
// The ingress that comes first, and so finds every cache empty, moves on from site to site.
func (f *fleet) checkSmallObjects() {
	sites := 0
	f.forEachSite(func(host string) {
		sites++
		for i, rp := range f.nodes {
			target := "/small/" + f.newNameAt(rp, "http://"+host+"/small/")
			f.expectCurrent(f.nodes[(sites+i)%len(f.nodes)], host, target)
			if count := f.web.requestsFor(target); count != 1 {
				f.Fatalf("%s%s, with %s as RP, cost the web server %d requests", host, target, rp.label(), count)
			}
		}
	})
}

// checkLargeObjects reads one object for each strategy, with the nodes taking turns as egress. It needs no
// choice of RP, since such an object is spread over several.
func (f *fleet) checkLargeObjects() {
	for i, strategy := range slices.Sorted(maps.Keys(cdnStrategies)) {
		egress := f.nodes[i%len(f.nodes)]
		f.expectCurrent(f.others(egress)[0], siteHost(strategy, egress.name), "/large/"+f.newName())
	}
}

// checkRelayedRequests sends what no cache may answer. Each must reach the web server exactly once.
func (f *fleet) checkRelayedRequests() {
	f.forEachSite(func(host string) {
		target := "/private/" + f.newName()
		for _, ingress := range f.nodes {
			if !f.isCurrent(ingress, host, target) {
				f.Fatalf("%s%s at %s is not what the web server has", host, target, ingress.label())
			}
			form := textOf(ingress.name, 50_000)
			if f.request(ingress, host, "POST "+target, strings.NewReader(form)) != form {
				f.Fatalf("a POST to %s at %s was changed on the way", host, ingress.label())
			}
		}
		if count := f.web.requestsFor(target); count != 2*len(f.nodes) {
			f.Fatalf("%s%s reached the web server %d times, not once for each request", host, target, count)
		}
	})
}

// checkPurges has each node remove an object from all caches, first by a purge and then by a POST.
func (f *fleet) checkPurges() {
	for strategy := range cdnStrategies {
		for _, issuer := range f.nodes {
			host := siteHost(strategy, f.others(issuer)[0].name)
			target := "/small/" + f.newName()
			f.expectCurrent(issuer, host, target)

			f.web.edit(target)
			if f.isCurrent(issuer, host, target) {
				f.Fatalf("%s%s was not cached, so a purge would prove nothing", host, target)
			}
			f.purge(issuer, "http://"+host+target)
			f.expectCurrent(issuer, host, target)

			f.request(issuer, host, "POST "+target, nil)
			for _, d := range f.nodes {
				what := fmt.Sprintf("%s to drop what a POST at %s changed", d.label(), issuer.label())
				f.eventually(what, func() bool { return f.isCurrent(d, host, target) })
			}
		}
	}
}
