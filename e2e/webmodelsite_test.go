package e2e

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

// This file is the model test's web server. It records every reply that it gives.

const (
	// requestHeader has the number of the client's request, and contentHeader that of the reply's content.
	requestHeader = "X-Model-Request"
	contentHeader = "X-Model-Content"

	// The site of pinnedHost has one egress. That of shopHost has one in each partition.
	pinnedHost = "pinned.example"

	largestPage  = 24 * mib
	mostContents = 4 * mib
)

// modelNoise is random bytes. Each content is a slice that starts at its own number, so any two differ
// all along their length.
var modelNoise = sync.OnceValue(func() []byte {
	noise := make([]byte, largestPage+mostContents)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	return noise
})

// sharing is what a reply tells caches, both as text and as the model understands it.
type sharing struct {
	directives string
	// usableFor is the lifetime together with the longest allowance for stale use.
	usableFor, lifetime time.Duration
	private, setsCookie bool
}

var (
	publicSharings = []sharing{
		{directives: "max-age=3600", lifetime: time.Hour, usableFor: time.Hour},
		{directives: "max-age=3600", lifetime: time.Hour, usableFor: time.Hour},
		{directives: "max-age=1", lifetime: time.Second, usableFor: time.Second},
		{directives: "max-age=0"},
		{directives: "no-cache"},
		{directives: "max-age=1, stale-while-revalidate=1", lifetime: time.Second, usableFor: 2 * time.Second},
		{directives: "max-age=0, stale-while-revalidate=60", usableFor: time.Minute},
		{directives: "max-age=0, stale-if-error=60", usableFor: time.Minute},
	}
	privateSharings = []sharing{
		{directives: "private, max-age=3600", private: true},
		{directives: "no-store", private: true},
		{directives: "max-age=3600", private: true, setsCookie: true},
	}
)

// modelPage is a URL of the site. Its host, path and size never change.
type modelPage struct {
	host, path, query string
	// size is the most that a version has. Some have 100 bytes less.
	size int

	// validators is "strong", "weak", "date" or "none". A page with none differs in every reply.
	validators string
	// ranges is "honoured", "shortened", "ignored", or "chunked", which ignores them and states no length.
	ranges string
	// forCDN puts the directives in CDN-Cache-Control, beside a Cache-Control that lets anyone keep the page.
	forCDN bool

	sharing sharing
	vary    string
	// The ETag follows tagVersion and Last-Modified follows version. As on many real servers, neither
	// tells languages or users apart.
	version, tagVersion int
	// refusals and cuts say how many of the next replies are a 503, and how many end early.
	refusals, cuts int
}

func (p *modelPage) target() string { return p.path + p.query }

func (p *modelPage) etag() string {
	switch p.validators {
	case "strong":
		return fmt.Sprintf(`"%d"`, p.tagVersion)
	case "weak":
		return fmt.Sprintf(`W/"%d"`, p.tagVersion)
	}
	return ""
}

func (p *modelPage) lastModified() string {
	if p.validators == "none" {
		return ""
	}
	return time.Date(2020, 1, 1, p.version, 0, 0, 0, time.UTC).Format(http.TimeFormat)
}

// contentKey is all that the bytes of a body depend on.
type contentKey struct {
	page, version int
	// language and user are empty if the content is for any.
	language, user string
	// reply is not 0 for a content that only one reply has.
	reply int
}

// modelContent is a whole body that the web server has given, or has given parts of.
type modelContent struct {
	contentKey
	number, size       int
	etag, lastModified string
}

func (c *modelContent) bytes() []byte { return modelNoise()[c.number : c.number+c.size] }

// modelReply is a 200, 206 or 304 of the web server.
type modelReply struct {
	// at is before any of it was sent.
	at      time.Time
	request int
	content *modelContent
	// confirms is empty unless the reply is a 304. Then it is the ETag or date that the 304 found current.
	confirms string
	sharing  sharing
	// vary is the reply's Vary header, and selector what the request had in the header so named.
	vary, selector string
	// cut is true if the body, if there is one, ends early.
	cut bool
}

