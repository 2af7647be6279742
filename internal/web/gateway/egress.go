package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/support/sizedlru"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/ndn"
)

const maxHeaderBytes = 64 << 10

// egress fetches from web servers, only ever at the base URLs that the directory gives.
type egress struct {
	*Gateway
	origins   *http.Transport
	manifests *httpcache.Table
	face      *fw.Face
	// largeInline counts the large chunks that are being sent with their manifests.
	largeInline atomic.Int32

	mu      sync.Mutex
	objects *sizedlru.Map[string, *object]
	spooled int64
	askers  map[string][][]byte // Interests that wait, by what they wait for
	waiting int
}

func newEgress(g *Gateway) *egress {
	e := &egress{
		Gateway: g, manifests: httpcache.NewTable(g.Memory / 4), askers: map[string][][]byte{},
		origins: &http.Transport{
			DialContext: (&net.Dialer{Timeout: g.OriginTimeout}).DialContext, TLSHandshakeTimeout: g.OriginTimeout,
			ResponseHeaderTimeout: g.OriginTimeout, MaxResponseHeaderBytes: maxHeaderBytes,
			ForceAttemptHTTP2: true, DisableCompression: true, MaxIdleConns: 256, MaxIdleConnsPerHost: 64, IdleConnTimeout: 4 * time.Second,
		},
	}
	e.objects = sizedlru.New[string](g.Memory/4, e.releaseLocked)
	e.face = g.node.Engine.AddFace(publisher{e}, true)
	g.node.View.SetEgress(e.face)
	g.mesh.Routes.HandleFunc(exchangePath, e.serveIngress)
	g.mesh.Routes.HandleFunc("POST "+invalidatePath, func(_ http.ResponseWriter, r *http.Request) {
		if v, err := e.visitOf(r); err == nil {
			e.invalidate(r.Context(), v)
		}
	})
	return e
}

// visit is a request to a site.
type visit struct {
	site   *directory.Origin
	target string
	header http.Header
	// anonymous marks an NDN client's, whose reply has to be published even if nobody else can use it.
	anonymous bool
}

// key includes the client's scheme, which the web server is told and may answer by.
func (v visit) key() string { return cacheKey(v.site, v.header.Get("X-Forwarded-Proto"), v.target) }

func cacheKey(site *directory.Origin, scheme, target string) string {
	return scheme + " " + site.HTTP + " " + site.Host + target
}

func (e *egress) siteOf(ctx context.Context, name ndn.Name) (*directory.Origin, error) {
	site := e.node.Origin(ctx, name)
	if site == nil || site.HTTP == "" || len(site.Egress) > 0 && !slices.Contains(site.Egress, e.node.Name) {
		return nil, fmt.Errorf("node %s is not an egress for %s", e.node.Name, name)
	}
	return site, nil
}

func (e *egress) visitOf(r *http.Request) (v visit, err error) {
	prefix, err := ndn.ParseName(r.Header.Get(siteHeader))
	if err == nil {
		v.site, err = e.siteOf(r.Context(), prefix)
	}
	v.target, v.header = r.Header.Get(targetHeader), onward(r.Header)
	return v, errors.Join(err, checkTarget(v.target))
}

func (e *egress) serveIngress(w http.ResponseWriter, r *http.Request) {
	var result httpcache.Result
	v, err := e.visitOf(r)
	if err == nil && r.Method == http.MethodGet && r.Header[passHeader] == nil && httpcache.Cacheable(r) {
		result, err = e.resolve(r.Context(), v)
	} else if err == nil {
		_ = http.NewResponseController(w).EnableFullDuplex()                            // HTTP/2 always is
		result.Response, err = e.ask(r.Context(), r.Method, v, r.Body, r.ContentLength) //nolint:bodyclose // relay closes it
		if err == nil && !isSafe(r.Method) && result.Response.StatusCode < 400 {
			e.invalidate(r.Context(), v)
		}
	}
	switch {
	case err != nil:
		w.Header().Set(kindHeader, "error")
		http.Error(w, err.Error(), statusFor(err))
	case result.Manifest != nil:
		e.writeManifest(w, r, result)
	default:
		e.relay(w, r, result.Response)
	}
}

// invalidate drops a URL here and, if it was stored, on every node. Most targets of POST never are.
func (e *egress) invalidate(ctx context.Context, v visit) {
	plain, secure := e.manifests.Forget(cacheKey(v.site, "http", v.target)), e.manifests.Forget(cacheKey(v.site, "https", v.target))
	if plain || secure {
		e.Broadcast(ctx, Scope{Prefix: objectName(v.site, v.target), Exact: true})
	}
}

