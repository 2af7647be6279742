package sitetest

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
)

// filmSize is more than two chunks.
const filmSize = 4*mib + 500*kib

// awkwardServers are sites that serve one file in ways that a cache must not rely on. Each wants the
// headers of filmViewer.
var awkwardServers = map[string]func(film string) http.HandlerFunc{
	"it has no validator": func(film string) http.HandlerFunc { return file(film, fresh) },
	"it has a weak ETag":  func(film string) http.HandlerFunc { return file(film, fresh, `ETag: W/"1"`) },
	"it ignores ranges": func(film string) http.HandlerFunc {
		return page(film, fresh, firstTag, "Accept-Ranges: bytes")
	},
	"it shortens ranges": func(film string) http.HandlerFunc {
		return changingRanges(film, func(start, end int) (int, int) { return start, min(end, start+mib) })
	},
	"it starts ranges early": func(film string) http.HandlerFunc {
		return changingRanges(film, func(start, end int) (int, int) { return max(start-1000, 0), end })
	},
	"each back end has its own ETag": func(film string) http.HandlerFunc {
		var served atomic.Int64
		return func(w http.ResponseWriter, r *http.Request) {
			file(film, fresh, inMarch, fmt.Sprintf(`ETag: "inode-%d"`, served.Add(1)))(w, r)
		}
	},
	"it negotiates without Vary": func(film string) http.HandlerFunc {
		return dependingOn("Accept-Language", file(film, fresh, inMarch), file(noise(len(film), 99), fresh, inMarch))
	},
	"it refuses other sites' links": func(film string) http.HandlerFunc {
		return dependingOn("Referer", file(film, fresh, firstTag), answer(http.StatusForbidden, "no hotlinks"))
	},
}

var filmViewer = []string{"Accept-Language: de", "Referer: http://" + host + "/"}

// dependingOn chooses a site by whether the request has a header.
func dependingOn(name string, present, absent http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get(name) == "" {
			absent(w, r)
			return
		}
		present(w, r)
	}
}

// changingRanges is a server of one file that sends other bytes than it is asked for, and says which.
func changingRanges(film string, change func(start, end int) (int, int)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		first := 0
		last := len(film) - 1
		// A range without an end leaves last as it is.
		numbers, _ := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last)
		if numbers > 0 && first >= 0 {
			r.Header = r.Header.Clone()
			start, end := change(first, min(last+1, len(film)))
			r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", start, end-1))
		}
		file(film, fresh, firstTag)(w, r)
	}
}

// replacements are pairs of a file's headers, before and after its bytes change.
var replacements = map[string][2][]string{
	"another ETag":                  {{firstTag}, {secondTag}},
	"the same ETag but a later day": {{firstTag, inMarch}, {firstTag, inApril}},
	"a later day":                   {{inMarch}, {inApril}},
	"the same weak ETag":            {{`ETag: W/"1"`}, {`ETag: W/"1"`}},
	"no validator":                  {nil, nil},
}

func TestADownloadIsOneRequestToAnyWebServer(t *testing.T) {
	eachCase(t, awkwardServers, func(t *testing.T, serve func(string) http.HandlerFunc) {
		film := noise(filmSize, 1)
		c := start(t, serve(film))
		c.get("/film", with(filmViewer, byteRange(0, 100))...).wantPart(film, 0, 100)
		c.get("/film", with(filmViewer, "Range: bytes=100-")...).wantPart(film, 100, filmSize)
		c.at(egress).get("/film", filmViewer...).want(film)
		c.web.wantRequests(1)
	})
}

func TestAFileThatChangesAfterItsStartWasReadIsNotMixed(t *testing.T) {
	eachCase(t, replacements, func(t *testing.T, headers [2][]string) {
		before := noise(filmSize, 1)
		after := noise(filmSize, 2)
		c := start(t, file(before, with(headers[0], fresh)...))
		c.get("/disk.img", byteRange(0, 100)).wantPart(before, 0, 100)
		c.web.become(file(after, with(headers[1], fresh)...))
		c.get("/disk.img").wantUnmixed(before, after)
	})
}

// A web server that builds its ETag from too little gives new bytes under the old one.
func TestNewBytesUnderAnOldETagReplaceTheOldOnes(t *testing.T) {
	eachCase(t, map[string]int{"small": 100, "large": filmSize}, func(t *testing.T, size int) {
		c := start(t, page(noise(size, 1), fresh, aged, firstTag, inMarch, "Accept-Ranges: bytes"))
		c.get("/").want(noise(size, 1))
		c.web.become(page(noise(size, 2), fresh, firstTag, inMarch, "Accept-Ranges: bytes"))
		c.get("/").want(noise(size, 2))
	})
}

