package sitetest

import (
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

const (
	// farStart is beyond the 16 MiB up to which an egress reads a body from its start to reach a range.
	farStart = 17*mib + 1000
	longSize = 20 * mib
)

// eachCacheState runs a check against a file that the CDN has not seen, and against one that it has stored.
func eachCacheState(t *testing.T, body string, check func(*testing.T, *cdn)) {
	subtests(t, map[string]bool{"cold": false, "stored": true}, func(t *testing.T, stored bool) {
		c := start(t, file(body, fresh, firstTag, inMarch))
		if stored {
			c.get("/").want(body)
		}
		check(t, c)
		if stored {
			c.web.wantRequests(1)
		}
	})
}

func TestARangeGetsItsBytes(t *testing.T) {
	const size = 2*mib + 300*kib
	type span struct {
		header     string
		start, end int
	}
	eachCase(t, map[string]span{
		"the first byte":        {"bytes=0-0", 0, 1},
		"across two chunks":     {"bytes=2097000-2098000", 2097000, 2098001},
		"to the end":            {"bytes=2200000-", 2200000, size},
		"past the end":          {"bytes=2200000-99999999", 2200000, size},
		"a suffix":              {"bytes=-500", size - 500, size},
		"a suffix that is more": {"bytes=-99999999", 0, size},
	}, func(t *testing.T, s span) {
		film := noise(size, 1)
		eachCacheState(t, film, func(_ *testing.T, c *cdn) {
			c.get("/", "Range: "+s.header).wantPart(film, s.start, s.end)
			c.get("/").want(film)
		})
	})
}

func TestARangeBeyondTheEndIsRefusedToItsClientOnly(t *testing.T) {
	eachCase(t, map[string]int{"just beyond": 1000, "far beyond": farStart}, func(t *testing.T, first int) {
		body := noise(1000, 1)
		eachCacheState(t, body, func(_ *testing.T, c *cdn) {
			got := c.get("/", byteRange(first, first+10))
			got.wantStatus(http.StatusRequestedRangeNotSatisfiable)
			got.wantHeader("Content-Range", "bytes */1000")
			c.wantEverywhere("/", body)
		})
	})
}

func TestIfRangeDecidesBetweenThePartAndTheWhole(t *testing.T) {
	t.Parallel()
	body := noise(1000, 1)
	eachCacheState(t, body, func(_ *testing.T, c *cdn) {
		c.get("/", byteRange(10, 20), `If-Range: "0"`).want(body)
		c.get("/", byteRange(10, 20), `If-Range: W/"1"`).want(body)
		c.get("/", byteRange(10, 20), `If-Range: "1"`).wantPart(body, 10, 20)
	})
}

func TestSeveralRangesGetThoseRanges(t *testing.T) {
	const size = 2*mib + 300*kib
	type request struct {
		header string
		parts  [][2]int
	}
	eachCase(t, map[string]request{
		"in two chunks": {"bytes=0-99,2200000-2200099", [][2]int{{0, 100}, {2200000, 2200100}}},
		"with a suffix": {"bytes=10-19, 5000-5009, -20", [][2]int{{10, 20}, {5000, 5010}, {size - 20, size}}},
	}, func(t *testing.T, r request) {
		book := noise(size, 1)
		eachCacheState(t, book, func(t *testing.T, c *cdn) {
			got := c.get("/", "Range: "+r.header)
			got.wantStatus(http.StatusPartialContent)
			_, parameters, err := mime.ParseMediaType(got.header.Get("Content-Type"))
			daemontest.Must(t, err)
			parts := multipart.NewReader(strings.NewReader(got.body), parameters["boundary"])
			for _, span := range r.parts {
				part, err := parts.NextPart()
				daemontest.Must(t, err)
				content, err := io.ReadAll(part)
				daemontest.Must(t, err)
				where := part.Header.Get("Content-Range")
				if where != contentRange(span[0], span[1], size) || string(content) != book[span[0]:span[1]] {
					t.Fatalf("the part for %v is %q with %s", span, where, brief(string(content)))
				}
			}
			_, err = parts.NextPart()
			if !errors.Is(err, io.EOF) {
				t.Fatalf("the parts do not end after those asked for: %v", err)
			}
		})
	})
}

func TestOverlappingRangesDoNotMultiplyABody(t *testing.T) {
	t.Parallel()
	body := noise(100*kib, 1)
	eachCacheState(t, body, func(t *testing.T, c *cdn) {
		got := c.get("/", "Range: bytes=0-"+strings.Repeat(",0-", 9))
		if got.status >= http.StatusInternalServerError || len(got.body) > 2*len(body) {
			t.Fatal(got)
		}
	})
}

func TestAStoredBodyThatCameChunkedHasRanges(t *testing.T) {
	eachCase(t, map[string]int{"small": 1000, "one chunk exactly": 2 * mib, "large": 3 * mib}, func(t *testing.T, size int) {
		film := noise(size, 1)
		c := start(t, chunked(film, fresh, firstTag))
		c.get("/film").want(film)
		for _, node := range everyNode {
			c.at(node).get("/film", byteRange(0, 100)).wantPart(film, 0, 100)
			c.at(node).get("/film", "Range: bytes=-100").wantPart(film, size-100, size)
		}
		c.web.wantRequests(1)
	})
}

func TestARangeOfAFileThatHasGoneGetsThe404(t *testing.T) {
	eachCase(t, map[string]string{
		"its start": "Range: bytes=0-3",
		"a suffix":  "Range: bytes=-3",
		"far in":    byteRange(farStart, farStart+4),
	}, func(t *testing.T, wanted string) {
		c := start(t, file("0123456789", fresh, aged, firstTag))
		c.get("/file").want("0123456789")
		c.web.become(answer(http.StatusNotFound, "not found", fresh))
		for _, node := range everyNode {
			c.at(node).get("/file", wanted).wantBoth(http.StatusNotFound, "not found")
		}
	})
}

func TestAFarSeekDoesNotFetchWhatLiesBeforeIt(t *testing.T) {
	type seek struct {
		cacheControl string
		wanted       string
		start, end   int
	}
	eachCase(t, map[string]seek{
		"a small part":     {fresh, byteRange(farStart, farStart+100), farStart, farStart + 100},
		"to the end":       {fresh, fmt.Sprintf("Range: bytes=%d-", farStart), farStart, longSize},
		"a suffix":         {fresh, "Range: bytes=-100", longSize - 100, longSize},
		"a private part":   {private, byteRange(farStart, farStart+100), farStart, farStart + 100},
		"a private suffix": {private, "Range: bytes=-100", longSize - 100, longSize},
	}, func(t *testing.T, s seek) {
		film := noise(longSize, 1)
		c := start(t, file(film, s.cacheControl, firstTag))
		c.get("/film", s.wanted).wantPart(film, s.start, s.end)
		c.web.wantAtMostBytes(longSize / 2)
		if s.cacheControl == private {
			c.web.wantRequests(1)
		}
	})
}

func TestAFarSeekWorksWithAnyWebServer(t *testing.T) {
	eachCase(t, awkwardServers, func(t *testing.T, serve func(string) http.HandlerFunc) {
		film := noise(longSize, 1)
		c := start(t, serve(film))
		got := c.get("/film", with(filmViewer, fmt.Sprintf("Range: bytes=%d-", farStart))...)
		if got.status == http.StatusOK {
			got.want(film)
			return
		}
		// A web server's own choice of bytes may be passed on, if it is labelled truly and has the first one wanted.
		var first, last int
		_, err := fmt.Sscanf(got.header.Get("Content-Range"), "bytes %d-%d/", &first, &last)
		if err != nil || first > farStart || last < farStart {
			t.Fatalf("%v and Content-Range %q", got, got.header.Get("Content-Range"))
		}
		got.wantPart(film, first, last+1)
	})
}

func TestAFarSeekIntoAFileThatThenChangesIsNotMixedIn(t *testing.T) {
	eachCase(t, replacements, func(t *testing.T, headers [2][]string) {
		before := noise(longSize, 1)
		after := noise(longSize, 2)
		c := start(t, file(before, with(headers[0], fresh)...))
		// The egress is the client's node, which spares the test a transfer of the whole between nodes.
		viewer := c.at(egress)
		viewer.get("/film", byteRange(farStart, farStart+100)).wantPartOrAll(before, farStart, farStart+100)
		c.web.become(file(after, with(headers[1], fresh)...))
		viewer.get("/film").wantUnmixed(before, after)
	})
}

func TestADownloadDoesNotStartOnAFileWhoseRestHasChanged(t *testing.T) {
	t.Parallel()
	before, after := noise(5*mib, 1), noise(5*mib, 2)
	breaks := func(w http.ResponseWriter, r *http.Request) {
		setHeaders(w, fresh, firstTag, "Accept-Ranges: bytes", lengthOf(before))
		push(w, before[:3*mib])
		hangUp(w, r)
	}
	c := start(t, inTurn(breaks, answer(http.StatusServiceUnavailable, "down")))
	c.get("/film").wantUnmixed(before)
	c.web.become(file(after, fresh, `ETag: "changed"`))
	c.at(otherEdge).get("/film").want(after)
}

// The film is so long because an egress reads on through 32 MiB to spare the web server a request.
func TestAFarSeekDoesNotWaitForADownloadToGetThere(t *testing.T) {
	t.Parallel()
	film := noise(longSize, 1) + noise(longSize, 2) + noise(longSize, 3)
	headers := []string{fresh, firstTag, "Accept-Ranges: bytes", "Content-Type: application/octet-stream"}
	never := make(gate)
	c := start(t, inTurn(never.within(film, mib, with(headers, lengthOf(film))...), file(film, fresh, firstTag)))
	c.begin(http.MethodGet, "/film").wantNext(film[:kib])
	farAhead := len(film) - 1000
	c.at(otherEdge).get("/film", byteRange(farAhead, len(film))).wantPart(film, farAhead, len(film))
}
