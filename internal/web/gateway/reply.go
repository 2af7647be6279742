package gateway

// This file answers a client from a manifest.

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/partition"
)

var acceptRanges = []string{"bytes"}

// layout is the status and the body of one client's reply.
type layout struct {
	status int
	// parts are the spans of the stored body. The whole ends at -1 if its length is unknown.
	parts []httpcache.Span
	// boundary is set if there are several parts.
	boundary string
}

func layoutOf(m *httpcache.Manifest, request http.Header, whole []httpcache.Span) layout {
	if m.NotModified(request) {
		return layout{status: http.StatusNotModified}
	}
	parts, partial := m.Ranges(request)
	switch {
	case !partial && m.Length == 0:
		return layout{status: m.Status}
	case !partial:
		return layout{status: m.Status, parts: append(whole, httpcache.Span{End: m.Length})}
	case len(parts) == 0:
		return layout{status: http.StatusRequestedRangeNotSatisfiable}
	case len(parts) == 1:
		return layout{status: http.StatusPartialContent, parts: parts}
	}
	return layout{status: http.StatusPartialContent, parts: parts, boundary: rand.Text()}
}

// before returns what precedes a part of a multipart reply, and after what follows the last.
func (l layout) before(m *httpcache.Manifest, part httpcache.Span) string {
	if l.boundary == "" {
		return ""
	}
	text := "\r\n--" + l.boundary + "\r\n"
	if kind := m.Header.Get("Content-Type"); kind != "" {
		text += "Content-Type: " + kind + "\r\n"
	}
	return text + "Content-Range: " + part.ContentRange(m.Length) + "\r\n\r\n"
}

func (l layout) after() string {
	if l.boundary == "" {
		return ""
	}
	return "\r\n--" + l.boundary + "--\r\n"
}

// length is -1 if it is unknown.
func (l layout) length(m *httpcache.Manifest) int64 {
	length := int64(len(l.after()))
	for _, part := range l.parts {
		length += int64(len(l.before(m, part))) + part.Size()
	}
	return length
}

// serveStored returns an error only if nothing has been sent. A later failure breaks the connection, so that
// the client cannot take the part for the whole.
func (c call) serveStored(w http.ResponseWriter, result httpcache.Result) error {
	if result.Manifest.Length < 0 && (c.Header["Range"] != nil || c.Method == http.MethodHead) {
		result.Manifest = c.withLength(result.Manifest)
	}
	m := result.Manifest
	var whole [1]httpcache.Span
	l := layoutOf(m, c.Header, whole[:0])
	if c.Method == http.MethodHead || len(l.parts) == 0 {
		c.writeHeader(w, result, l)
		return nil
	}
	if bytes := c.tinyBody(m); bytes != nil && len(l.parts) == 1 {
		c.count(result, l, true)
		c.writeHeader(w, result, l)
		_, _ = w.Write(bytes[l.parts[0].Start:l.parts[0].End]) // Nothing is left to do for a client that has gone.
		return nil
	}
	return c.download(w, result, l)
}

func (c call) tinyBody(m *httpcache.Manifest) []byte {
	bytes := c.chunks.Tiny(chunkID(m.Name, 0))
	if int64(len(bytes)) != m.Length {
		return nil
	}
	return bytes
}

// withLength returns a manifest with its body's length, if the egress knows that by now.
func (c call) withLength(m *httpcache.Manifest) *httpcache.Manifest {
	if !m.Arriving {
		return m
	}
	l := c.newLoader(m.Body)
	_ = l.announce(c.Context(), httpcache.Span{}) // Without the length, the client gets the whole.
	current := *m
	current.Body = l.body()
	return &current
}

func (c call) download(w http.ResponseWriter, result httpcache.Result, l layout) error {
	m := result.Manifest
	atHand := c.chunks.Has(chunkID(m.Name, 0))
	c.downloads.Add(1)
	defer c.downloads.Add(-1)
	d := c.newDownload(m)
	defer d.close()
	var err error
	if isFromStore(result) {
		err = d.confirm(l.parts[0])
	}
	if err == nil {
		err = d.awaitStart(l.parts[0])
	}
	if err != nil {
		d.forgetUnlessLeft()
		return err
	}
	c.count(result, l, atHand)
	c.writeHeader(w, result, l)
	if err := d.sendParts(&clientWriter{ResponseWriter: w}, m, l); err != nil {
		c.node.Log.Debug("a reply was cut short", "name", m.Name, "cause", err)
		panic(http.ErrAbortHandler)
	}
	return nil
}