func (e *egress) resolve(ctx context.Context, v visit) (httpcache.Result, error) {
	return e.manifests.Resolve(ctx, httpcache.Request{Key: v.key(), Header: v.header,
		Fetch: func(ctx context.Context, stale *httpcache.Manifest, pass bool) (httpcache.Result, error) {
			// The reply's body may outlive the request that fetched it, since others use it too.
			detached, cancel := context.WithCancel(e.ctx)
			unlink := context.AfterFunc(ctx, cancel)
			result, err := e.fetch(detached, v, stale, pass)
			if result.Manifest != nil {
				unlink()
			}
			return result, err
		},
	})
}

// ask sends one request to the web server. It follows no redirect.
func (e *egress) ask(ctx context.Context, method string, v visit, body io.Reader, length int64) (*http.Response, error) {
	if length == 0 {
		body = nil
	}
	request, err := http.NewRequestWithContext(ctx, method, v.site.HTTP+v.target, body)
	if err != nil {
		return nil, err
	}
	request.Header, request.ContentLength = v.header, length
	response, err := e.origins.RoundTrip(request)
	if err != nil {
		return nil, fmt.Errorf("the origin of %s: %w", v.site.Host, err)
	}
	dropOwnHeaders(response.Header)
	if path, own := strings.CutPrefix(response.Header.Get("Location"), v.site.HTTP+"/"); own && !strings.HasPrefix(path, "/") {
		response.Header.Set("Location", "/"+path) // clients are not to be sent round the CDN
	}
	return response, nil
}

// fetch asks for a reply that all can use: without the client's conditions, and for a range only the
// chunk that it starts in.
func (e *egress) fetch(ctx context.Context, v visit, stale *httpcache.Manifest, pass bool) (result httpcache.Result, err error) {
	shared, widened := v, false
	if shared.header = v.header.Clone(); !pass || stale != nil {
		for _, name := range []string{"If-None-Match", "If-Modified-Since", "If-Range", "Range"} {
			delete(shared.header, name)
		}
		if first, _, ranged := httpcache.ParseRange(v.header.Get("Range")); ranged && first < 0 {
			shared.header["Range"], widened = []string{"bytes=0-0"}, true // to learn the length
		} else if ranged {
			shared.header["Range"], widened = []string{chunkRange(int(first / chunkSize))}, true
		}
	}
	if stale != nil && e.object(stale.Name) == nil {
		stale = nil
	}
	if stale != nil {
		for condition, validator := range map[string]string{"If-None-Match": "Etag", "If-Modified-Since": "Last-Modified"} {
			if stale.Header[validator] != nil {
				shared.header[condition] = stale.Header[validator]
			}
		}
	}
	asked := time.Now()
	response, err := e.ask(ctx, http.MethodGet, shared, nil, 0)
	if err != nil {
		return result, err
	}
	header := response.Header.Clone()
	httpcache.DropHopByHop(header)
	status := response.StatusCode
	validated, partial := status == http.StatusNotModified && stale != nil, status == http.StatusPartialContent && widened
	if validated {
		result.Manifest = stale.Refreshed(header, asked, time.Now())
	} else if partial {
		result.Manifest = httpcache.NewManifest(http.StatusOK, header, asked, time.Now())
	} else {
		result.Manifest = httpcache.NewManifest(status, header, asked, time.Now())
	}
	m := result.Manifest
	keep := httpcache.Storable(v.header, m.Status, m.Header) && (m.Worthwhile() || v.anonymous)
	if result.Cookies = httpcache.TakeCookies(m.Header); keep && !validated {
		keep, err = e.publish(v, m, response)
	} else if keep {
		err = response.Body.Close()
	}
	switch {
	case err != nil:
		return httpcache.Result{}, fmt.Errorf("the origin of %s: %w", v.site.Host, errors.Join(err, response.Body.Close()))
	case keep:
		return result, nil
	case validated || partial || widened && status == http.StatusRequestedRangeNotSatisfiable:
		// That answers our request, but not the client's.
		_ = response.Body.Close()
		response, err = e.ask(ctx, http.MethodGet, v, nil, 0) //nolint:bodyclose // it is the caller's
	}
	return httpcache.Result{Response: response}, err
}

func chunkRange(index int) string {
	return fmt.Sprintf("bytes=%d-%d", int64(index)*chunkSize, int64(index+1)*chunkSize-1)
}
