package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/internal/web/mesh"
)

// egressAttempts is how often a request that can be repeated is tried, for an egress that has gone.
const egressAttempts = 5

// call is a client's request for a site.
type call struct {
	*Gateway
	*http.Request
	site           *directory.Origin
	scheme, target string
}

// ServeHTTP serves the hosts in the directory and nothing else.
func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c := call{g, r, g.node.Site(r.Context(), hostOf(r.Host)), "http", r.URL.RequestURI()}
	if r.TLS != nil {
		c.scheme = "https"
	}
	var err error
	switch {
	case r.Method == http.MethodConnect:
		err = &failure{http.StatusMethodNotAllowed, "this is not an open proxy"}
	case c.site == nil:
		err = &failure{http.StatusMisdirectedRequest, fmt.Sprintf("no origin in the directory has the host %q", hostOf(r.Host))}
	case c.site.HTTP == "":
		err = c.serveNDN(w)
	default:
		err = c.serveSite(w)
	}
	if err != nil {
		g.Failures.Add(1)
		clear(w.Header())
		w.Header()["Via"], w.Header()["Cache-Status"], w.Header()["Cache-Control"] = g.via, []string{g.label + "; fwd=miss"}, []string{"no-store"}
		http.Error(w, "iCDN: "+err.Error(), statusFor(err))
	}
}

func (c call) key() string { return cacheKey(c.site, c.scheme, c.target) }

func (c call) serveSite(w http.ResponseWriter) error {
	cacheable := httpcache.Cacheable(c.Request)
	if m := c.manifests.Fresh(c.key(), c.Header); m != nil && cacheable && c.serveStored(w, httpcache.Result{Manifest: m, Status: "hit"}) == nil {
		c.Hits.Add(1)
		return nil
	}
	if err := checkTarget(c.target); err != nil {
		return &failure{http.StatusBadRequest, err.Error()}
	} else if slices.Contains(strings.Split(strings.Join(c.Header["Via"], ", "), ", "), c.via[0]) {
		return &failure{http.StatusLoopDetected, "the request has come back to this node; the origin's `http` points at the CDN"}
	}
	c.Misses.Add(1)
	if !cacheable || c.Method == http.MethodHead {
		return c.pass(w)
	}
	var err error
	// The body of a stored reply may be gone from every cache and changed at the origin. Then ask afresh.
	for attempt := range 2 {
		var result httpcache.Result
		if result, err = c.resolve(attempt > 0); err != nil {
			return err
		} else if result.Response != nil {
			c.relayMarked(w, result.Response, result.Status)
			return nil
		} else if err = c.serveStored(w, result); err == nil {
			break
		}
	}
	return err
}

func (c call) resolve(afresh bool) (httpcache.Result, error) {
	header := c.forwarded()
	if afresh {
		c.manifests.Forget(c.key())
		header.Set("Cache-Control", "no-cache")
	}
	return c.manifests.Resolve(c.Context(), httpcache.Request{Key: c.key(), Header: header,
		Fetch: func(ctx context.Context, stale *httpcache.Manifest, _ bool) (httpcache.Result, error) {
			asking := header.Clone()
			if !afresh {
				offerToTakeBody(asking, stale)
			}
			return c.askEgress(ctx, http.MethodGet, exchangePath, c.target, asking, nil)
		},
	})
}

// forwarded returns the headers for the origin. What a client claims about the host is dropped, since it
// is no part of the cache's key and could poison it.
func (c call) forwarded() http.Header {
	header := onward(c.Header)
	delete(header, "Forwarded")
	delete(header, "Expect")
	address, _, _ := net.SplitHostPort(c.RemoteAddr)
	header.Set("X-Forwarded-For", strings.Join(append(header["X-Forwarded-For"], address), ", "))
	header["X-Forwarded-Host"], header["X-Forwarded-Proto"] = []string{c.site.Host}, []string{c.scheme}
	header.Add("Via", c.via[0])
	return header
}

