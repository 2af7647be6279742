package sitetest

import (
	"fmt"
	"maps"
	"net/http"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

// privacy is one way in which a reply comes to be for one visitor only.
type privacy struct {
	// reply has the header lines of the web server's reply.
	reply []string
	// credential is the header in which each visitor also sends its name, if there is one.
	credential string
}

// saidByTheReply has the ways that a reply states itself, so that they also take back an earlier public reply.
var saidByTheReply = map[string]privacy{
	"private":                     {reply: []string{"Cache-Control: private, max-age=600"}},
	"PRIVATE on a second line":    {reply: []string{"Cache-Control: s-maxage=600", "Cache-Control: PRIVATE"}},
	"no-store":                    {reply: []string{"Cache-Control: max-age=600, no-store"}},
	"Set-Cookie":                  {reply: []string{fresh, "Set-Cookie: session=1"}},
	"Set-Cookie beside public":    {reply: []string{"Cache-Control: public, s-maxage=600", "Set-Cookie: session=1"}},
	"Set-Cookie beside the CDN's": {reply: []string{"CDN-Cache-Control: max-age=600", "Set-Cookie: session=1"}},
	"CDN-Cache-Control no-store":  {reply: []string{fresh, "CDN-Cache-Control: no-store"}},
	"CDN-Cache-Control private":   {reply: []string{fresh, "CDN-Cache-Control: private"}},
	"broken CDN-Cache-Control":    {reply: []string{private, "CDN-Cache-Control: max-age=600, &&"}},
	"Surrogate-Control no-store":  {reply: []string{fresh, "Surrogate-Control: no-store"}},
	"X-Accel-Expires":             {reply: []string{fresh, "X-Accel-Expires: 0"}},
	"Vary on everything":          {reply: []string{fresh, "Vary: Accept", "Vary: *"}},
	"Vary on Cookie":              {reply: []string{fresh, "Vary: cookie"}, credential: "Cookie"},
}

// everyPrivacy adds the ways that follow from the request.
func everyPrivacy() map[string]privacy {
	all := maps.Clone(saidByTheReply)
	all["Authorization"] = privacy{reply: []string{fresh}, credential: "Authorization"}
	all["Cookie and no lifetime"] = privacy{reply: []string{inMarch}, credential: "Cookie"}
	return all
}

// as returns the header lines of a visitor's requests.
func (p privacy) as(visitor string) []string {
	lines := []string{"X-Visitor: " + visitor}
	if p.credential != "" {
		lines = append(lines, p.credential+": name="+visitor)
	}
	return lines
}

// site gives each visitor a page with its name.
func (p privacy) site() http.HandlerFunc { return echoHeader("X-Visitor", p.reply...) }

// membersOnly confirms the public report to alice, but as private now, and refuses everyone else.
func (p privacy) membersOnly() http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Visitor") == "alice" {
			file("report", with(p.reply, firstTag)...)(w, r)
			return
		}
		answer(http.StatusForbidden, "members only", noStore)(w, r)
	}
}

// wantOwnPages sends a new visitor to each node, and expects each to get the page with its name.
func (p privacy) wantOwnPages(c *cdn) {
	c.t.Helper()
	for _, node := range everyNode {
		visitor := "visitor-of-" + node
		c.at(node).get("/", p.as(visitor)...).want(visitor)
	}
}

// wantOwnPagesInACrowd has visitors at every node wait behind alice, and expects each to get its own page.
func (p privacy) wantOwnPagesInACrowd(c *cdn) {
	c.t.Helper()
	held := make(gate)
	c.web.become(held.before(p.site()))
	before := len(c.web.asked())
	crowd := map[string]*call{"alice": c.join(edge, "/", p.as("alice")...)}
	c.web.awaitRequests(before + 1)
	for i := range 6 {
		visitor := fmt.Sprint("visitor-", i)
		crowd[visitor] = c.join(everyNode[i%len(everyNode)], "/", p.as(visitor)...)
	}
	held.open()
	for visitor, waiting := range crowd {
		waiting.finish().want(visitor)
	}
	c.web.wantRequests(before + len(crowd))
}

// wantStrangersRefused expects no node to give a stranger the report, or alice's cookie.
func (p privacy) wantStrangersRefused(c *cdn) {
	c.t.Helper()
	for _, node := range everyNode {
		got := c.at(node).get("/", p.as("stranger")...)
		got.wantBoth(http.StatusForbidden, "members only")
		got.wantHeader("Set-Cookie", "")
	}
}

// awaitNoCopy waits until a node has no reply for a stranger, however stale. It causes no fetch itself.
func awaitNoCopy(c *cdn, node string) {
	c.t.Helper()
	daemontest.Eventually(c.t, node+" to drop its stale copy", func() bool {
		probe := c.at(node).begin(http.MethodGet, "/", "Cache-Control: only-if-cached, max-stale")
		defer probe.leave()
		return probe.finish().status == http.StatusGatewayTimeout
	})
}

