package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/support/sizedlru"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/internal/web/webserver"
	"github.com/icdn-go/icdn/ndn"
)

// egress fetches from web servers, only ever at the base URLs that the directory gives.
type egress struct {
	*Gateway
	servers   *webserver.Client
	manifests *httpcache.Table
	face      *fw.Face
	// largeInline counts the large chunks that are being sent with their manifests.
	largeInline atomic.Int32
	// fills counts the replies that are being read into chunks.
	fills atomic.Int64
	// bodyBytes is the size of bodies, for reading without the lock.
	bodyBytes atomic.Int64

	mu sync.Mutex
	// bodies has those that were not received whole at once, by name.
	bodies *sizedlru.Map[string, *body]

	// askersMu is taken under the node's lock. It is apart from mu, which a purge holds while it looks at every body.
	askersMu sync.Mutex
	// askers has the Interests that wait, by what they wait for, and waiting counts them.
	askers  map[string][][]byte
	waiting int
}

func newEgress(g *Gateway) *egress {
	e := &egress{
		Gateway: g, servers: webserver.NewClient(g.options.OriginTimeout, g.node.Log),
		manifests: httpcache.NewTable(g.options.Memory / 2), askers: map[string][][]byte{},
		bodies: sizedlru.New[string](g.options.Memory/4, (*body).close),
	}
	e.face = g.node.Engine.AddFace(publisher{e}, true)
	g.node.View.SetEgress(e.face)
	g.mesh.Routes.HandleFunc(exchangePath, e.serveIngress)
	g.mesh.Routes.HandleFunc("GET "+chunkPath, e.serveChunk)
	g.mesh.Routes.HandleFunc("GET "+explainPath, e.serveExplanation)
	g.mesh.Routes.HandleFunc("POST "+invalidatePath, func(_ http.ResponseWriter, r *http.Request) {
		if v, err := e.visitOf(r); err == nil {
			e.options.Invalidate(r.Context(), v.scope(), "")
		}
	})
	return e
}

// visit is a request to a site.
type visit struct {
	resource
	header http.Header
	// purpose is the ingress's purposeHeader, or forNDN.
	purpose string
}

// forNDN marks an NDN client's request, whose reply has to be published even if it is of no further use.
const forNDN = "ndn"

func (e *egress) siteOf(ctx context.Context, name ndn.Name) (*directory.Origin, error) {
	site := e.node.Origin(ctx, name)
	if site == nil || site.HTTP == "" || len(site.Egress) > 0 && !slices.Contains(site.Egress, e.node.Name) {
		return nil, fmt.Errorf("node %s is not an egress for %s", e.node.Name, name)
	}
	return site, nil
}

func (e *egress) visitOf(r *http.Request) (visit, error) {
	target := r.Header.Get(targetHeader)
	prefix, err := ndn.ParseName(r.Header.Get(siteHeader))
	if err := errors.Join(err, checkTarget(target)); err != nil {
		return visit{}, err
	}
	site, err := e.siteOf(r.Context(), prefix)
	if err != nil {
		return visit{}, err
	}
	v := visit{resourceAt(site, r.Header.Get("X-Forwarded-Proto"), target), onward(r.Header), r.Header.Get(purposeHeader)}
	if v.rule.DropCookies {
		delete(v.header, "Cookie")
	}
	return v, nil
}

func (e *egress) serveIngress(w http.ResponseWriter, r *http.Request) {
	v, err := e.visitOf(r)
	if err != nil {
		answerWithError(w, err)
		return
	}
	var result httpcache.Result
	ctx, stopHints := relayHints(r.Context(), w, r)
	if r.Method == http.MethodGet && r.Header[passHeader] == nil && httpcache.Cacheable(r) && !v.rule.Bypasses() {
		result, err = e.resolve(ctx, v)
	} else {
		_ = http.NewResponseController(w).EnableFullDuplex() // HTTP/2 always is.
		result.Response, err = e.pass(ctx, r, v)             //nolint:bodyclose // Relay closes it.
	}
	stopHints()
	switch {
	case err != nil:
		answerWithError(w, err)
	case result.Manifest != nil:
		e.writeManifest(w, r, result)
	default:
		e.relay(w, r, result.Response)
	}
}

// pass sends a request to the web server as it is. After an unsafe one it has the other nodes drop what has changed.
func (e *egress) pass(ctx context.Context, r *http.Request, v visit) (*http.Response, error) {
	if r.Header[expectHeader] != nil {
		v.header.Set("Expect", "100-continue")
	}
	response, err := e.ask(ctx, v, r.Method, r.Body, r.ContentLength)
	if isSafe(r.Method) {
		return response, err
	}
	if err != nil {
		if ctx.Err() != nil && !v.rule.Bypasses() {
			// The client has left, and the web server may carry the request out all the same.
			e.options.Invalidate(e.ctx, v.scope(), "")
		}
		return nil, err
	}
	// An ingress sees the reply and acts by itself. One of the first release minds only the request's scheme.
	ingress := ""
	if v.purpose != "" {
		ingress = e.mesh.Caller(r)
		response.Header.Set(invalidatedHeader, "1")
	}
	var told sync.WaitGroup
	for _, scope := range v.changedBy(response) {
		told.Go(func() { e.options.Invalidate(e.ctx, scope, ingress) })
	}
	told.Wait()
	return response, nil
}

// ask sends one request to the web server.
func (e *egress) ask(ctx context.Context, v visit, method string, body io.Reader, length int64) (*http.Response, error) {
	request := webserver.Request{Site: v.site, Method: method, Target: v.target, Header: v.header, Body: body, Length: length}
	response, err := e.servers.Do(ctx, request)
	if err != nil {
		return nil, &failure{statusFor(err), err.Error()}
	}
	dropOwnHeaders(response.Header)
	if v.rule.DropCookies {
		httpcache.TakeCookies(response.Header)
	}
	return response, nil
}

// get asks with other headers than the visit's own, for a reply whose body may outlast ctx.
func (e *egress) get(ctx context.Context, v visit, header http.Header) (*http.Response, error) {
	v.header = header
	return e.outlast(ctx, func(ctx context.Context) (*http.Response, error) { return e.ask(ctx, v, http.MethodGet, nil, 0) })
}

// blame turns an error into a failure of the site's web server.
func (r resource) blame(err error) error {
	return &failure{statusFor(err), fmt.Sprintf("the origin of %s: %v", r.site.Host, err)}
}

func (e *egress) resolve(ctx context.Context, v visit) (httpcache.Result, error) {
	v.resource = v.shortened()
	result, err := e.manifests.Resolve(ctx, httpcache.Request{
		Key: v.key(e.keySeed), Header: v.header, Refresh: v.purpose == forRefresh,
		Fetch:     func(ctx context.Context, a httpcache.Attempt) (httpcache.Result, error) { return e.fetch(ctx, v, a) },
		Withdrawn: func() { e.options.Invalidate(e.ctx, v.scope(), "") },
	})
	if result.Manifest != nil && result.Manifest.Arriving {
		result.Manifest = e.withProgress(result.Manifest)
	}
	return result, err
}

// withProgress returns a manifest with what has become known of its body since it was stored.
func (e *egress) withProgress(m *httpcache.Manifest) *httpcache.Manifest {
	b := e.body(m.Name)
	if b == nil {
		return m
	}
	current := *m
	current.Body = b.progress()
	if !current.Arriving {
		e.manifests.UpdateBody(current.Body)
	}
	return &current
}
