package sitetest

import (
	"maps"
	"net/http"
	"testing"
	"time"
)

// stream is a body whose web server pauses after the first bytes.
type stream struct {
	size, first int
	headers     []string
}

var sharedStreams = map[string]stream{
	"a few bytes":           {100, 10, []string{fresh}},
	"a few bytes of a size": {100, 10, []string{fresh, "Content-Length: 100"}},
	"a live segment":        {500 * kib, 32 * kib, []string{fresh}},
	"a segment of a size":   {500 * kib, 32 * kib, []string{fresh, firstTag, "Content-Length: 512000"}},
	"in a later chunk":      {3 * mib, 2*mib + 10*kib, []string{fresh}},
}

func TestBytesReachTheClientAsTheyAreMade(t *testing.T) {
	streams := maps.Clone(sharedStreams)
	streams["private"] = stream{100, 10, []string{private}}
	streams["private, of a size"] = stream{100, 10, []string{private, "Content-Length: 100"}}
	streams["events"] = stream{100, 10, []string{"Cache-Control: no-cache", "Content-Type: text/event-stream"}}
	streams["the head of events"] = stream{100, 0, []string{"Content-Type: text/event-stream"}}
	eachCase(t, streams, func(t *testing.T, s stream) {
		subtests(t, edgeAndEgress, func(t *testing.T, node string) {
			body := noise(s.size, 1)
			rest := make(gate)
			c := start(t, rest.within(body, s.first, s.headers...))
			viewer := c.at(node).begin(http.MethodGet, "/live")
			viewer.wantNext(body[:s.first])
			rest.open()
			viewer.finish().want(body)
		})
	})
}

func TestLaterClientsJoinAStreamAndOutliveItsFirst(t *testing.T) {
	eachCase(t, sharedStreams, func(t *testing.T, s stream) {
		body := noise(s.size, 1)
		rest := make(gate)
		c := start(t, rest.within(body, s.first, s.headers...))
		first := c.begin(http.MethodGet, "/live")
		first.wantNext(body[:s.first])
		var later []*call
		for _, node := range everyNode {
			viewer := c.at(node).begin(http.MethodGet, "/live")
			viewer.wantNext(body[:s.first])
			later = append(later, viewer)
		}
		first.leave()
		rest.open()
		for _, viewer := range later {
			viewer.finish().want(body)
		}
		c.wantEverywhere("/live", body)
		c.web.wantRequests(1)
	})
}

func TestAStreamThatArrivesInManyStepsIsPassedOnAtEach(t *testing.T) {
	t.Parallel()
	const step = 5000
	body := noise(8*step, 1)
	next := make(gate, 1)
	c := start(t, func(w http.ResponseWriter, r *http.Request) {
		setHeaders(w, fresh)
		for at := 0; at < len(body); at += step {
			push(w, body[at:at+step])
			next.wait(r)
		}
	})
	viewer := c.begin(http.MethodGet, "/live")
	for at := 0; at < len(body); at += step {
		viewer.wantNext(body[at : at+step])
		next <- struct{}{}
	}
	viewer.finish().want(body)
}

const shortTimeout = "limits: {origin_timeout: 1s}"

func TestAWebServerThatStallsInABodyIsGivenUp(t *testing.T) {
	eachCase(t, map[string][]string{
		"private":            {noStore},
		"private, of a size": {noStore, "Content-Length: 1000"},
		"public":             {fresh},
		"public, of a size":  {fresh, "Content-Length: 1000"},
	}, func(t *testing.T, headers []string) {
		never := make(gate)
		c := start(t, never.within(noise(1000, 1), 10, headers...), withSetting(shortTimeout))
		got := c.get("/account")
		if got.whole && got.status != http.StatusGatewayTimeout {
			t.Fatal(got)
		}
		c.web.awaitIdle()
	})
}

func TestAWebServerThatNeverAnswersGivesA504(t *testing.T) {
	eachCase(t, map[string]string{"GET": http.MethodGet, "POST": http.MethodPost}, func(t *testing.T, method string) {
		never := make(gate)
		c := start(t, never.before(page("late")), withSetting(shortTimeout))
		c.begin(method, "/").finish().wantStatus(http.StatusGatewayTimeout)
		c.web.awaitIdle()
	})
}

// The client pauses for as long as two other requests take to time out.
func TestAClientThatPausesIsNotTakenForASilentWebServer(t *testing.T) {
	t.Parallel()
	film := noise(24*mib, 1)
	never := make(gate)
	c := start(t, inTurn(page(film, private), never.before(page("late"))), withSetting("limits: {origin_timeout: 2s}"))
	download := c.at(egress).begin(http.MethodGet, "/film")
	download.wantNext(film[:kib])
	for range 2 {
		c.get("/stuck").wantStatus(http.StatusGatewayTimeout)
	}
	download.finish().want(film)
}

// endless is a site that sends pieces for ever, each after a pause.
func endless(piece string, pause time.Duration, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		setHeaders(w, headers...)
		for push(w, piece) {
			select {
			case <-time.After(pause):
			case <-r.Context().Done():
				return
			}
		}
	}
}

// The egress waits some seconds for another client. So that the other tests run meanwhile, the clients
// leave before this one turns parallel, and one test has all the streams.
func TestAnEndlessStreamIsDroppedAfterItsLastClient(t *testing.T) {
	piece := noise(16*kib, 1)
	sites := map[string]http.HandlerFunc{
		"a radio":         endless(piece, 100*time.Millisecond, fresh),
		"a private radio": endless(piece, 100*time.Millisecond, private),
		"a flood":         endless(piece, 0, fresh),
	}
	var servers []*webServer
	for _, site := range sites {
		c := start(t, site)
		listener := c.begin(http.MethodGet, "/radio")
		listener.wantNext(piece)
		listener.leave()
		servers = append(servers, c.web)
	}
	t.Parallel()
	for _, web := range servers {
		web.awaitIdle()
		web.wantRequests(1)
		// The egress reads 32 MiB ahead. The rest is for what the sockets and the edge hold.
		web.wantAtMostBytes(80 * mib)
	}
}
