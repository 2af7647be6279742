package gateway

// An egress sends a body's first chunk right behind its manifest if the body is small, or has only just
// come from the web server and so is in no cache. A cold small object then takes one round trip, and a
// large one keeps the link busy while the ingress asks for its other chunks.

import (
	"bytes"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/icdn-go/icdn/internal/web/chunks"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/partition"
)

// maxLargeInline bounds the chunks that are being sent this way and are not small. More would only hold up
// small replies, on links that are busy anyway.
const maxLargeInline = 2

// offerToTakeBody tells the egress that the ingress wants the body's start, unless it is the stale one's.
// A request with conditions or a range may well not need it.
func offerToTakeBody(header http.Header, stale *httpcache.Manifest) {
	for _, name := range []string{"Range", "If-None-Match", "If-Modified-Since"} {
		if header[name] != nil {
			return
		}
	}
	held := "none"
	if stale != nil {
		held = stale.Name.String()
	}
	header[heldHeader] = []string{held}
}

// writeManifest answers an ingress. It ignores failures, which the ingress sees by itself.
func (e *egress) writeManifest(w http.ResponseWriter, r *http.Request, result httpcache.Result) {
	encoded := encodeManifest(result.Manifest, result.Cookies, e.label+"-egress; "+result.Status)
	w.Header().Set(kindHeader, manifestKind)
	first, done := e.chunkToInline(r.Header, result)
	defer done()
	if first != nil {
		w.Header().Set(inlineHeader, strconv.Itoa(len(encoded)))
	}
	_, _ = w.Write(encoded)
	if first != nil && streamChunk(r.Context(), w, first) != nil {
		panic(http.ErrAbortHandler)
	}
}

// chunkToInline returns the chunk that may go with a manifest, or nil. Done must be called in either case.
func (e *egress) chunkToInline(request http.Header, result httpcache.Result) (first *chunks.Chunk, done func()) {
	m, held := result.Manifest, request.Get(heldHeader)
	_, sealed := m.Digest(0)
	wanted := held != "" && held != m.Name.String() && m.Length > 0 && sealed
	fetchedNow := strings.HasSuffix(result.Status, "; stored")
	large := m.Length > chunks.Small
	if !wanted || large && (!fetchedNow || e.largeInline.Load() >= maxLargeInline) {
		return nil, func() {}
	}
	first = e.findFinished(chunkID(m.Name, 0))
	switch {
	case first == nil:
		return nil, func() {}
	case !large:
		return first, first.Release
	}
	e.largeInline.Add(1)
	return first, func() {
		e.largeInline.Add(-1)
		first.Release()
	}
}

// decodeInlineAnswer reads a manifest of a given length, and takes charge of the chunk behind it.
func (g *Gateway) decodeInlineAnswer(answer io.ReadCloser, length int, r resource, sent http.Header) (httpcache.Result, error) {
	encoded, err := io.ReadAll(io.LimitReader(answer, int64(min(length, maxManifestBytes))))
	var result httpcache.Result
	if err == nil {
		result, err = decodeManifest(bytes.NewReader(encoded), r, sent)
	}
	if err != nil {
		_ = answer.Close()
		return result, err
	}
	result.Inline = true
	g.takeInlineChunk(result, answer)
	return result, nil
}

// takeInlineChunk makes the rest of an answer the load of the body's first chunk, and takes charge of it.
func (g *Gateway) takeInlineChunk(result httpcache.Result, rest io.ReadCloser) {
	b, from := result.Manifest.Body, partition.FromRP
	if strings.HasSuffix(result.Upstream, "; stored") {
		from = partition.FromOrigin
	}
	c, missing := g.chunks.FindOrLoad(chunkID(b.Name, 0), nil)
	c.Release()
	if !missing {
		_ = rest.Close()
		return
	}
	g.inlineLoads.Add(1)
	go func() {
		defer c.Release()
		defer g.inlineLoads.Add(-1)
		if err := g.receive(c, b, 0, rest, from); err != nil {
			c.Fail(err)
		}
	}()
}
