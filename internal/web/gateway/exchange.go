package gateway

// This file has the messages between an ingress and an egress. Nodes of the first release ignore the headers and
// JSON fields that they do not know, and answer 404 to the routes.

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// exchangePath takes a client's request. The answer is the web server's reply, a manifest or an error.
	exchangePath = "/web"
	// invalidatePath takes a URL that an ingress of the first release has seen changed.
	invalidatePath = "/web/invalidate"
	chunkPath      = "/web/chunk"
	explainPath    = "/web/explain"

	headerPrefix = "Icdn-"

	// These headers are on a request.
	siteHeader    = "Icdn-Site"    // The origin's prefix.
	targetHeader  = "Icdn-Target"  // The path and query.
	passHeader    = "Icdn-Pass"    // The reply is not to be stored.
	heldHeader    = "Icdn-Held"    // The ingress takes a chunk with the manifest, unless it is of this version.
	expectHeader  = "Icdn-Expect"  // The client waits for 100 Continue.
	purposeHeader = "Icdn-Purpose" // It is forClient or forRefresh, and missing from the first release.
	forClient     = "client"
	forRefresh    = "refresh"

	// These headers are on an answer.
	kindHeader        = "Icdn-Kind"        // It is one of the kinds below, or missing from a relayed reply.
	inlineHeader      = "Icdn-Inline"      // The manifest's length, since the first chunk follows it.
	invalidatedHeader = "Icdn-Invalidated" // The egress has told the other nodes what the request changed.

	manifestKind = "manifest"
	errorKind    = "error"
	progressKind = "progress"
	bytesKind    = "bytes"
	goneKind     = "gone"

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

func (f fields) addTo(header http.Header) {
	for name, values := range f {
		for _, value := range values {
			header[name] = append(header[name], string(value))
		}
	}
}

type bodyMessage struct {
	Name     ndn.Name       `json:"name"`
	Length   int64          `json:"length"`
	Digests  map[int][]byte `json:"digests,omitempty"`
	Quick    bool           `json:"quick,omitempty"`
	Egress   string         `json:"egress,omitempty"`
	Arriving bool           `json:"arriving,omitempty"`
}

func bodyMessageOf(b httpcache.Body) bodyMessage {
	message := bodyMessage{Name: b.Name, Length: b.Length, Digests: map[int][]byte{}, Quick: b.Quick, Egress: b.Egress, Arriving: b.Arriving}
	for digest := range slices.Chunk(b.Digests, sha256.Size) {
		message.Digests[len(message.Digests)] = digest
	}
	return message
}

func (m bodyMessage) body() httpcache.Body {
	b := httpcache.Body{Name: m.Name, Length: m.Length, Quick: m.Quick, Egress: m.Egress, Arriving: m.Arriving}
	for index := 0; len(m.Digests[index]) == sha256.Size; index++ {
		b.Digests = append(b.Digests, m.Digests[index]...)
	}
	return b
}

type manifestMessage struct {
	Status int `json:"status"`
	bodyMessage
	// Lifetime and Age are in nanoseconds.
	Lifetime    time.Duration `json:"lifetime"`
	Age         time.Duration `json:"age"`
	Headers     fields        `json:"headers"`
	Cookies     fields        `json:"cookies,omitempty"`
	CacheStatus string        `json:"cache_status,omitempty"`
	Shared      bool          `json:"shared,omitempty"`
}

func encodeManifest(m *httpcache.Manifest, cookies http.Header, cacheStatus string) []byte {
	encoded, _ := json.Marshal(manifestMessage{ // Every field can be encoded.
		Status: m.Status, bodyMessage: bodyMessageOf(m.Body), Lifetime: m.Lifetime, Age: m.AgeNow(),
		Headers: fieldsOf(m.Header.Header()), Cookies: fieldsOf(cookies), CacheStatus: cacheStatus, Shared: m.Shared,
	})
	return encoded
}

// decodeManifest reads the answer to a request that was sent on with a header. The ingress decides for itself
// what it shares, since the egress may be older or have other rules for a moment.
func decodeManifest(source io.Reader, r resource, sent http.Header) (httpcache.Result, error) {
	var message manifestMessage
	if err := json.NewDecoder(io.LimitReader(source, maxManifestBytes)).Decode(&message); err != nil {
		return httpcache.Result{}, fmt.Errorf("the egress's manifest: %w", err)
	}
	if message.Status < 200 || message.Status > 999 || message.Length < -1 || len(message.Name) == 0 || message.Age < 0 {
		return httpcache.Result{}, errors.New("the egress's manifest is malformed")
	}
	if message.Shared && sent["Cookie"] != nil {
		// The reply may have been fetched for a request without a cookie.
		sent = sent.Clone()
		delete(sent, "Cookie")
	}
	reply := http.Header{}
	message.Headers.addTo(reply)
	message.Cookies.addTo(reply)
	now := time.Now()
	m := httpcache.NewManifest(r.exchange(sent, message.Status, reply), now, now)
	m.Body = message.body()
	m.Age = message.Age
	m.Lifetime = min(m.Lifetime, message.Lifetime)
	return httpcache.Result{
		Manifest: m, Cookies: httpcache.TakeCookies(reply), Upstream: message.CacheStatus,
		FromStore:     !strings.Contains(message.CacheStatus, "; fwd="),
		CoversFailure: strings.HasSuffix(message.CacheStatus, "stale-if-error"),
	}, nil
}

// decodeAnswer turns an egress's answer to a cacheable request into a result.
func (g *Gateway) decodeAnswer(egress string, answer *http.Response, r resource, sent http.Header) (httpcache.Result, error) {
	kind := answer.Header.Get(kindHeader)
	if kind == "" {
		return httpcache.Result{Response: answer, Whole: r.decideOnWhole(sent, answer)}, nil
	}
	if kind != manifestKind {
		return httpcache.Result{}, decodeError(answer)
	}
	// Unlike a relayed reply, this one can be had elsewhere, so it does not wait for a silent egress.
	rest := g.watch(egress, answer.Body)
	length, err := strconv.Atoi(answer.Header.Get(inlineHeader))
	if err != nil {
		defer rest.Close()
		return decodeManifest(rest, r, sent)
	}
	return g.decodeInlineAnswer(rest, length, r, sent)
}

// watch returns a body that is closed if its node falls silent.
func (g *Gateway) watch(node string, body io.ReadCloser) io.ReadCloser {
	return bodyWithEnd{body, g.mesh.Watch(node, func() { _ = body.Close() })}
}

func answerWithError(w http.ResponseWriter, err error) {
	writeError(w, err, "", http.Header{kindHeader: {errorKind}})
}

// decodeError closes the answer.
func decodeError(answer *http.Response) error {
	defer answer.Body.Close()
	if retryAfter := answer.Header.Get("Retry-After"); retryAfter != "" {
		return &httpcache.CrowdError{Status: answer.StatusCode, RetryAfter: retryAfter}
	}
	if answer.StatusCode < http.StatusBadRequest {
		return errors.New("the egress's answer is of the wrong kind")
	}
	text, _ := io.ReadAll(io.LimitReader(answer.Body, 1024))
	return &failure{answer.StatusCode, strings.TrimSpace(string(text))}
}