func (c call) askEgress(ctx context.Context, method, path, target string, header http.Header, body io.Reader) (result httpcache.Result, err error) {
	var unreachable []string
	for range egressAttempts {
		name := c.chooseEgress(target, unreachable)
		if name == "" {
			return result, cmp.Or(err, errors.New("none of the origin's egresses is in the directory"))
		}
		request, requestErr := http.NewRequestWithContext(ctx, method, mesh.URL(name)+path, body)
		if requestErr != nil {
			return result, requestErr
		}
		request.Header = header.Clone()
		if body != nil {
			request.ContentLength = c.ContentLength
		}
		if name == c.node.Name {
			delete(request.Header, heldHeader) // Ingress and egress share their chunks.
		}
		request.Header[siteHeader], request.Header[targetHeader] = []string{c.site.Prefix.String()}, []string{target}
		var answer *http.Response
		if answer, err = c.mesh.RoundTrip(request); err == nil { //nolint:bodyclose // decodeAnswer or the caller closes it
			return c.decodeAnswer(name, answer)
		}
		_, unsent := errors.AsType[*mesh.DialError](err)
		err = fmt.Errorf("the egress %s: %w", name, err)
		if unsent || errors.Is(err, mesh.ErrSilent) {
			unreachable = append(unreachable, name)
		}
		if ctx.Err() != nil || !unsent && (body != nil || !isSafe(method)) {
			break
		}
	}
	return result, err
}

// chooseEgress returns the first egress that is not to be avoided, or "". Unless they are pinned, this
// node is the last resort.
func (c call) chooseEgress(target string, avoid []string) string {
	object, names := objectName(c.site, target), []string{}
	c.node.Do(func() {
		for _, node := range c.node.View.Egresses(c.site, object) {
			names = append(names, node.Name)
		}
	})
	if len(c.site.Egress) == 0 {
		names = append(names, c.node.Name)
	}
	return append(slices.DeleteFunc(names, func(name string) bool { return slices.Contains(avoid, name) }), "")[0]
}

// pass sends a request to the origin and its reply back, past every cache.
func (c call) pass(w http.ResponseWriter) error {
	header, status := c.forwarded(), "fwd=bypass"
	header.Set(passHeader, "1")
	var body io.Reader
	if c.ContentLength != 0 {
		_ = http.NewResponseController(w).EnableFullDuplex() // HTTP/2 always is
		body = io.NopCloser(c.Body)                          // so that a failed dial does not close it
	}
	result, err := c.askEgress(c.Context(), c.Method, exchangePath, c.target, header, body)
	if err != nil {
		return err
	} else if result.Response == nil {
		return errors.New("the egress stored a reply that it was to pass on")
	}
	if !isSafe(c.Method) {
		if status = "fwd=method"; result.Response.StatusCode < 400 {
			c.invalidate(result.Response.Header)
		}
	}
	c.relayMarked(w, result.Response, status)
	return nil
}

// invalidate drops the target of an unsafe request, as its egress has done, and the URLs of this site
// that the reply names.
func (c call) invalidate(reply http.Header) {
	c.manifests.Forget(c.key())
	for _, name := range []string{"Location", "Content-Location"} {
		reference, err := url.Parse(reply.Get(name))
		if err != nil || reply[name] == nil || reference.Host != "" && hostOf(reference.Host) != c.site.Host {
			continue
		}
		target := c.URL.ResolveReference(reference).RequestURI()
		c.manifests.Forget(cacheKey(c.site, c.scheme, target))
		ctx, cancel := context.WithTimeout(c.Context(), 3*time.Second)
		// The client's request has succeeded, whatever becomes of this one.
		if result, _ := c.askEgress(ctx, http.MethodPost, invalidatePath, target, http.Header{}, nil); result.Response != nil {
			_ = result.Response.Body.Close()
		}
		cancel()
	}
}

func (c call) relayMarked(w http.ResponseWriter, response *http.Response, status string) {
	response.Header.Add("Via", c.via[0])
	response.Header.Add("Cache-Status", c.label+"; "+status)
	c.relay(w, c.Request, response)
}
