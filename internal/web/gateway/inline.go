package gateway

// An egress sends a body's first chunk right behind its manifest if the body is small, or has only just
// come from the web server and so is in no cache. A cold small object then takes one round trip, and a
// large one keeps the link busy while the ingress asks for its other chunks.

import (
	"bytes"
	"crypto/sha256"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

const (
	// maxSmallBody is the largest body that goes with its manifest although a nearer cache may have it.
	maxSmallBody = 256 << 10
	// maxLargeInline bounds the larger chunks that are being sent this way. More would only hold up
	// small replies, on links that are busy anyway.
	maxLargeInline = 2
)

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
	first := e.chunkToInline(r.Header, result)
	if first != nil && len(first.bytes) > maxSmallBody {
		sending := e.largeInline.Add(1)
		if sending > maxLargeInline {
			first = nil
		}
		defer e.largeInline.Add(-1)
	}
	w.Header().Set(kindHeader, "manifest")
	if first == nil {
		_, _ = w.Write(encoded)
		return
	}
	w.Header().Set(inlineHeader, strconv.Itoa(len(encoded)))
	_, _ = w.Write(encoded)
	_, _ = w.Write(first.bytes)
}

// chunkToInline returns the chunk that may go with a manifest, or nil.
func (e *egress) chunkToInline(request http.Header, result httpcache.Result) *chunk {
	m, held := result.Manifest, request.Get(heldHeader)
	wanted := held != "" && held != m.Name.String() && m.Length > 0 && m.Digests[0] != nil
	fetchedNow := strings.HasSuffix(result.Status, "; stored")
	if !wanted || m.Length > maxSmallBody && !fetchedNow {
		return nil
	}
	return e.chunks.peek(chunkID{string(m.Name), 0})
}

// decodeInlineAnswer reads a manifest of a given length, and takes charge of the chunk behind it.
func (g *Gateway) decodeInlineAnswer(egress string, body io.ReadCloser, length int) (httpcache.Result, error) {
	// Unlike a relayed reply, this one can be had elsewhere, so it does not wait for a silent egress.
	answer := watchedBody{body, g.mesh.Watch(egress, func() { _ = body.Close() })}
	encoded, err := io.ReadAll(io.LimitReader(answer, int64(min(length, maxManifestBytes))))
	var result httpcache.Result
	if err == nil {
		result, err = decodeManifest(bytes.NewReader(encoded))
	}
	if err != nil {
		_ = answer.Close()
		return result, err
	}
	result.Inline = true
	g.takeInlineChunk(result, answer)
	return result, nil
}

type watchedBody struct {
	io.ReadCloser
	stopWatching func()
}

func (b watchedBody) Close() error {
	b.stopWatching()
	return b.ReadCloser.Close()
}

// takeInlineChunk makes the rest of an answer the load of the body's first chunk, and takes charge of it.
func (g *Gateway) takeInlineChunk(result httpcache.Result, rest io.ReadCloser) {
	m, source := result.Manifest, partition.FromRP
	if strings.HasSuffix(result.Upstream, "; stored") {
		source = partition.FromOrigin
	}
	_, started := g.chunks.start(loadID{chunkID: chunkID{string(m.Name), 0}}, func() (*chunk, error) {
		g.inlineLoads.Add(1)
		defer g.inlineLoads.Add(-1)
		c := &chunk{bytes: make([]byte, min(max(m.Length, 0), chunkSize)), last: m.Length <= chunkSize}
		_, err := io.ReadFull(rest, c.bytes)
		_ = rest.Close()
		c.digest = sha256.Sum256(c.bytes)
		if err != nil || !bytes.Equal(c.digest[:], m.Digests[0]) {
			return g.fetchChunk(m, 0) // The egress may have gone, or the client that asked.
		}
		c.arrived = time.Now()
		c.ahead = chunksToFill(0, int(g.inlineLoads.Load()))
		g.countServed(m.Name, len(c.bytes), source)
		return c, nil
	})
	if !started {
		_ = rest.Close()
	}
}

// countServed counts a body's first bytes as the strategy would have counted their segments.
func (g *Gateway) countServed(body ndn.Name, size int, source partition.Source) {
	key := dht.KeyOf(segmentName(body, 0))
	g.node.Do(func() {
		for ; size > 0; size -= segmentSize {
			g.node.View.Served(&key, min(size, segmentSize), source)
			key.Segment++
		}
	})
}