func TestVariantsThatShareAnETagKeepTheirOwnBytes(t *testing.T) {
	t.Parallel()
	german := noise(3*mib, 1)
	usual := noise(3*mib, 2)
	headers := []string{fresh, firstTag, "Vary: Accept-Language"}
	c := start(t, dependingOn("Accept-Language", file(german, headers...), file(usual, headers...)))
	c.get("/film", "Accept-Language: de", byteRange(0, 100)).wantPart(german, 0, 100)
	c.get("/film").want(usual)
	c.get("/film", "Accept-Language: de").want(german)
}

func TestA304ForAnotherVersionRenewsNothing(t *testing.T) {
	t.Parallel()
	c := start(t, page("old", fresh, aged, firstTag, inMarch))
	c.get("/app.js").want("old")
	now := []string{fresh, secondTag, inMarch}
	c.web.become(dependingOn("If-Modified-Since", answer(http.StatusNotModified, "", now...), page("new", now...)))
	c.get("/app.js").wantUnmixed("old", "new")
	c.wantEverywhere("/app.js", "new")
}

func TestAClientsConditionDoesNotEmptyTheReplyOfOthers(t *testing.T) {
	t.Parallel()
	c := start(t, file("script", fresh, firstTag))
	c.get("/app.js", `If-None-Match: "1"`).wantStatus(http.StatusNotModified)
	c.at(otherEdge).begin(http.MethodHead, "/app.js").finish().want("")
	c.wantEverywhere("/app.js", "script")
}

func TestAOneTimeLinkIsAskedForOnce(t *testing.T) {
	const size = 3 * mib
	type link struct {
		cacheControl string
		wanted       string
		start, end   int
	}
	eachCase(t, map[string]link{
		"private, from the start": {private, "bytes=0-", 0, size},
		"private, resumed":        {private, "bytes=2500000-", 2500000, size},
		"private, a small part":   {private, "bytes=10-19", 10, 20},
		"private, a suffix":       {private, "bytes=-100", size - 100, size},
		"public, from the start":  {fresh, "bytes=0-", 0, size},
		"public, a suffix":        {fresh, "bytes=-100", size - 100, size},
	}, func(t *testing.T, l link) {
		book := noise(size, 1)
		c := start(t, inTurn(file(book, l.cacheControl, firstTag), answer(http.StatusForbidden, "used")))
		c.get("/book?token=1", "Range: "+l.wanted).wantPart(book, l.start, l.end)
		c.web.wantRequests(1)
	})
}

func TestABodyThatIsCutShortLooksSoAndIsNotKept(t *testing.T) {
	type body struct {
		size    int
		headers []string
	}
	eachCase(t, map[string]body{
		"small, with a length": {1000, []string{fresh, "Content-Length: 1000"}},
		"small, chunked":       {1000, []string{fresh}},
		"large, with a length": {filmSize, []string{fresh, fmt.Sprint("Content-Length: ", filmSize)}},
		"large, chunked":       {filmSize, []string{fresh}},
		"private, chunked":     {filmSize, []string{private}},
	}, func(t *testing.T, b body) {
		export := noise(b.size, 1)
		c := start(t, func(w http.ResponseWriter, r *http.Request) {
			setHeaders(w, b.headers...)
			push(w, export[:b.size*2/3])
			hangUp(w, r)
		})
		// The break may overtake the head, so the reply is read without expecting one.
		broken := c.begin(http.MethodGet, "/export")
		_, err := broken.input.Peek(1)
		if err == nil {
			got := broken.finish()
			if got.status != http.StatusBadGateway {
				got.wantUnmixed(export)
			}
		}
		c.web.become(page(noise(b.size, 2), fresh))
		c.get("/export").want(noise(b.size, 2))
	})
}

// HTTP/1.0 has no chunks, so without a length only a reset tells a broken body from a whole one.
func TestAnHTTP10ClientCanTellThatABodyWasCutShort(t *testing.T) {
	eachCase(t, map[string]string{"public": fresh, "private": private}, func(t *testing.T, cacheControl string) {
		export := noise(3*mib, 1)
		held := make(gate)
		c := start(t, func(w http.ResponseWriter, r *http.Request) {
			setHeaders(w, cacheControl)
			push(w, export)
			held.before(hangUp)(w, r)
		})
		download := c.connect().request("GET /export HTTP/1.0")
		download.wantNext(export[:kib])
		held.open()
		got := download.finish()
		if got.whole {
			t.Fatalf("%v, and closed as if that were all", got)
		}
	})
}

func TestAnHTTP10ClientGetsAWholeBodyOfUnknownLength(t *testing.T) {
	t.Parallel()
	export := noise(3*mib, 1)
	c := start(t, chunked(export, fresh))
	c.connect().request("GET /export HTTP/1.0").finish().want(export)
}

// chunked is a site that does not say how long its body is.
func chunked(body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		setHeaders(w, headers...)
		push(w, "")
		push(w, body)
	}
}
