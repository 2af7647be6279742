package gateway

import (
	"fmt"
	"io"
	"net/http"
	"strconv"

	"github.com/icdn-go/icdn/internal/web/httpcache"
)

// fitToClient changes the response to what was sent into one to what the client asked, so that the web server need
// not be asked twice. The manifest and the part describe the response. It returns false if that cannot be done.
func fitToClient(response *http.Response, m *httpcache.Manifest, part httpcache.Span, asked, sent http.Header) bool {
	// A private page may have the same validators for everyone, so only its web server can say 304.
	if m.Shared && m.Status == http.StatusOK && m.NotModified(asked) && !sameValues(asked, sent, "If-None-Match", "If-Modified-Since") {
		replaceBody(response, http.StatusNotModified, 0, 0)
		delete(response.Header, "Content-Length")
		return true
	}
	if sameValues(asked, sent, "Range") {
		return true
	}
	isWhole := response.StatusCode != http.StatusPartialContent
	wanted, partial := m.Ranges(asked)
	if isWhole && !mayBeCut(m, wanted) {
		return true
	}
	if partial && len(wanted) == 0 {
		replaceBody(response, http.StatusRequestedRangeNotSatisfiable, 0, 0)
		response.Header.Set("Content-Range", fmt.Sprint("bytes */", m.Length))
		return true
	}
	if len(wanted) != 1 {
		return isWhole
	}
	// RFC 9110 lets a 206 have less than was asked for.
	given := httpcache.Span{Start: wanted[0].Start, End: min(wanted[0].End, part.End)}
	skipped := given.Start - part.Start
	if skipped < 0 || given.Size() <= 0 || skipped > farOffset {
		return isWhole
	}
	replaceBody(response, http.StatusPartialContent, skipped, given.Size())
	response.Header.Set("Content-Range", given.ContentRange(m.Length))
	return true
}

// mayBeCut is false for a reply that may be made anew each time, since a client would join parts of two.
func mayBeCut(m *httpcache.Manifest, wanted []httpcache.Span) bool {
	offer := m.Header.Get("Accept-Ranges")
	return offer == "bytes" || offer == "" && len(wanted) == 1 && wanted[0].Start == 0
}

func sameValues(a, b http.Header, names ...string) bool {
	for _, name := range names {
		if a.Get(name) != b.Get(name) {
			return false
		}
	}
	return true
}

// replaceBody gives a response another status and a part of its body.
func replaceBody(response *http.Response, status int, skip, size int64) {
	response.StatusCode = status
	response.ContentLength = size
	response.Header.Set("Content-Length", strconv.FormatInt(size, 10))
	delete(response.Header, "Content-Range")
	response.Body = &partReader{response.Body, skip, size}
}

// partReader skips some bytes and then gives exactly a number of them.
type partReader struct {
	io.ReadCloser
	skip, left int64
}

func (r *partReader) Read(into []byte) (int, error) {
	if r.left == 0 {
		return 0, io.EOF
	}
	skipped, err := io.CopyN(io.Discard, r.ReadCloser, r.skip)
	r.skip -= skipped
	n := 0
	if err == nil {
		n, err = r.ReadCloser.Read(into[:min(int64(len(into)), r.left)])
		r.left -= int64(n)
	}
	if err == io.EOF && r.left > 0 { //nolint:errorlint // A reader returns io.EOF itself.
		err = io.ErrUnexpectedEOF
	}
	return n, err
}
