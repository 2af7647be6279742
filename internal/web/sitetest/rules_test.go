package sitetest

import (
	"maps"
	"net/http"
	"strings"
	"testing"
)

func withRules(rules ...string) option {
	return withOrigin("rules: [" + strings.Join(rules, ", ") + "]")
}

var anHourForAll = withRules("{path: /*, ttl: 1h}")

func TestATTLGivesALifetimeToPoorReplies(t *testing.T) {
	eachCase(t, map[string][]string{
		"no cache headers": nil,
		"only an ETag":     {firstTag},
		"max-age=0":        {"Cache-Control: max-age=0"},
		"a past Expires":   {"Expires: Thu, 01 Jan 1970 00:00:00 GMT"},
	}, func(t *testing.T, headers []string) {
		c := start(t, page("logo", headers...), withRules("{path: /static/*, ttl: 1h}"))
		c.wantEverywhere("/static/img/logo.png?v=1", "logo")
		c.web.wantRequests(1)
		c.web.become(page("changed", headers...))
		c.get("/news").want("changed")
		c.web.become(page("changed again", headers...))
		c.get("/news").want("changed again")
	})
}

func TestATTLShortensALifetimeToo(t *testing.T) {
	t.Parallel()
	c := start(t, inTurn(page("old", fresh, "Age: 100"), page("new", fresh)), withRules("{path: /*, ttl: 1m}"))
	c.get("/").want("old")
	c.wantEverywhere("/", "new")
}

func TestATTLStartsAgainAfterA304(t *testing.T) {
	t.Parallel()
	c := start(t, inTurn(file("logo", firstTag, "Age: 4000"), file("logo", firstTag)), anHourForAll)
	c.get("/").want("logo")
	c.wantEverywhere("/", "logo")
	c.web.wantRequests(2)
}

func TestATTLDoesNotKeepAFailure(t *testing.T) {
	t.Parallel()
	c := start(t, inTurn(answer(http.StatusServiceUnavailable, "busy"), page("logo")), anHourForAll)
	c.get("/").wantStatus(http.StatusServiceUnavailable)
	c.wantEverywhere("/", "logo")
}

func TestATTLNeverSharesAPrivateReply(t *testing.T) {
	eachCase(t, everyPrivacy(), func(t *testing.T, p privacy) {
		c := start(t, p.site(), anHourForAll)
		p.wantOwnPagesInACrowd(c)
		p.wantOwnPages(c)
	})
}

func TestCacheFalseSendsEveryRequestToTheWebServer(t *testing.T) {
	eachCase(t, map[string]string{
		"a plain path":      "/admin/users?page=2",
		"an escaped letter": "/%61dmin/users",
		"a doubled slash":   "/admin//users",
		"a leading slash":   "//admin/users",
		"a dot segment":     "/./admin/users",
		"by another folder": "/static/../admin/users",
	}, func(t *testing.T, target string) {
		c := start(t, echoHeader("X-Visitor", fresh), withRules("{path: /static/*, ttl: 1h}", "{path: /admin/*, cache: false}"))
		for _, visitor := range []string{"alice", "bob"} {
			c.wantEverywhere(target, visitor, "X-Visitor: "+visitor)
		}
		c.web.wantRequests(2 * len(everyNode))
	})
}

func TestTheFirstRuleThatMatchesApplies(t *testing.T) {
	t.Parallel()
	c := start(t, page("hello"), withRules("{path: /admin/*.css, ttl: 1h}", "{path: /admin/*, cache: false}", "{path: /*, ttl: 1h}"))
	requests := 0
	for target, cost := range map[string]int{"/admin/a.css": 1, "/admin/users": 3, "/admin/users?as=a.css": 3, "/administration": 1} {
		c.wantEverywhere(target, "hello")
		requests += cost
		c.web.wantRequests(requests)
	}
}

var withoutTracking = withRules("{path: /shop/*, ignore_query: [utm_*, fbclid]}")

func TestIgnoredParametersDoNotTellObjectsApart(t *testing.T) {
	t.Parallel()
	c := start(t, pageOf(func(r *http.Request) string { return r.URL.Query().Get("id") }, fresh), withoutTracking)
	objects := map[string][]string{
		"":  {"?utm_source=mail", "", "?fbclid=1&utm_medium=2", "?fbclid"},
		"1": {"?id=1&utm_source=mail", "?id=1", "?utm_source=news&id=1&fbclid=3"},
		"2": {"?id=2", "?fbclid=1&id=2"},
	}
	for id, queries := range objects {
		for _, query := range queries {
			c.wantEverywhere("/shop/item"+query, id)
		}
	}
	c.web.wantRequests(len(objects))
}

func TestOtherParametersAndPathsAreNotIgnored(t *testing.T) {
	t.Parallel()
	c := start(t, echoTarget(fresh), withoutTracking)
	for _, target := range []string{
		"/shop/item", "/shop/item?fbclid2=1", "/shop/item?my_utm_a=1", "/shop/item?a=utm_b", "/blog", "/blog?utm_source=mail",
	} {
		c.get(target).want(target)
	}
}

// A page that repeats its URL would otherwise show one visitor's parameters to all.
func TestAnIgnoredParameterDoesNotChangeThePageOfOthers(t *testing.T) {
	t.Parallel()
	c := start(t, echoTarget(fresh), withoutTracking)
	c.get("/shop/item?id=1&utm_source=alice").wantStatus(http.StatusOK)
	c.wantEverywhere("/shop/item?id=1", "/shop/item?id=1")
}

func TestAnInvalidationIgnoresTheSameParameters(t *testing.T) {
	const tracked = "/shop/item?id=1&utm_source=mail"
	eachCase(t, map[string]func(*cdn){
		"a purge": func(c *cdn) { c.purge(tracked) },
		"a PUT":   func(c *cdn) { c.send(http.MethodPut, tracked, "new").want("done") },
	}, func(t *testing.T, invalidate func(*cdn)) {
		c := start(t, page("old", fresh), withoutTracking)
		c.wantEverywhere("/shop/item?id=1&fbclid=2", "old")
		c.web.become(editable("new", page("done")))
		invalidate(c)
		c.wantEverywhere("/shop/item?id=1&fbclid=2", "new")
	})
}

var withoutCookies = withRules("{path: /static/*, ttl: 1h, drop_cookies: true}")

func TestDropCookiesRemovesThemBothWaysAndSharesTheFile(t *testing.T) {
	t.Parallel()
	c := start(t, echoHeader("Cookie", "Set-Cookie: session=1", "Vary: Cookie"), withoutCookies)
	for _, node := range everyNode {
		got := c.at(node).get("/static/a.css", "Cookie: name="+node)
		got.want("")
		got.wantHeader("Set-Cookie", "")
	}
	c.web.wantRequests(1)

	for _, target := range []string{"/account", "/static/../account"} {
		got := c.get(target, "Cookie: name=alice")
		got.want("name=alice")
		got.wantHeader("Set-Cookie", "session=1")
	}
}

func TestDropCookiesSharesNothingThatIsPrivateForAnotherReason(t *testing.T) {
	others := everyPrivacy()
	maps.DeleteFunc(others, func(name string, _ privacy) bool { return strings.Contains(name, "Cookie") })
	eachCase(t, others, func(t *testing.T, p privacy) {
		c := start(t, echoHeader("X-Visitor", with(p.reply, "Set-Cookie: session=1")...), withRules("{path: /*, ttl: 1h, drop_cookies: true}"))
		c.get("/", p.as("alice")...).wantHeader("Set-Cookie", "")
		p.wantOwnPages(c)
	})
}
