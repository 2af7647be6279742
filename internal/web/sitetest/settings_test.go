package sitetest

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

const (
	alias   = "www." + host
	atAlias = "Host: " + alias
)

var withAlias = withOrigin("aliases: [" + alias + "]")

func TestAnAliasServesTheSameObjects(t *testing.T) {
	t.Parallel()
	c := start(t, page("hello", fresh), withAlias)
	c.get("/", atAlias).want("hello")
	c.wantEverywhere("/", "hello")
	c.wantEverywhere("/", "hello", "Host: WWW.Shop.Example:8080")
	c.get("/", "Host: cdn."+host).wantStatus(http.StatusMisdirectedRequest)
	c.web.wantRequests(1)
}

func TestAnInvalidationUnderOneHostCoversTheOthers(t *testing.T) {
	eachCase(t, map[string]func(*cdn){
		"a purge of the host":  func(c *cdn) { c.purge("/doc") },
		"a purge of the alias": func(c *cdn) { c.Purge(edge, "http://"+alias+"/doc") },
		"a PUT to the host":    func(c *cdn) { c.send(http.MethodPut, "/doc", "new") },
		"a PUT to the alias":   func(c *cdn) { c.send(http.MethodPut, "/doc", "new", atAlias) },
		"a Location at the alias": func(c *cdn) {
			c.web.become(editable("new", page("done", "Location: http://"+alias+"/doc")))
			c.send(http.MethodPost, "/edit", "new")
		},
	}, func(t *testing.T, invalidate func(*cdn)) {
		c := start(t, page("old", fresh), withAlias)
		c.wantEverywhere("/doc", "old")
		c.wantEverywhere("/doc", "old", atAlias)
		c.web.become(editable("new", page("done")))
		invalidate(c)
		c.wantEverywhere("/doc", "new", atAlias)
		c.wantEverywhere("/doc", "new")
	})
}

// The hosts share their objects, so a page made for one of them must suit the visitors of all.
func TestAVisitorOfAnAliasDoesNotChangeThePageOfTheHost(t *testing.T) {
	t.Parallel()
	c := start(t, echoHeader("X-Forwarded-Host", fresh), withAlias)
	c.get("/", atAlias).wantStatus(http.StatusOK)
	c.wantEverywhere("/", host)
}

func TestARedirectKeepsAVisitorAtTheAlias(t *testing.T) {
	t.Parallel()
	c := start(t, func(w http.ResponseWriter, r *http.Request) {
		answer(http.StatusFound, "", fresh, "Location: http://"+r.Host+"/login")(w, r)
	}, withAlias)
	wantLocation(c.get("/", atAlias), "http://"+alias+"/", "http://"+alias+"/login")
	wantLocation(c.get("/"), "http://"+host+"/", "http://"+host+"/login")
}

func echoHost(headers ...string) http.HandlerFunc {
	return pageOf(func(r *http.Request) string { return r.Host }, headers...)
}

func TestOriginHostIsTheHostThatTheWebServerIsSent(t *testing.T) {
	eachCase(t, cachedAndPassed, func(t *testing.T, method string) {
		usual := start(t, echoHost(fresh))
		usual.begin(method, "/").finish().want(usual.web.address)

		c := start(t, echoHost(fresh), withOrigin("origin_host: inner.example"), withAlias)
		c.begin(method, "/a").finish().want("inner.example")
		c.begin(method, "/b", atAlias).finish().want("inner.example")
	})
}

func TestARedirectToTheOriginHostKeepsVisitorsOnTheCDN(t *testing.T) {
	type redirect struct{ originHost, location, want string }
	eachCase(t, map[string]redirect{
		"an inner name":          {"inner.example", "http://inner.example/login", "http://" + host + "/login"},
		"with the default port":  {"inner.example", "http://INNER.example:80/login", "http://" + host + "/login"},
		"a name that is longer":  {"inner.example", "http://inner.example.org/login", "http://inner.example.org/login"},
		"the site's own, to TLS": {host, "https://" + host + "/login", "https://" + host + "/login"},
	}, func(t *testing.T, r redirect) {
		c := start(t, answer(http.StatusFound, "", "Location: "+r.location), withOrigin("origin_host: "+r.originHost))
		wantLocation(c.get("/"), "http://"+host+"/", r.want)
	})
}

// withWebServers replaces the site's web server by a list, of which all but the first are backups.
func withWebServers(first string, backups ...string) option {
	return func(plan *daemontest.Plan) {
		plan.WebServer = first
		withOrigin(`backups: ["` + strings.Join(backups, `", "`) + `"]`)(plan)
	}
}

// nobodyAt returns the base URL of a web server that is down.
func nobodyAt(t *testing.T) string { return "http://" + daemontest.FreeAddress(t) }

func TestBackupsAreTriedInOrder(t *testing.T) {
	eachCase(t, cachedAndPassed, func(t *testing.T, method string) {
		second := startWebServer(t, echoBody)
		third := startWebServer(t, echoBody)
		c := start(t, hangUp, withWebServers(nobodyAt(t), nobodyAt(t), second.url, third.url))
		upload := ""
		if method == http.MethodPost {
			upload = noise(300*kib, 1)
		}
		for _, node := range everyNode {
			c.at(node).send(method, "/", upload).want(upload)
		}
		second.wantRequests(len(everyNode))
		third.wantRequests(0)
	})
}