// modelSite is safe for concurrent use.
type modelSite struct {
	mu       sync.Mutex
	pages    []*modelPage
	contents []*modelContent
	byKey    map[contentKey]*modelContent
	replies  map[int][]*modelReply // by page
	// writes has the times at which each unsafe request was carried out, by the request's number.
	writes map[int][]time.Time
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func newModelSite(random *rand.Rand) *modelSite {
	s := &modelSite{byKey: map[contentKey]*modelContent{}, replies: map[int][]*modelReply{}, writes: map[int][]time.Time{}}
	sizes := []int{300, 300, 300, 300, 9000, 9000, 9000, 9000, 40_000, 40_000, 300_000, 300_000, 2*mib + 200, 5 * mib, 5 * mib, largestPage}
	for i, size := range sizes {
		page := &modelPage{
			host:       pick(random, shopHost, shopHost, pinnedHost),
			path:       fmt.Sprintf("/%d/%s", i, pick(random, "page", "page", "a%20page", strings.Repeat("long/", 80)+"page")),
			query:      pick(random, "", "", "?a=b"),
			size:       size,
			validators: pick(random, "strong", "strong", "strong", "strong", "weak", "date", "none"),
			ranges:     pick(random, "honoured", "honoured", "honoured", "shortened", "ignored", "chunked"),
			forCDN:     random.IntN(4) == 0,
			sharing:    pick(random, publicSharings...),
			vary:       pick(random, "", "Accept-Language"),
		}
		s.pages = append(s.pages, page)
	}
	return s
}

// edit changes a page between two replies.
func (s *modelSite) edit(page int, change func(*modelPage)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(s.pages[page])
}

// page returns a copy of a page as it is now.
func (s *modelSite) page(page int) modelPage {
	s.mu.Lock()
	defer s.mu.Unlock()
	return *s.pages[page]
}

// content returns the content that a header's value names, or nil.
func (s *modelSite) content(number string) *modelContent {
	s.mu.Lock()
	defer s.mu.Unlock()
	index, err := strconv.Atoi(number)
	if err != nil || index < 0 || index >= len(s.contents) {
		return nil
	}
	return s.contents[index]
}

func (p *modelPage) publishVersion() {
	p.version++
	p.tagVersion = p.version
}

func (s *modelSite) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var page int
	_, err := fmt.Sscanf(r.URL.Path, "/%d/", &page)
	if err != nil || page < 0 || page >= len(s.pages) || r.RequestURI != s.pages[page].target() {
		http.NotFound(w, r)
		return
	}
	request, _ := strconv.Atoi(r.Header.Get(requestHeader)) // Without the header it is 0, which is no client's.
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		s.edit(page, func(p *modelPage) {
			p.publishVersion()
			s.writes[request] = append(s.writes[request], time.Now())
		})
		w.WriteHeader(http.StatusNoContent)
		return
	}
	state, reply := s.decide(page, request, r.Header)
	if reply == nil {
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	sendModelReply(w, r, &state, reply)
}

// decide records and returns the reply to a request, or nil for a 503. It also returns the page as it was.
func (s *modelSite) decide(page, request int, header http.Header) (modelPage, *modelReply) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.pages[page]
	state := *p
	if p.refusals > 0 {
		p.refusals--
		return state, nil
	}
	reply := &modelReply{at: time.Now(), request: request, sharing: p.sharing, vary: p.vary, selector: header.Get(p.vary), cut: p.cuts > 0}
	p.cuts = max(p.cuts-1, 0)
	// RFC 9111 keeps a reply to Authorization private unless it says otherwise, and none of ours does.
	reply.sharing.private = p.sharing.private || header["Authorization"] != nil
	key := contentKey{page: page, version: p.version}
	if p.vary == "Accept-Language" {
		key.language = cmp.Or(header.Get("Accept-Language"), "default")
	}
	if reply.sharing.private || p.vary == "Cookie" {
		key.user = header.Get("Cookie") + header.Get("Authorization")
	}
	if p.validators == "none" || p.sharing.setsCookie {
		key.reply = len(s.replies[page]) + 1
	}
	reply.content = s.contentLocked(key)
	reply.confirms = confirmedBy(header, reply.content)
	s.replies[page] = append(s.replies[page], reply)
	return state, reply
}