func TestAPrivateFirstReplyIsNotShared(t *testing.T) {
	eachCase(t, everyPrivacy(), func(t *testing.T, p privacy) {
		c := start(t, p.site())
		got := c.get("/", p.as("alice")...)
		got.want("alice")
		got.wantHeader("Set-Cookie", headerOf(p.reply).Get("Set-Cookie"))
		p.wantOwnPages(c)
		c.web.wantRequests(1 + len(everyNode))
	})
}

func TestThoseWhoWaitedForAPrivateReplyGetTheirOwn(t *testing.T) {
	eachCase(t, everyPrivacy(), func(t *testing.T, p privacy) {
		p.wantOwnPagesInACrowd(start(t, p.site()))
	})
}

func TestAPrivateReplyToARevalidationIsNotShared(t *testing.T) {
	eachCase(t, everyPrivacy(), func(t *testing.T, p privacy) {
		c := start(t, file("report", fresh, aged, firstTag))
		c.wantEverywhere("/", "report")
		c.web.become(p.site())
		c.get("/", p.as("alice")...).want("alice")
		p.wantOwnPages(c)
	})
}

func TestThoseWhoWaitedForAPrivateRevalidationGetTheirOwn(t *testing.T) {
	eachCase(t, everyPrivacy(), func(t *testing.T, p privacy) {
		c := start(t, file("report", fresh, aged, firstTag))
		c.wantEverywhere("/", "report")
		p.wantOwnPagesInACrowd(c)
	})
}

func TestAPrivate304RenewsThePageForNobodyElse(t *testing.T) {
	eachCase(t, saidByTheReply, func(t *testing.T, p privacy) {
		c := start(t, file("report", fresh, aged, firstTag))
		c.wantEverywhere("/", "report")
		c.web.become(p.membersOnly())
		got := c.get("/", p.as("alice")...)
		got.want("report")
		got.wantHeader("Set-Cookie", headerOf(p.reply).Get("Set-Cookie"))
		p.wantStrangersRefused(c)
	})
}

func TestThoseWhoWaitedForAPrivate304AreNotGivenThePage(t *testing.T) {
	eachCase(t, saidByTheReply, func(t *testing.T, p privacy) {
		c := start(t, file("report", fresh, aged, firstTag))
		c.wantEverywhere("/", "report")
		before := len(c.web.asked())
		held := make(gate)
		c.web.become(held.before(p.membersOnly()))
		member := c.join(edge, "/", p.as("alice")...)
		c.web.awaitRequests(before + 1)
		strangers := c.gather(3, p.as("stranger")...)
		held.open()
		member.finish().want("report")
		for _, stranger := range strangers {
			stranger.finish().wantStatus(http.StatusForbidden)
		}
	})
}

func TestAPageThatTurnedPrivateIsNotServedWhileRevalidating(t *testing.T) {
	eachCase(t, saidByTheReply, func(t *testing.T, p privacy) {
		c := start(t, file("report", fresh, aged, whileRevalidating, firstTag))
		c.get("/").want("report")
		c.web.become(p.membersOnly())
		c.get("/", p.as("alice")...).want("report")
		awaitNoCopy(c, edge)
		p.wantStrangersRefused(c)
	})
}

func TestAPageThatTurnedPrivateIsNotServedWhenTheWebServerFails(t *testing.T) {
	eachCase(t, saidByTheReply, func(t *testing.T, p privacy) {
		c := start(t, file("report", fresh, aged, ifError, firstTag))
		c.get("/").want("report")
		c.web.become(p.membersOnly())
		c.get("/", p.as("alice")...).want("report")
		c.web.become(answer(http.StatusServiceUnavailable, "down"))
		for _, node := range everyNode {
			c.at(node).get("/", p.as("stranger")...).wantStatus(http.StatusServiceUnavailable)
		}
	})
}

// To the site the CDN is one cache, so what it has said to one node holds for the stale copies of all.
func TestAPageThatTurnedPrivateLeavesTheOtherNodesToo(t *testing.T) {
	eachCase(t, map[string]string{
		"stale-while-revalidate": whileRevalidating,
		"stale-if-error":         ifError,
	}, func(t *testing.T, allowance string) {
		p := saidByTheReply["private"]
		c := start(t, file("report", fresh, aged, allowance, firstTag))
		c.at(otherEdge).get("/").want("report")
		c.web.become(p.membersOnly())
		c.get("/", with(p.as("alice"), "Cache-Control: no-cache")...).want("report")
		awaitNoCopy(c, otherEdge)
		c.web.become(answer(http.StatusServiceUnavailable, "down"))
		c.at(otherEdge).get("/").wantStatus(http.StatusServiceUnavailable)
	})
}

