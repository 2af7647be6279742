package sitetest

import (
	"fmt"
	"net/http"
	"testing"
)

// numbered is a site whose page /N is version N of some noise.
func numbered(size int) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var number int
		_, _ = fmt.Sscanf(r.URL.Path, "/%d", &number) // Any other path is page 0.
		file(noise(size, number), fresh, firstTag)(w, r)
	}
}

func TestObjectsThatFitInTheCacheAreFetchedOnce(t *testing.T) {
	type objects struct{ count, size int }
	eachCase(t, map[string]objects{
		"2,500 of 100 bytes": {2500, 100},
		"800 of 10 KiB":      {800, 10 * kib},
		"60 of 300 KiB":      {60, 300 * kib},
		"8 of over a chunk":  {8, 2*mib + 100*kib},
	}, func(t *testing.T, o objects) {
		c := start(t, numbered(o.size), withSetting("cache: {size: 32MiB}"))
		// Several requests are under way at a time, because a round trip is slow on a busy machine.
		browsers := make([]*connection, min(o.count/4, 25))
		for i := range browsers {
			browsers[i] = c.connect()
		}
		for first := 0; first < 2*o.count; first += len(browsers) {
			calls := map[int]*call{}
			for i, browser := range browsers {
				number := (first + i) % o.count
				calls[number] = browser.request(fmt.Sprintf("GET /%d HTTP/1.1", number))
			}
			for number, sent := range calls {
				sent.finish().want(noise(o.size, number))
			}
		}
		c.web.wantAtMostRequests(o.count + o.count/20)
	})
}

const smallCache = "cache: {size: 4MiB}\nlimits: {http_memory: 4MiB}"

// Together the films are several times what the nodes may keep, and each client waits while all the others read.
func TestSlowClientsCostOneCopyEach(t *testing.T) {
	t.Parallel()
	const (
		clients = 8
		size    = 8 * mib
		step    = 256 * kib
	)
	c := start(t, numbered(size), withSetting(smallCache))
	var downloads []*call
	for number := range clients {
		downloads = append(downloads, c.begin(http.MethodGet, fmt.Sprint("/", number)))
	}
	for at := 0; at < size; at += step {
		for number, download := range downloads {
			download.wantNext(noise(size, number)[at : at+step])
		}
	}
	c.web.wantRequests(clients)
	c.web.wantAtMostBytes(clients * size)
}

func TestABodyThatIsLargerThanTheCacheIsOneRequest(t *testing.T) {
	t.Parallel()
	film := noise(longSize, 1)
	c := start(t, chunked(film, fresh), withSetting(smallCache))
	c.get("/film").want(film)
	c.web.wantRequests(1)
}

func TestAPageWhoseBodyWasEvictedIsStillServed(t *testing.T) {
	t.Parallel()
	const size = 200 * kib
	c := start(t, numbered(size), withSetting("cache: {size: 1MiB}\nlimits: {http_memory: 1MiB}"))
	for i := range 60 {
		number := i % 30
		c.get(fmt.Sprint("/", number)).want(noise(size, number))
	}
}
