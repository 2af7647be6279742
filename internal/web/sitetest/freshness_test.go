package sitetest

import (
	"net/http"
	"testing"
)

func TestAFreshReplyIsFetchedOnceForAllNodes(t *testing.T) {
	eachCase(t, map[string][]string{
		"max-age":                           {fresh},
		"s-maxage over max-age":             {"Cache-Control: max-age=0, s-maxage=600"},
		"CDN-Cache-Control alone":           {"CDN-Cache-Control: max-age=600"},
		"CDN-Cache-Control over no-store":   {noStore, "CDN-Cache-Control: max-age=600"},
		"CDN-Cache-Control over no-cache":   {"Cache-Control: no-cache", "CDN-Cache-Control: max-age=600"},
		"CDN-Cache-Control over Expires":    {"Expires: 0", "CDN-Cache-Control: max-age=600"},
		"Surrogate-Control over no seconds": {"Cache-Control: max-age=0", "Surrogate-Control: max-age=600"},
	}, func(t *testing.T, headers []string) {
		c := start(t, page("hello", headers...))
		c.get("/").want("hello")
		c.wantEverywhere("/", "hello")
		c.web.wantRequests(1)
	})
}

func TestAStaleReplyIsFetchedAgain(t *testing.T) {
	eachCase(t, map[string][]string{
		"by its Age":                  {fresh, aged},
		"by no-cache":                 {"Cache-Control: no-cache, max-age=600"},
		"by CDN-Cache-Control":        {fresh, "CDN-Cache-Control: max-age=0"},
		"by the CDN's no-cache":       {fresh, "CDN-Cache-Control: no-cache"},
		"by its Age, for the CDN":     {"Cache-Control: max-age=9000", "CDN-Cache-Control: max-age=600", aged},
		"in spite of a browser's SWR": {fresh, whileRevalidating, "CDN-Cache-Control: max-age=600", aged},
	}, func(t *testing.T, headers []string) {
		c := start(t, file("old", with(headers, firstTag)...))
		c.wantEverywhere("/", "old")
		c.web.become(file("new", with(headers, secondTag)...))
		c.wantEverywhere("/", "new")
	})
}

func TestBrowsersStillGetTheirOwnCacheControl(t *testing.T) {
	t.Parallel()
	c := start(t, page("hello", noStore, "CDN-Cache-Control: max-age=600"))
	for _, node := range everyNode {
		c.at(node).get("/").wantHeader("Cache-Control", "no-store")
	}
	c.web.wantRequests(1)
}

func TestARevalidationRenewsTheReplyWithoutItsBody(t *testing.T) {
	t.Parallel()
	body := noise(300*kib, 1)
	c := start(t, file(body, fresh, aged, firstTag))
	c.get("/").want(body)
	c.web.become(file(body, fresh, firstTag))
	c.wantEverywhere("/", body)
	c.web.wantRequests(2)
	c.web.wantAtMostBytes(len(body))
}

func TestStaleIfErrorCoversEveryFailure(t *testing.T) {
	eachCase(t, map[string]http.HandlerFunc{
		"500":                 answer(http.StatusInternalServerError, "down"),
		"502 that is private": answer(http.StatusBadGateway, "down", private),
		"503 with a lifetime": answer(http.StatusServiceUnavailable, "down", fresh),
		"503 with a cookie":   answer(http.StatusServiceUnavailable, "down", "Set-Cookie: server=2"),
		"504 with no-store":   answer(http.StatusGatewayTimeout, "down", noStore),
		"a broken connection": hangUp,
	}, func(t *testing.T, failing http.HandlerFunc) {
		c := start(t, page("home", fresh, aged, ifError))
		c.get("/").want("home")
		c.web.become(failing)
		c.get("/").want("home")
		c.wantEverywhere("/", "home")
	})
}

func TestAURLIsCachedAgainAfterAReplyThatCouldNotBe(t *testing.T) {
	eachCase(t, map[string]http.HandlerFunc{
		"a 404 with no-store": answer(http.StatusNotFound, "not yet", noStore),
		"a private preview":   page("preview", private),
		"a cookie":            page("welcome", fresh, "Set-Cookie: seen=1"),
	}, func(t *testing.T, first http.HandlerFunc) {
		film := noise(mib, 1)
		c := start(t, inTurn(first, file(film, fresh, firstTag)))
		c.get("/film")
		for range 10 {
			c.get("/film", byteRange(0, 1000)).wantPart(film, 0, 1000)
		}
		c.web.wantAtMostRequests(3)
	})
}