func TestABackupIsNotAskedWhileTheWebServerAnswers(t *testing.T) {
	t.Parallel()
	first := startWebServer(t, inTurn(answer(http.StatusNotFound, "no such page"), page("first")))
	backup := startWebServer(t, page("backup"))
	c := start(t, hangUp, withWebServers(first.url, backup.url))
	c.get("/a").wantStatus(http.StatusNotFound)
	c.get("/b").want("first")
	backup.wantRequests(0)
}

func TestAPOSTThatMayHaveArrivedIsNotSentToABackup(t *testing.T) {
	t.Parallel()
	first := startWebServer(t, hangUp)
	backup := startWebServer(t, echoBody)
	c := start(t, hangUp, withWebServers(first.url, backup.url))
	c.send(http.MethodPost, "/order", "pay").wantStatus(http.StatusBadGateway)
	backup.wantRequests(0)
}

func TestAFailedWebServerIsSkipped(t *testing.T) {
	t.Parallel()
	first := startWebServer(t, hangUp)
	backup := startWebServer(t, page("backup", noStore))
	c := start(t, hangUp, withWebServers(first.url, backup.url))
	c.get("/early").want("backup")
	c.wantEverywhere("/late", "backup")
	c.send(http.MethodPost, "/late", "order").want("backup")
	// The egress may check on the web server by itself, at another path.
	for _, request := range first.asked() {
		if request.URL.Path == "/late" {
			t.Errorf("the failed web server was sent a visitor's %s", request.Method)
		}
	}
}

func TestWithEveryWebServerDownTheFirstToReturnIsUsed(t *testing.T) {
	t.Parallel()
	address := daemontest.FreeAddress(t)
	c := start(t, hangUp, withWebServers(nobodyAt(t), "http://"+address))
	c.get("/").wantStatus(http.StatusBadGateway)
	startWebServerAt(t, address, page("backup"))
	c.get("/").want("backup")
}

func TestABackupIsSentTheOriginHostAndIsNotNamedInRedirects(t *testing.T) {
	t.Parallel()
	backup := startWebServer(t, echoHost())
	named := start(t, hangUp, withWebServers(nobodyAt(t), backup.url), withOrigin("origin_host: inner.example"))
	named.get("/").want("inner.example")

	backup.become(answer(http.StatusFound, "", "Location: "+backup.url+"/login"))
	unnamed := start(t, hangUp, withWebServers(nobodyAt(t), backup.url))
	wantLocation(unnamed.get("/"), "http://"+host+"/", "http://"+host+"/login")
}

// The egress waits some seconds before it tries again, so the failure comes before this test turns parallel.
func TestAFailedWebServerIsUsedAgainWhenItIsBack(t *testing.T) {
	address := daemontest.FreeAddress(t)
	backup := startWebServer(t, page("backup", noStore))
	c := start(t, hangUp, withWebServers("http://"+address, backup.url))
	c.get("/").want("backup")
	startWebServerAt(t, address, page("first", noStore))
	t.Parallel()
	browser := c.connect()
	daemontest.Eventually(t, "the first web server to be used again", func() bool {
		got := browser.request("GET / HTTP/1.1").finish()
		got.wantUnmixed("backup", "first")
		return got.body == "first"
	})
}

// Every loopback address is a trusted proxy, so these tests cannot be a client that is not one.
var proxyLists = map[string][]option{
	"without a list": nil,
	"beside a list":  {withSetting("trusted_proxies: [192.0.2.0/24]")},
}

func TestAProxyOnLoopbackIsBelieved(t *testing.T) {
	eachCase(t, proxyLists, func(t *testing.T, list []option) {
		c := start(t, pageOf(func(r *http.Request) string {
			return fmt.Sprint(r.Header.Values("X-Forwarded-Proto"), r.Header.Values("X-Forwarded-For"))
		}, noStore), list...)
		c.wantEverywhere("/", "[http] [127.0.0.1]")
		c.wantEverywhere("/", "[https] [198.51.100.1, 192.0.2.1, 127.0.0.1]",
			"X-Forwarded-Proto: https", "X-Forwarded-For: 198.51.100.1", "X-Forwarded-For: 192.0.2.1")
	})
}

// Otherwise the stored redirect would send a visitor who has TLS round in a circle.
func TestAProxysSchemeHasItsOwnCopy(t *testing.T) {
	t.Parallel()
	c := start(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Forwarded-Proto") == "https" {
			page("home", fresh)(w, r)
			return
		}
		answer(http.StatusMovedPermanently, "", fresh, "Location: https://"+host+"/")(w, r)
	})
	for _, node := range everyNode {
		c.at(node).get("/").wantStatus(http.StatusMovedPermanently)
		c.at(node).get("/", "X-Forwarded-Proto: https").want("home")
	}
	c.web.wantRequests(2)
}

func TestAForwardedHostDoesNotChangeThePageOfOthers(t *testing.T) {
	t.Parallel()
	c := start(t, echoHeader("X-Forwarded-Host", fresh))
	c.get("/", "X-Forwarded-Host: other.example").wantStatus(http.StatusOK)
	c.wantEverywhere("/", host)
}
