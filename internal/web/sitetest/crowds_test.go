package sitetest

import (
	"net/http"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

const crowdSize = 24

// crowdFor gathers a crowd at every node while the web server is held, and then lets a site answer.
func crowdFor(c *cdn, site http.HandlerFunc) (replies []reply) {
	c.t.Helper()
	held := make(gate)
	c.web.become(held.before(site))
	crowd := c.gather(crowdSize)
	held.open()
	for _, waiting := range crowd {
		replies = append(replies, waiting.finish())
	}
	return replies
}

func TestACrowdCostsOneRequest(t *testing.T) {
	type news struct {
		status int
		body   string
	}
	eachCase(t, map[string]news{
		"a page":        {http.StatusOK, "news"},
		"an empty page": {http.StatusOK, ""},
		"a large file":  {http.StatusOK, noise(2*mib+kib, 1)},
		"a 404":         {http.StatusNotFound, "no such page"},
	}, func(t *testing.T, n news) {
		c := start(t, hangUp)
		for _, got := range crowdFor(c, answer(n.status, n.body, fresh)) {
			got.wantBoth(n.status, n.body)
		}
		c.web.wantRequests(1)
	})
}

// The reply's one second has gone by the time that it arrives. A node whose request reaches the egress only
// after that must ask again, so each node may cost one request.
func TestACrowdForAShortLivedReplyStaysCollapsed(t *testing.T) {
	eachCase(t, map[string][]string{
		"without a validator": {"Cache-Control: max-age=1", "Age: 1"},
		"with a validator":    {"Cache-Control: max-age=1", "Age: 1", firstTag},
	}, func(t *testing.T, headers []string) {
		c := start(t, hangUp)
		for _, got := range crowdFor(c, file("score", headers...)) {
			got.want("score")
		}
		c.web.wantAtMostRequests(len(everyNode) + 1)
	})
}

func TestACrowdCostsOneRevalidation(t *testing.T) {
	t.Parallel()
	c := start(t, file("news", fresh, aged, firstTag))
	c.get("/").want("news")
	for _, got := range crowdFor(c, file("news", fresh, firstTag)) {
		got.want("news")
	}
	c.web.wantRequests(2)
}

func TestACrowdIsServedStaleDuringOneRevalidation(t *testing.T) {
	t.Parallel()
	held := make(gate)
	c := start(t, inTurn(page("old", fresh, aged, whileRevalidating), held.before(page("new", fresh))))
	c.get("/").want("old")
	for range crowdSize {
		c.get("/").want("old")
	}
	held.open()
	daemontest.Eventually(t, "the new page", func() bool { return c.get("/").body == "new" })
	c.web.wantRequests(2)
}

func TestACrowdGetsTheStaleCopyFromFewRequestsToAFailingWebServer(t *testing.T) {
	eachCase(t, map[string]http.HandlerFunc{
		"a 503":               answer(http.StatusServiceUnavailable, "busy"),
		"a 500 with no-store": answer(http.StatusInternalServerError, "broken", noStore),
	}, func(t *testing.T, failing http.HandlerFunc) {
		c := start(t, page("home", fresh, aged, ifError))
		c.get("/").want("home")
		for _, got := range crowdFor(c, failing) {
			got.want("home")
		}
		c.web.wantAtMostRequests(1 + len(everyNode) + 1)
	})
}

// Each node tries twice before it gives the rest of its crowd the same status.
func TestACrowdWithoutAStaleCopyDoesNotStormAFailingWebServer(t *testing.T) {
	type failure struct {
		site   http.HandlerFunc
		status int
	}
	eachCase(t, map[string]failure{
		"a 503":               {answer(http.StatusServiceUnavailable, "busy"), http.StatusServiceUnavailable},
		"a broken connection": {hangUp, http.StatusBadGateway},
	}, func(t *testing.T, f failure) {
		c := start(t, hangUp)
		for _, got := range crowdFor(c, f.site) {
			got.wantStatus(f.status)
		}
		c.web.wantAtMostRequests(2*len(everyNode) + 2)
		c.web.become(page("back", fresh))
		c.wantEverywhere("/", "back")
	})
}

func TestOneFailureIsNotPassedToTheWholeCrowd(t *testing.T) {
	t.Parallel()
	c := start(t, hangUp)
	failed := 0
	for _, got := range crowdFor(c, inTurn(answer(http.StatusServiceUnavailable, "busy"), page("news", fresh))) {
		if got.status == http.StatusServiceUnavailable {
			failed++
		} else {
			got.want("news")
		}
	}
	if failed > 1 {
		t.Errorf("one 503 reached %d clients", failed)
	}
	c.web.wantRequests(2)
}

func TestACrowdStaysCollapsedWhenItsFirstClientLeaves(t *testing.T) {
	eachCase(t, edgeAndEgress, func(t *testing.T, node string) {
		held := make(gate)
		c := start(t, held.before(page("news", fresh)))
		first := c.join(node, "/")
		c.web.awaitRequests(1)
		crowd := c.gather(crowdSize / 2)
		// A reset shows the node that the client has gone, and has not merely finished sending.
		daemontest.Must(t, first.socket.SetLinger(0))
		first.leave()
		crowd = append(crowd, c.gather(crowdSize/2)...)
		held.open()
		for _, waiting := range crowd {
			waiting.finish().want("news")
		}
		c.web.wantRequests(1)
	})
}

func TestACrowdWithVaryCostsOneRequestForEachVariant(t *testing.T) {
	t.Parallel()
	held := make(gate)
	c := start(t, held.before(echoHeader("Accept-Language", fresh, "Vary: Accept-Language")))
	crowds := map[string][]*call{}
	for language := range strings.FieldsSeq("de fr ja pt sv") {
		crowds[language] = c.gather(6, "Accept-Language: "+language)
	}
	held.open()
	for language, crowd := range crowds {
		for _, waiting := range crowd {
			waiting.finish().want(language)
		}
	}
	c.web.wantRequests(len(crowds))
}

func TestACrowdForDifferentRangesCostsOneRequest(t *testing.T) {
	t.Parallel()
	const step = 200 * kib
	film := noise(12*step, 1)
	held := make(gate)
	c := start(t, held.before(file(film, fresh, firstTag)))
	var crowd []*call
	for i := range 12 {
		crowd = append(crowd, c.join(everyNode[i%len(everyNode)], "/", byteRange(i*step, i*step+100)))
	}
	held.open()
	for i, waiting := range crowd {
		waiting.finish().wantPart(film, i*step, i*step+100)
	}
	c.web.wantRequests(1)
}

// Asking in turn would make the last of them wait for all the others.
func TestThoseWhoWaitedForAPrivateReplyThenAskSideBySide(t *testing.T) {
	t.Parallel()
	first := make(gate)
	others := make(gate)
	c := start(t, inTurn(first.before(page("yours", private)), others.before(page("yours", private))))
	// Each node learns from its own first reply, so the other nodes have only one client each.
	crowd := []*call{c.join(edge, "/")}
	c.web.awaitRequests(1)
	crowd = append(crowd, c.gather(len(everyNode))...)
	for len(crowd) < crowdSize {
		crowd = append(crowd, c.join(edge, "/"))
	}
	first.open()
	c.web.awaitRequests(crowdSize)
	others.open()
	for _, waiting := range crowd {
		waiting.finish().want("yours")
	}
}
