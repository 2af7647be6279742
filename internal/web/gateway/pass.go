package gateway

import (
	"context"
	"io"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/http/httputil"
	"net/textproto"
	"net/url"
	"slices"
	"strings"
	"sync"
)

func isSafe(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == http.MethodTrace
}

// pass sends a request to the web server and its reply back, past every cache.
func (c call) pass(w http.ResponseWriter) error {
	q := question{resource: c.resource, method: c.Method, path: exchangePath, header: c.forwarded()}
	q.header.Set(passHeader, "1")
	q.header.Set(purposeHeader, forClient)
	if c.ContentLength != 0 {
		_ = http.NewResponseController(w).EnableFullDuplex() // HTTP/2 always is.
		q.body = io.NopCloser(c.Body)                        // A failed dial is not to close it.
		q.length = c.ContentLength
		if strings.EqualFold(c.Header.Get("Expect"), "100-continue") {
			q.header.Set("Expect", "100-continue")
			q.header.Set(expectHeader, "1")
		}
	}
	ctx, stopHints := relayHints(c.Context(), w, c.Request)
	answer, _, err := c.askEgress(ctx, q)
	stopHints()
	if err == nil && answer.Header[kindHeader] != nil {
		err = decodeError(answer)
	}
	if isSafe(c.Method) {
		if err == nil {
			c.relayMarked(w, answer, "fwd=bypass")
		}
		return err
	}
	if err != nil {
		// The request may have been carried out, and the egress counts on this node to see that.
		c.manifests.Forget(c.scope().Prefix)
		return err
	}
	c.invalidateAfter(answer)
	c.relayMarked(w, answer, "fwd=method")
	return nil
}

// invalidateAfter drops here what an unsafe request has changed. The egress has told the other nodes, unless it
// is of the first release. They are told again if they may have got the old reply from this node meanwhile.
func (c call) invalidateAfter(answer *http.Response) {
	othersKnow := answer.Header[invalidatedHeader] != nil
	delete(answer.Header, invalidatedHeader)
	for _, scope := range c.changedBy(answer) {
		servedOthers := c.egress.manifests.Forget(scope.Prefix) > 0
		c.manifests.Forget(scope.Prefix)
		if servedOthers || !othersKnow {
			c.options.Invalidate(c.Context(), scope, "")
		}
	}
}

// changedBy returns what the reply to an unsafe request makes invalid: the target, and the site's URLs that it names.
func (r resource) changedBy(reply *http.Response) (scopes []Scope) {
	if reply.StatusCode >= http.StatusBadRequest {
		return nil
	}
	changed := []resource{r}
	base, err := url.ParseRequestURI(r.target)
	for _, name := range []string{"Location", "Content-Location"} {
		reference, referenceErr := url.Parse(reply.Header.Get(name))
		if err == nil && referenceErr == nil && reply.Header[name] != nil && r.isOwnHost(reference.Host) {
			changed = append(changed, resourceAt(r.site, r.scheme, base.ResolveReference(reference).RequestURI()))
		}
	}
	for _, other := range changed {
		scope := other.scope()
		repeated := slices.ContainsFunc(scopes, func(s Scope) bool { return s.Prefix.Equal(scope.Prefix) })
		if !repeated && !other.rule.Bypasses() {
			scopes = append(scopes, scope)
		}
	}
	return scopes
}

func (r resource) isOwnHost(host string) bool {
	return host == "" || r.site.HasHost(hostOf(host))
}

// relayHints returns a context whose requests have their 1xx replies written to a client, until stop is called.
// 100 Continue is left to the server, which sends it when the body is first read.
func relayHints(ctx context.Context, w http.ResponseWriter, r *http.Request) (_ context.Context, stop func()) {
	var mu sync.Mutex
	// The server does not guard its 100 Continue against another 1xx that is written at the same time.
	open := r.ProtoAtLeast(1, 1) && r.Header["Expect"] == nil && r.Header[expectHeader] == nil
	relay := func(status int, header textproto.MIMEHeader) error {
		mu.Lock()
		defer mu.Unlock()
		if open && status > http.StatusSwitchingProtocols {
			maps.Copy(w.Header(), http.Header(header))
			dropOwnHeaders(w.Header())
			w.WriteHeader(status)
			clear(w.Header())
		}
		return nil
	}
	stop = func() {
		mu.Lock()
		defer mu.Unlock()
		open = false
	}
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{Got1xxResponse: relay}), stop
}

func (c call) relayMarked(w http.ResponseWriter, response *http.Response, status string) {
	response.Header.Add("Via", c.via[0])
	response.Header.Add("Cache-Status", c.label+"; "+status)
	c.relay(w, c.Request, response)
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// relay copies a response to the one client that it is for, as it comes. ReverseProxy does the
// work: hop-by-hop headers, trailers, upgrades, and breaking the connection if the body is cut short.
func (g *Gateway) relay(w http.ResponseWriter, r *http.Request, response *http.Response) {
	body := response.Body
	defer context.AfterFunc(r.Context(), func() { _ = body.Close() })()
	if response.StatusCode == http.StatusNoContent || response.StatusCode == http.StatusNotModified {
		// Go's HTTP/2 client would take a length here for a body that is missing.
		delete(response.Header, "Content-Length")
		response.Body = bodyWithEnd{http.NoBody, func() { _ = body.Close() }}
	}
	if response.Header["Content-Type"] == nil {
		w.Header()["Content-Type"] = nil // Otherwise the server would guess one.
	}
	bodiless := r.WithContext(r.Context())
	bodiless.Body = nil
	bodiless.ContentLength = 0
	proxy := &httputil.ReverseProxy{
		Rewrite: func(*httputil.ProxyRequest) {}, FlushInterval: -1, ErrorLog: g.debugLog,
		Transport: roundTripFunc(func(*http.Request) (*http.Response, error) { return response, nil }),
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			_ = body.Close()
			http.Error(w, err.Error(), http.StatusBadGateway)
		},
	}
	proxy.ServeHTTP(w, bodiless)
}
