package gateway

// The egress turns one client's request into one that all can use: without the client's conditions, and
// without its range unless that is far into the body. If the reply turns out not to be shared, fit.go makes it
// an answer to what the client did ask.

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/web/chunks"
	"github.com/icdn-go/icdn/internal/web/httpcache"
)

const (
	// farOffset is where a range has to start to be asked of the web server. Nearer ones are read up to.
	farOffset = 16 << 20
	// While the store has no room for chunksPerFill more chunks, a large reply is relayed and not stored.
	chunksPerFill = 3
)

// fetch asks the web server for a cacheable request.
func (e *egress) fetch(ctx context.Context, v visit, attempt httpcache.Attempt) (httpcache.Result, error) {
	stale := attempt.Stale
	wishes := httpcache.ParseRange(v.header.Get("Range"))
	severalWithFar := len(wishes) > 1 && slices.ContainsFunc(wishes, isFar)
	expectsPrivate := attempt.Pass || stale != nil && !stale.MayValidateFor(v.header)
	if severalWithFar || expectsPrivate {
		return e.fetchWith(ctx, v, v.header, nil)
	}
	sent := withoutConditions(v.header)
	if len(wishes) == 1 && isFar(wishes[0]) {
		sent.Set("Range", fromChunkBoundary(wishes[0]))
	}
	if stale == nil || stale.Length > chunkSize && e.body(stale.Name) == nil {
		return e.fetchWith(ctx, v, sent, nil)
	}
	conditional := sent.Clone()
	for condition, validator := range map[string]string{"If-None-Match": "Etag", "If-Modified-Since": "Last-Modified"} {
		if value := stale.Header.Get(validator); value != "" {
			conditional.Set(condition, value)
		}
	}
	return e.fetchWith(ctx, v, conditional, stale)
}

// isFar is true of a suffix too, since the body's length is unknown.
func isFar(wish httpcache.Wish) bool { return wish.First < 0 || wish.First >= farOffset }

// fromChunkBoundary returns a Range header that covers a wish, the start of its first chunk, and all after it.
func fromChunkBoundary(wish httpcache.Wish) string {
	if wish.First < 0 {
		return fmt.Sprint("bytes=-", chunkSize-wish.First)
	}
	return fmt.Sprintf("bytes=%d-", wish.First/chunkSize*chunkSize)
}

func withoutConditions(header http.Header) http.Header {
	plain := header.Clone()
	for _, name := range httpcache.ClientConditions {
		delete(plain, name)
	}
	return plain
}

// fetchWith sends a header for a visit. Validated is the stored reply whose validators are in it, or nil.
func (e *egress) fetchWith(ctx context.Context, v visit, sent http.Header, validated *httpcache.Manifest) (httpcache.Result, error) {
	asked := time.Now()
	response, err := e.get(ctx, v, sent) //nolint:bodyclose // Each way on takes charge of it.
	if err != nil {
		return httpcache.Result{}, err
	}
	if response.StatusCode == http.StatusNotModified && validated != nil {
		_ = response.Body.Close()
		return e.refresh(ctx, v, sent, validated, response.Header, asked)
	}
	m, part := describe(v.resource, sent, response, asked)
	if e.canPublish(v, sent, m, part) {
		return e.publishOrRelay(ctx, v, m, part, response.Body)
	}
	result := httpcache.Result{Response: response, Whole: v.decideOnWhole(sent, response)}
	if fitToClient(response, m, part, v.header, sent) {
		return result, nil
	}
	_ = response.Body.Close()
	result.Response, err = e.get(ctx, v, v.header) //nolint:bodyclose // It is the caller's.
	return result, err
}

// publishOrRelay falls back on the client's own request if the body is lost before its first chunk is whole,
// through no failure of the web server.
func (e *egress) publishOrRelay(ctx context.Context, v visit, m *httpcache.Manifest, part httpcache.Span, reply io.ReadCloser) (httpcache.Result, error) {
	err := e.publish(ctx, v, m, part, reply)
	switch {
	case err == nil:
		return httpcache.Result{Manifest: m}, nil
	case !mayBeHadAnew(err) || errors.Is(err, errBroken):
		return httpcache.Result{}, err
	}
	response, err := e.get(ctx, v, v.header) //nolint:bodyclose // It is the caller's.
	if err != nil {
		return httpcache.Result{}, err
	}
	return httpcache.Result{Response: response, Whole: v.decideOnWhole(v.header, response)}, nil
}

// refresh applies a 304 to a stored reply.
func (e *egress) refresh(ctx context.Context, v visit, sent http.Header, stale *httpcache.Manifest, update http.Header, asked time.Time) (httpcache.Result, error) {
	if !stale.ConfirmedBy(update) {
		return e.fetch(ctx, v, httpcache.Attempt{})
	}
	header := stale.UpdatedHeader(update)
	m := httpcache.NewManifest(v.exchange(sent, stale.Status, header), asked, time.Now())
	m.Body = stale.Body
	if !m.Shared && v.purpose == "" {
		// An ingress of the first release would store any manifest.
		return e.fetch(ctx, v, httpcache.Attempt{Pass: true})
	}
	return httpcache.Result{Manifest: m, Cookies: httpcache.TakeCookies(header)}, nil
}

// describe returns the manifest of the whole reply, and the part of its body that a response has. The part ends
// at -1 if the length is unknown. A 206 that is not one readable range keeps its status, and so is not shared.
func describe(r resource, sent http.Header, response *http.Response, asked time.Time) (*httpcache.Manifest, httpcache.Span) {
	status, header := response.StatusCode, response.Header
	part, length := httpcache.Span{End: response.ContentLength}, response.ContentLength
	stated, total, readable := httpcache.ParseContentRange(header.Get("Content-Range"))
	if status == http.StatusPartialContent && readable && (length < 0 || length == stated.Size()) {
		status = http.StatusOK
		part = stated
		length = total
		header = header.Clone()
		delete(header, "Content-Range")
		header.Set("Accept-Ranges", "bytes")
	}
	m := httpcache.NewManifest(r.exchange(sent, status, header), asked, time.Now())
	m.Length = length
	return m, part
}

// mayHaveRanges reports whether it is worth asking for parts of a reply's body, which could be proved to belong to it.
func mayHaveRanges(m *httpcache.Manifest) bool {
	return m.Status == http.StatusOK && m.Length >= 0 && m.StrongValidator() != "" && m.Header.Get("Accept-Ranges") != "none"
}

// offersRanges is mayHaveRanges for a web server that has said so.
func offersRanges(m *httpcache.Manifest) bool {
	return mayHaveRanges(m) && m.Header.Get("Accept-Ranges") == "bytes"
}

func (e *egress) canPublish(v visit, sent http.Header, m *httpcache.Manifest, part httpcache.Span) bool {
	isSmall := m.Length >= 0 && m.Length <= chunks.Small
	switch {
	case !m.Shared || !m.Worthwhile() && v.purpose != forNDN:
		return false
	case sent["If-Range"] != nil:
		return false // A 206 may then leave out headers that the one client has already.
	case !isSmall && e.fills.Load() >= max(e.chunks.Capacity()/chunksPerFill, 1):
		return false
	case part.Start == 0 && part.End == m.Length:
		return offersRanges(m) || m.Length <= max(e.options.Spool, chunkSize)
	}
	forAll := sent.Get("Range") != v.header.Get("Range") || part.End == m.Length && part.Start%chunkSize == 0
	return forAll && offersRanges(m) && int64(firstWholeChunk(part))*chunkSize < m.Length
}

func firstWholeChunk(part httpcache.Span) int { return int((part.Start + chunkSize - 1) / chunkSize) }
