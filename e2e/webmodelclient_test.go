package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// This file is the model test's client. It records what it asked and what it got, and judges nothing.

// modelVisit is one request to the CDN, and its outcome.
type modelVisit struct {
	number, page int
	method       string
	header       http.Header
	// pause is taken twice in the body. The client leaves after leaveAfter bytes, if that is not 0.
	pause      time.Duration
	leaveAfter int

	node string
	// began is before the request was sent, and answered is after the reply's headers came or it failed.
	began, answered time.Time
	status          int
	reply           http.Header
	// content is the one that the reply's headers name, or nil.
	content *modelContent
	// received counts the bytes of the body. If some were not the content's, difference says where.
	received   int
	difference string
	// err is nil if the body ended as a whole one does. For a 5xx it has the body's text.
	err error
}

var errLeft = errors.New("the client left")

func (v *modelVisit) String() string {
	return fmt.Sprintf("request %d, %s of page %d at %s with %v, got %d and %d bytes (%v) with %v",
		v.number, v.method, v.page, v.node, v.header, v.status, v.received, v.err, v.reply)
}

func (v *modelVisit) isUnsafe() bool {
	return v.method != http.MethodGet && v.method != http.MethodHead
}

func (v *modelVisit) user() string { return v.header.Get("Cookie") + v.header.Get("Authorization") }

// hides reports whether the client made a header hop-by-hop, so that the web server must not see it.
func (v *modelVisit) hides(name string) bool { return v.header.Get("Connection") == name }

func (v *modelVisit) cacheStatus() string { return strings.Join(v.reply["Cache-Status"], ", ") }

func (v *modelVisit) succeeded() bool {
	return v.status != 0 && v.status < 400 && (v.err == nil || errors.Is(v.err, errLeft))
}

// newModelVisit makes up a GET or HEAD.
func newModelVisit(random *rand.Rand, number, page int, p modelPage) *modelVisit {
	v := &modelVisit{number: number, page: page, method: http.MethodGet, header: http.Header{}}
	switch random.IntN(10) {
	case 0, 1, 2:
		v.header.Set("Cookie", pick(random, "user=ann", "user=bob", "user=cat"))
	case 3:
		v.header.Set("Authorization", pick(random, "Bearer dan", "Bearer eve"))
	}
	if random.IntN(5) > 0 {
		v.header.Set("Accept-Language", pick(random, "en", "de"))
	}
	switch random.IntN(25) {
	case 0:
		v.header.Set("Connection", "Accept-Language")
	case 1:
		v.header.Set("Cache-Control", "no-cache")
	case 2:
		v.method = http.MethodHead
		return v
	}
	if random.IntN(4) == 0 || p.size == largestPage && random.IntN(4) > 0 {
		v.header.Set("Range", randomRange(random, p.size-100))
	}
	if random.IntN(8) == 0 {
		v.addCondition(random, p)
	}
	if p.size > mib && random.IntN(3) == 0 {
		v.pause = time.Duration(random.IntN(400)) * time.Millisecond
	}
	if random.IntN(12) == 0 {
		v.leaveAfter = 1 + random.IntN(p.size/2)
	}
	return v
}

// randomRange returns a Range header that a body of at least this size can satisfy.
func randomRange(random *rand.Rand, size int) string {
	length := 20 + random.IntN(pick(random, 100, min(size/2, 3*mib)))
	start := pick(random, 0, random.IntN(size-length), random.IntN(size-length))
	switch random.IntN(5) {
	case 0:
		return fmt.Sprintf("bytes=-%d", length)
	case 1:
		return fmt.Sprintf("bytes=%d-", size-length)
	}
	return fmt.Sprintf("bytes=%d-%d", start, start+length-1)
}

// addCondition has the client claim to hold the page's present version, or an earlier one.
func (v *modelVisit) addCondition(random *rand.Rand, p modelPage) {
	if random.IntN(2) == 0 {
		p.version--
		p.tagVersion--
	}
	byDate := random.IntN(3) == 0
	switch {
	case v.header["Range"] != nil && p.validators == "strong":
		v.header.Set("If-Range", p.etag())
	case v.header["Range"] != nil || p.validators == "none":
	case byDate || p.etag() == "":
		v.header.Set("If-Modified-Since", p.lastModified())
	default:
		v.header.Set("If-None-Match", p.etag())
	}
}

// send makes the request at a node, and records the outcome.
func (v *modelVisit) send(ctx context.Context, site *modelSite, d *daemon) {
	ctx, cancel := context.WithTimeout(ctx, 3*patience)
	defer cancel()
	p := site.page(v.page)
	v.node = d.name
	request, err := http.NewRequestWithContext(ctx, v.method, "http://"+d.http+p.target(), nil)
	if err != nil {
		v.err = err
		return
	}
	request.Host = p.host
	request.Header = v.header.Clone()
	request.Header.Set(requestHeader, strconv.Itoa(v.number))

	v.began = time.Now()
	response, err := plainTransport.RoundTrip(request)
	v.answered = time.Now()
	if err != nil {
		v.err = err
		return
	}
	defer response.Body.Close()
	v.status = response.StatusCode
	v.reply = response.Header
	if v.status >= 400 {
		text, _ := io.ReadAll(io.LimitReader(response.Body, 300))
		v.err = fmt.Errorf("%d %s", v.status, bytes.TrimSpace(text))
		return
	}
	v.content = site.content(v.reply.Get(contentHeader))
	if v.content != nil {
		v.err = v.read(response.Body)
	}
}

// statedRange returns the bytes [start, end) that the reply says it has, and the size of the whole.
func (v *modelVisit) statedRange() (start, end, size int) {
	if v.status != http.StatusPartialContent {
		return 0, v.content.size, v.content.size
	}
	var last int
	_, _ = fmt.Sscanf(v.reply.Get("Content-Range"), "bytes %d-%d/%d", &start, &last, &size) // The checks refuse a size of 0.
	return start, last + 1, size
}

// read compares the body with the content as it comes, so that no body has to be kept.
func (v *modelVisit) read(body io.Reader) error {
	start, _, _ := v.statedRange()
	want := v.content.bytes()[min(start, v.content.size):]
	buffer := make([]byte, min(v.content.size, 64<<10))
	pauses := []int{1, v.content.size / 2}
	for {
		n, err := body.Read(buffer)
		if v.difference == "" && !bytes.HasPrefix(want, buffer[:n]) {
			v.difference = fmt.Sprintf("within %d bytes from byte %d", n, start+v.received)
		}
		want = want[min(n, len(want)):]
		v.received += n
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if v.leaveAfter > 0 && v.received >= v.leaveAfter {
			return errLeft
		}
		if len(pauses) > 0 && v.received >= pauses[0] {
			pauses = pauses[1:]
			time.Sleep(v.pause)
		}
	}
}
