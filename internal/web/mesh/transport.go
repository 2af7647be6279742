package mesh

import (
	"net/http"
	"strings"
	"sync"
	"time"
)

const (
	// HTTP/2 holds up to a window of a reply for a client that reads slowly, and a long path is only
	// filled by a large window. So maxWide requests at a time get a wide one, and the others, which
	// are then many, a narrow one.
	wideWindow   = 8 << 20
	narrowWindow = 512 << 10
	maxWide      = 8
	// A request that has no answer after longPollTime no longer counts among those.
	longPollTime = 2 * time.Second
)

// newTransport, like newExclusiveTransport, sets no ExpectContinueTimeout. An upload withholds its body by
// itself, for as long as it takes.
func (m *Mesh) newTransport(window int) *http.Transport {
	return &http.Transport{
		DialTLSContext: m.dialer("h2"), ForceAttemptHTTP2: true, HTTP2: http2Config(window),
		IdleConnTimeout: time.Hour, DisableCompression: true, MaxConnsPerHost: 2,
	}
}

func (m *Mesh) newExclusiveTransport() *http.Transport {
	return &http.Transport{DialTLSContext: m.dialer("http/1.1"), DisableKeepAlives: true, DisableCompression: true}
}

// needsNoWideWindow reports whether a reply is short or comes in a trickle. It may stay open for long,
// and is not to keep downloads from the wide connection.
func needsNoWideWindow(response *http.Response) bool {
	short := response.ContentLength >= 0 && response.ContentLength <= narrowWindow
	return short || strings.HasPrefix(response.Header.Get("Content-Type"), "text/event-stream")
}

func (m *Mesh) chooseTransport() (transport *http.Transport, release func()) {
	select {
	case m.wideInUse <- struct{}{}:
		return m.wide, sync.OnceFunc(func() { <-m.wideInUse })
	default:
		return m.narrow, func() {}
	}
}
