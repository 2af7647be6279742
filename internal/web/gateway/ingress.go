package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/icdn-go/icdn/internal/web/httpcache"
)

// maxReplies is how many replies are tried for one request, if their bodies turn out to be gone.
const maxReplies = 3

// call is a client's request for a site.
type call struct {
	*Gateway
	*http.Request
	resource
}

// ServeHTTP serves the hosts in the directory and nothing else.
func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c := call{Gateway: g, Request: r}
	site := g.node.Site(r.Context(), hostOf(r.Host))
	var err error
	switch {
	case r.Method == http.MethodConnect:
		err = &failure{http.StatusMethodNotAllowed, "this is not an open proxy"}
	case site == nil:
		err = &failure{http.StatusMisdirectedRequest, fmt.Sprintf("no origin in the directory has the host %q", hostOf(r.Host))}
	case site.HTTP == "":
		err = c.serveNDN(w, site)
	default:
		c.resource = resourceAt(site, g.schemeOf(r), resolveDots(targetOfURL(r.RequestURI)))
		err = c.serveSite(w)
	}
	if err != nil {
		g.Failures.Add(1)
		writeError(w, err, "iCDN: ", http.Header{"Via": g.via, "Cache-Status": {g.label + "; fwd=miss"}, "Cache-Control": {"no-store"}})
	}
}

func (c call) serveSite(w http.ResponseWriter) error {
	declineOwnUpgrades(c.Header)
	cacheable := httpcache.Cacheable(c.Request) && !c.rule.Bypasses()
	if cacheable {
		c.resource = c.shortened()
		if c.serveFresh(w) {
			c.Hits.Add(1)
			return nil
		}
	}
	if err := checkTarget(c.target); err != nil {
		return &failure{http.StatusBadRequest, err.Error()}
	}
	if slices.Contains(httpcache.List(c.Header["Via"]), c.via[0]) {
		return &failure{http.StatusLoopDetected, "the request has come back to this node; the origin's `http` points at the CDN"}
	}
	c.Misses.Add(1)
	if !cacheable || c.Method == http.MethodHead {
		return c.pass(w)
	}
	return c.serveMiss(w)
}

// serveFresh reports whether it has answered from this node's own table.
func (c call) serveFresh(w http.ResponseWriter) bool {
	m := c.manifests.Fresh(c.key(c.keySeed), c.Header, c.forwarded)
	return m != nil && c.serveStored(w, httpcache.Result{Manifest: m, Status: "hit"}) == nil
}

func (c call) serveMiss(w http.ResponseWriter) error {
	for attempt := 1; ; attempt++ {
		ctx, stopHints := relayHints(c.Context(), w, c.Request)
		result, err := c.resolve(ctx, c.forwarded())
		stopHints()
		if err != nil {
			return err
		}
		if result.Response != nil {
			c.relayMarked(w, result.Response, result.Status)
			return nil
		}
		if result.FromStore && !result.Manifest.Shared {
			return c.pass(w) // An egress of the first release has stored what this node takes for private.
		}
		err = c.serveStored(w, result)
		if err == nil || attempt == maxReplies || c.Context().Err() != nil || !isFromStore(result) && !mayBeHadAnew(err) {
			return err
		}
	}
}

func isFromStore(result httpcache.Result) bool {
	return result.FromStore || strings.HasPrefix(result.Status, "hit")
}

// mayBeHadAnew reports whether another reply could mend a failure to get a body. It cannot if the web
// server was at fault.
func mayBeHadAnew(err error) bool {
	_, atWebServer := errors.AsType[*failure](err)
	return !atWebServer
}

// resolve gets the reply to a cacheable request from this node's table or from the egress.
func (c call) resolve(ctx context.Context, header http.Header) (httpcache.Result, error) {
	g, r := c.Gateway, c.resource
	r.target = strings.Clone(r.target) // The table is not to keep the whole request line.
	fetch := func(ctx context.Context, attempt httpcache.Attempt) (httpcache.Result, error) {
		asking := header.Clone()
		asking.Set(purposeHeader, forClient)
		if attempt.Background {
			asking.Set(purposeHeader, forRefresh)
		}
		offerToTakeBody(asking, attempt.Stale)
		var egress string
		asked := time.Now()
		answer, err := g.outlast(ctx, func(ctx context.Context) (answer *http.Response, err error) {
			answer, egress, err = g.askEgress(ctx, question{resource: r, method: http.MethodGet, path: exchangePath, header: asking})
			return answer, err
		})
		if err != nil {
			return httpcache.Result{}, err
		}
		result, err := g.decodeAnswer(egress, answer, r, header)
		if result.Manifest != nil {
			addTravelTime(result, asked)
		}
		return result, err
	}
	return g.manifests.Resolve(ctx, httpcache.Request{Key: r.key(g.keySeed), Header: header, Fetch: fetch})
}

// addTravelTime ages a manifest by the most that it can have spent on its way. If this very request fetched the
// reply, its age has part of that time already.
func addTravelTime(result httpcache.Result, asked time.Time) {
	m := result.Manifest
	travel := m.Received.Sub(asked)
	if strings.HasSuffix(result.Upstream, "; stored") && m.Age < travel {
		m.Age = travel
	} else {
		m.Age += travel
	}
}
