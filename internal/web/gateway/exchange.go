package gateway

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/icdn-go/icdn/internal/web/httpcache"
)

// An ingress sends the client's request to /web on the egress, with these headers added. The egress
// answers with the web server's reply as it is, with a manifest, or with an error.
const (
	exchangePath   = "/web"
	invalidatePath = "/web/invalidate"

	headerPrefix = "Icdn-"
	siteHeader   = "Icdn-Site"   // the origin's prefix
	targetHeader = "Icdn-Target" // the path and query
	passHeader   = "Icdn-Pass"   // the reply is not to be stored
	kindHeader   = "Icdn-Kind"   // on the answer: "manifest" or "error"
	heldHeader   = "Icdn-Held"   // the ingress takes a chunk with the manifest, unless it is of this version
	inlineHeader = "Icdn-Inline" // on the answer: the manifest's length, since the first chunk follows it

	maxManifestBytes = 1 << 20
)

func dropOwnHeaders(header http.Header) {
	for name := range header {
		if strings.HasPrefix(name, headerPrefix) {
			delete(header, name)
		}
	}
}

// fields is a header in JSON. The values are bytes, since they need not be UTF-8.
type fields map[string][][]byte

func fieldsOf(header http.Header) fields {
	f := fields{}
	for name, values := range header {
		for _, value := range values {
			f[name] = append(f[name], []byte(value))
		}
	}
	return f
}

func (f fields) header() http.Header {
	header := http.Header{}
	for name, values := range f {
		for _, value := range values {
			header[name] = append(header[name], string(value))
		}
		header[name] = slices.Clip(header[name])
	}
	return header
}

type manifestMessage struct {
	httpcache.Manifest
	Headers     fields `json:"headers"`
	Cookies     fields `json:"cookies,omitempty"`
	CacheStatus string `json:"cache_status,omitempty"`
}

func encodeManifest(m *httpcache.Manifest, cookies http.Header, cacheStatus string) []byte {
	message := manifestMessage{*m, fieldsOf(m.Header), fieldsOf(cookies), cacheStatus}
	message.Age = m.AgeNow()
	encoded, _ := json.Marshal(message) // every field can be encoded
	return encoded
}

func decodeManifest(source io.Reader) (httpcache.Result, error) {
	var message manifestMessage
	if err := json.NewDecoder(io.LimitReader(source, maxManifestBytes)).Decode(&message); err != nil {
		return httpcache.Result{}, fmt.Errorf("the egress's manifest: %w", err)
	}
	m := &message.Manifest
	if m.Status < 200 || m.Status > 999 || m.Length < -1 || len(m.Name) == 0 || m.Age < 0 {
		return httpcache.Result{}, errors.New("the egress's manifest is malformed")
	}
	m.Header, m.Received = message.Headers.header(), time.Now()
	return httpcache.Result{Manifest: m, Cookies: message.Cookies.header(), Upstream: message.CacheStatus}, nil
}

// decodeAnswer turns an egress's answer into a result.
func (g *Gateway) decodeAnswer(egress string, answer *http.Response) (httpcache.Result, error) {
	kind := answer.Header.Get(kindHeader)
	if kind == "" {
		return httpcache.Result{Response: answer}, nil
	}
	if length, err := strconv.Atoi(answer.Header.Get(inlineHeader)); err == nil {
		return g.decodeInlineAnswer(egress, answer.Body, length)
	}
	defer func() { _ = answer.Body.Close() }()
	if kind == "manifest" {
		return decodeManifest(answer.Body)
	}
	text, _ := io.ReadAll(io.LimitReader(answer.Body, 1024))
	return httpcache.Result{}, &failure{answer.StatusCode, strings.TrimSpace(string(text))}
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// relay copies a response to the one client that it is for, as it comes. ReverseProxy does the
// work: hop-by-hop headers, trailers, upgrades, and breaking the connection if the body is cut short.
func (g *Gateway) relay(w http.ResponseWriter, r *http.Request, response *http.Response) {
	if response.Header["Content-Type"] == nil {
		w.Header()["Content-Type"] = nil // or the server would guess one
	}
	bodiless := r.WithContext(r.Context())
	bodiless.Body, bodiless.ContentLength = nil, 0
	(&httputil.ReverseProxy{
		Rewrite: func(*httputil.ProxyRequest) {}, FlushInterval: -1, ErrorLog: g.debugLog,
		Transport: roundTripFunc(func(*http.Request) (*http.Response, error) { return response, nil }),
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			http.Error(w, err.Error(), http.StatusBadGateway)
		},
	}).ServeHTTP(w, bodiless)
}

// onward returns a request's headers for the next hop.
func onward(header http.Header) http.Header {
	next, upgrade := header.Clone(), header["Upgrade"]
	httpcache.DropHopByHop(next)
	dropOwnHeaders(next)
	if upgrade != nil {
		next["Connection"], next["Upgrade"] = []string{"Upgrade"}, upgrade
	}
	if next["User-Agent"] == nil {
		next["User-Agent"] = []string{""} // or the client would add its own
	}
	return next
}

func isSafe(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == http.MethodTrace
}