func TestAPrivateReplyIsNotKeptForTimesOfFailure(t *testing.T) {
	eachCase(t, everyPrivacy(), func(t *testing.T, p privacy) {
		c := start(t, echoHeader("X-Visitor", with(p.reply, aged, ifError, whileRevalidating)...))
		c.get("/", p.as("alice")...).want("alice")
		c.web.become(answer(http.StatusServiceUnavailable, "down"))
		for _, node := range everyNode {
			eager := with(p.as("stranger"), "Cache-Control: max-stale")
			c.at(node).get("/", eager...).wantStatus(http.StatusServiceUnavailable)
		}
	})
}

func TestARangeOfAPrivateFileIsNotShared(t *testing.T) {
	eachCase(t, everyPrivacy(), func(t *testing.T, p privacy) {
		statement := func(visitor string) string { return strings.Repeat(visitor, 100*kib) }
		c := start(t, func(w http.ResponseWriter, r *http.Request) {
			file(statement(r.Header.Get("X-Visitor")), with(p.reply, firstTag)...)(w, r)
		})
		for _, visit := range [][2]string{{"alice", edge}, {"carol", edge}, {"david", otherEdge}} {
			visitor := visit[0]
			got := c.at(visit[1]).get("/", with(p.as(visitor), byteRange(1000, 2000))...)
			got.wantPart(statement(visitor), 1000, 2000)
		}
		c.web.wantRequests(3)
	})
}

func TestACookieMakesAReplyOfAnyStatusPrivate(t *testing.T) {
	eachCase(t, map[string]int{
		"a redirect":   http.StatusMovedPermanently,
		"a 404":        http.StatusNotFound,
		"a failure":    http.StatusInternalServerError,
		"a busy reply": http.StatusServiceUnavailable,
	}, func(t *testing.T, status int) {
		held := make(gate)
		c := start(t, held.before(func(w http.ResponseWriter, r *http.Request) {
			visitor := r.Header.Get("X-Visitor")
			answer(status, visitor, fresh, "Set-Cookie: name="+visitor)(w, r)
		}))
		first := c.join(edge, "/", "X-Visitor: alice")
		c.web.awaitRequests(1)
		others := c.gather(3, "X-Visitor: stranger")
		held.open()
		first.finish().wantBoth(status, "alice")
		others = append(others, c.begin(http.MethodGet, "/", "X-Visitor: stranger"))
		for _, other := range others {
			got := other.finish()
			got.wantStatus(status)
			if strings.Contains(got.body+got.header.Get("Set-Cookie"), "alice") {
				t.Fatalf("%v and the cookie %q", got, got.header.Get("Set-Cookie"))
			}
		}
	})
}

func TestVaryUsesTheAddressesThatTheWebServerIsSent(t *testing.T) {
	t.Parallel()
	c := start(t, echoHeader("X-Forwarded-For", fresh, "Vary: X-Forwarded-For"))
	c.from("127.0.0.2").get("/").want("127.0.0.2")
	for _, node := range everyNode {
		third := c.at(node).from("127.0.0.3")
		third.get("/", "X-Forwarded-For: 127.0.0.2").want("127.0.0.2, 127.0.0.3")
		third.get("/").want("127.0.0.3")
		c.at(node).from("127.0.0.2").get("/").want("127.0.0.2")
	}
	c.web.wantRequests(3)
}

func TestVaryDoesNotUseAHeaderThatTheWebServerIsNotSent(t *testing.T) {
	hidden := []string{"Accept-Language: de", "Connection: Accept-Language"}
	plain := []string{"Accept-Language: de"}
	type visit struct {
		headers []string
		want    string
	}
	eachCase(t, map[string][]visit{
		"when it stores a reply": {{hidden, ""}, {plain, "de"}},
		"when it finds a reply":  {{plain, "de"}, {hidden, ""}},
	}, func(t *testing.T, visits []visit) {
		c := start(t, echoHeader("Accept-Language", fresh, "Vary: Accept-Language"))
		for _, v := range visits {
			c.wantEverywhere("/", v.want, v.headers...)
		}
	})
}

func TestA304ThatAddsVaryNarrowsWhoGetsThePage(t *testing.T) {
	t.Parallel()
	c := start(t, file("de", fresh, aged, firstTag))
	c.wantEverywhere("/", "de")
	c.web.become(inTurn(
		file("de", fresh, firstTag, "Vary: Accept-Language"),
		echoHeader("Accept-Language", fresh, "Vary: Accept-Language"),
	))
	c.get("/", "Accept-Language: de").want("de")
	c.wantEverywhere("/", "fr", "Accept-Language: fr")
}