func (s *modelSite) contentLocked(key contentKey) *modelContent {
	if s.byKey[key] == nil {
		p := s.pages[key.page]
		c := &modelContent{contentKey: key, number: len(s.contents), size: p.size, etag: p.etag(), lastModified: p.lastModified()}
		if p.tagVersion%4 == 3 {
			c.size -= 100
		}
		s.contents = append(s.contents, c)
		s.byKey[key] = c
	}
	return s.byKey[key]
}

// confirmedBy returns the validator by which a conditional request finds a content current, or "".
func confirmedBy(request http.Header, c *modelContent) string {
	tags := request.Get("If-None-Match")
	if tags != "" && c.etag != "" && strings.Contains(tags, strings.TrimPrefix(c.etag, "W/")) {
		return c.etag
	}
	if tags == "" && request.Get("If-Modified-Since") == c.lastModified {
		return c.lastModified
	}
	return ""
}

func sendModelReply(w http.ResponseWriter, r *http.Request, p *modelPage, reply *modelReply) {
	describeModelReply(w.Header(), p, reply)
	if reply.confirms != "" {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	w.Header().Set(contentHeader, strconv.Itoa(reply.content.number))
	w.Header().Set("Content-Type", "application/octet-stream")

	body := reply.content.bytes()
	status := http.StatusOK
	start, end, partial := p.rangeFor(r.Header, len(body))
	if partial && start >= end {
		w.Header().Set("Content-Range", fmt.Sprint("bytes */", len(body)))
		w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
		return
	}
	if partial {
		w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", start, end-1, len(body)))
		status = http.StatusPartialContent
		body = body[start:end]
	}
	if p.ranges != "chunked" {
		w.Header().Set("Accept-Ranges", "bytes")
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	}
	w.WriteHeader(status)
	_ = http.NewResponseController(w).Flush()
	if !reply.cut {
		_, _ = w.Write(body)
		return
	}
	_, _ = w.Write(body[:len(body)*3/5])
	_ = http.NewResponseController(w).Flush()
	panic(http.ErrAbortHandler)
}

// describeModelReply sets the headers that a 304 has too.
func describeModelReply(header http.Header, p *modelPage, reply *modelReply) {
	header.Set("Cache-Control", reply.sharing.directives)
	if p.forCDN {
		header.Set("Cache-Control", "max-age=3600")
		header.Set("CDN-Cache-Control", reply.sharing.directives)
	}
	if reply.sharing.setsCookie {
		header.Set("Set-Cookie", cookieFor(reply.request))
	}
	for name, value := range map[string]string{"Vary": p.vary, "Etag": p.etag(), "Last-Modified": p.lastModified()} {
		if value != "" {
			header.Set(name, value)
		}
	}
}

func cookieFor(request int) string { return fmt.Sprint("session=", request) }

// rangeFor returns the bytes [start, end) that the page gives a request, if that is not the whole.
func (p *modelPage) rangeFor(request http.Header, size int) (start, end int, partial bool) {
	condition := request.Get("If-Range")
	unchanged := condition == "" || condition == p.lastModified() || condition == p.etag() && p.validators == "strong"
	if request["Range"] == nil || !unchanged || p.ranges == "ignored" || p.ranges == "chunked" {
		return 0, size, false
	}
	start, end = bytesAskedFor(request.Get("Range"), size)
	if p.ranges == "shortened" {
		end = min(end, start+700_000)
	}
	return start, end, true
}

// bytesAskedFor returns the bytes [start, end) that a Range header with one range names.
func bytesAskedFor(header string, size int) (start, end int) {
	from, to, _ := strings.Cut(strings.TrimPrefix(header, "bytes="), "-")
	first, _ := strconv.Atoi(from)
	last, _ := strconv.Atoi(to)
	switch {
	case from == "":
		return max(size-last, 0), size
	case to == "":
		return first, size
	}
	return first, min(last+1, size)
}