func (d *download) sendParts(w *clientWriter, m *httpcache.Manifest, l layout) error {
	for _, part := range l.parts {
		if _, err := io.WriteString(w, l.before(m, part)); err != nil {
			return err
		}
		if err := d.send(w, part); err != nil {
			if w.err == nil {
				d.forgetUnlessLeft()
			}
			return err
		}
	}
	_, err := io.WriteString(w, l.after())
	return err
}

// forgetUnlessLeft keeps the next client from a body that has failed this one.
func (d *download) forgetUnlessLeft() {
	if d.Context().Err() == nil {
		d.manifests.ForgetBody(d.manifest.Name)
	}
}

// count tells the node of a whole body that was at hand, since no Interests will.
func (c call) count(result httpcache.Result, l layout, atHand bool) {
	m := result.Manifest
	if !atHand || result.Inline || l.status == http.StatusPartialContent || m.Length <= 0 {
		return
	}
	if m.Egress == c.node.Name && result.Upstream != "" && !result.FromStore {
		c.countServed(m.Name, 0, int(min(m.Length, chunkSize)), partition.FromOrigin)
		return
	}
	packets := int((m.Length + segmentSize - 1) / segmentSize)
	c.node.Do(func() { c.node.View.ServedWhole(m.Name, packets, int(m.Length)/packets) })
}

func (c call) writeHeader(w http.ResponseWriter, result httpcache.Result, l layout) {
	m, header := result.Manifest, w.Header()
	header["Content-Type"] = nil // Otherwise the server would guess one.
	if l.status != http.StatusRequestedRangeNotSatisfiable {
		m.Header.CopyTo(header)
	}
	for name, values := range result.Cookies {
		header[name] = values
	}
	c.addCacheHeaders(header, result)
	if m.Status == http.StatusOK && m.Length >= 0 {
		header["Accept-Ranges"] = acceptRanges
	}
	switch {
	case l.status == http.StatusNotModified:
		delete(header, "Content-Type")
		delete(header, "Content-Encoding")
		delete(header, "Content-Language")
	case l.status == http.StatusRequestedRangeNotSatisfiable:
		header.Set("Content-Range", fmt.Sprint("bytes */", m.Length))
	case l.boundary != "":
		header.Set("Content-Type", "multipart/byteranges; boundary="+l.boundary)
	case l.status == http.StatusPartialContent:
		header.Set("Content-Range", l.parts[0].ContentRange(m.Length))
	}
	if length := l.length(m); length >= 0 && l.status != http.StatusNotModified && l.status != http.StatusNoContent {
		header["Content-Length"] = []string{strconv.FormatInt(length, 10)}
	}
	w.WriteHeader(l.status)
}

func (c call) addCacheHeaders(header http.Header, result httpcache.Result) {
	own := c.hitStatus
	if result.Upstream != "" {
		own = []string{result.Upstream + ", " + c.label + "; " + result.Status}
	} else if result.Status != "hit" {
		own = []string{c.label + "; " + result.Status}
	}
	header["Via"] = appendShared(header["Via"], c.via)
	header["Cache-Status"] = appendShared(header["Cache-Status"], own)
	// A reply that has just come from the web server keeps the Age that it came with.
	m := result.Manifest
	age := m.AgeNow()
	justCame := result.Upstream != "" && !result.FromStore && age-m.Age < time.Second
	if header["Age"] == nil || !justCame {
		header["Age"] = []string{strconv.FormatInt(int64(age/time.Second), 10)}
	}
}

// appendShared joins two header values without writing to either.
func appendShared(first, second []string) []string {
	if len(first) == 0 {
		return second
	}
	return slices.Concat(first, second)
}
