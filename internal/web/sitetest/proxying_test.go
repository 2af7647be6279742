package sitetest

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

// echoBody is a site that answers with what it was sent.
func echoBody(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		hangUp(w, r)
	}
	page(string(body), noStore)(w, r)
}

var cachedAndPassed = map[string]string{"GET": http.MethodGet, "POST": http.MethodPost}

// All the targets go through one CDN, so two that it takes for the same object fail too.
func TestATargetArrivesAsItWasSent(t *testing.T) {
	targets := []string{
		"/a/b", "/a%2Fb", "/a%2Fb|c", "/a%2Fb^c", "/a%252Fb", "/a/b/", "/a//b", "/A/b",
		"/a%20b", "/a+b", "/a;v=1", "/a%3Fb", "/a%23b", "/caf%C3%A9", "/a[1]", "/a..b",
		"/p", "/p?", "/p?a=1;b=2", "/p?a=1&b=2", "/p?b=2&a=1", "/p?z=%zz&a=|", "/p?next=/../x",
		"/" + longPart + "1", "/" + longPart + "2",
	}
	eachCase(t, cachedAndPassed, func(t *testing.T, method string) {
		c := start(t, echoTarget(fresh))
		for _, target := range targets {
			c.begin(method, target).finish().want(target)
		}
	})
}

func TestDotSegmentsAreResolvedOrPassedOn(t *testing.T) {
	t.Parallel()
	c := start(t, echoTarget(fresh))
	c.get("/css/../img/a.png").wantUnmixed("/img/a.png", "/css/../img/a.png")
	c.get("/img/./b.png").wantUnmixed("/img/b.png", "/img/./b.png")
}

func TestDotSegmentsDoNotLeaveTheSitesFolder(t *testing.T) {
	t.Parallel()
	c := start(t, echoTarget(fresh), func(plan *daemontest.Plan) { plan.WebServer += "/shop" })
	c.get("/a").want("/shop/a")
	for _, target := range []string{"/../a", "/b/../../a", "/%2e%2e/a", "/b/..%2F..%2Fa", "/b//../../a"} {
		got := c.get(target)
		if got.status == http.StatusBadRequest {
			continue
		}
		got.wantStatus(http.StatusOK)
		reached := path.Clean(c.web.last().URL.Path)
		if !strings.HasPrefix(reached, "/shop/") {
			t.Errorf("%s reached %s", target, reached)
		}
	}
}

func TestARedirectKeepsVisitorsOnTheCDN(t *testing.T) {
	// In each form, HOST stands for the Host that the web server was sent.
	type redirect struct{ form, want string }
	eachCase(t, map[string]redirect{
		"a full URL":          {"http://HOST/login?to=%2F#top", "http://" + host + "/login?to=%2F#top"},
		"to HTTPS":            {"https://HOST/login", "https://" + host + "/login"},
		"no path":             {"http://HOST", "http://" + host + "/"},
		"only a query":        {"http://HOST?from=old", "http://" + host + "/?from=old"},
		"no scheme":           {"//HOST/login", "http://" + host + "/login"},
		"a scheme in capital": {"HTTP://HOST/login", "http://" + host + "/login"},
		"a doubled slash":     {"http://HOST//other.example/", "http://" + host + "//other.example/"},
		"a relative path":     {"login", "http://" + host + "/shop/login"},
		"another site":        {"https://other.example/login", "https://other.example/login"},
	}, func(t *testing.T, r redirect) {
		c := start(t, func(w http.ResponseWriter, request *http.Request) {
			answer(http.StatusFound, "", fresh, "Location: "+strings.ReplaceAll(r.form, "HOST", request.Host))(w, request)
		})
		for _, method := range []string{http.MethodGet, http.MethodGet, http.MethodPost} {
			got := c.begin(method, "/shop/cart").finish()
			got.wantStatus(http.StatusFound)
			wantLocation(got, "http://"+host+"/shop/cart", r.want)
		}
	})
}

// wantLocation checks where a browser that asked for a URL goes next.
func wantLocation(got reply, asked, want string) {
	got.t.Helper()
	base, err := url.Parse(asked)
	daemontest.Must(got.t, err)
	next, err := base.Parse(got.header.Get("Location"))
	daemontest.Must(got.t, err)
	next.Path = cmp.Or(next.Path, "/")
	if next.String() != want {
		got.t.Fatalf("%v and Location %q, which leads to %s, want %s", got, got.header.Get("Location"), next, want)
	}
}

func TestHeadersForOneConnectionGoNoFurther(t *testing.T) {
	eachCase(t, cachedAndPassed, func(t *testing.T, method string) {
		c := start(t, page("hello", fresh, "Connection: X-Hop", "X-Hop: 1", "X-Kept: 1", "X-Kept: 2"))
		got := c.begin(method, "/", "Connection: X-Hop", "X-Hop: 1", "Keep-Alive: timeout=5", "X-Kept: 3").finish()
		got.wantHeader("X-Hop", "")
		got.wantHeader("X-Kept", "1, 2")
		// The last two are what Go's client would add of its own accord.
		for name, want := range map[string]string{"X-Kept": "3", "X-Hop": "", "Keep-Alive": "", "User-Agent": "", "Accept-Encoding": ""} {
			sent := c.web.last().Header.Get(name)
			if sent != want {
				t.Errorf("the web server was sent %s %q, want %q", name, sent, want)
			}
		}
	})
}

func TestAnOfferOfH2CDoesNotPassTheCacheBy(t *testing.T) {
	t.Parallel()
	c := start(t, page("hello", fresh))
	c.wantEverywhere("/", "hello", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk")
	c.web.wantRequests(1)
	if c.web.last().Header.Get("Upgrade") != "" {
		t.Error("the offer was passed to the web server")
	}
}

func TestAWebSocketCarriesBytesBothWays(t *testing.T) {
	t.Parallel()
	c := start(t, inTurn(page("a page", fresh), func(w http.ResponseWriter, _ *http.Request) {
		socket, buffered, err := http.NewResponseController(w).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		defer socket.Close()
		_, _ = io.WriteString(socket, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
		line, _ := buffered.ReadString('\n')
		_, _ = io.WriteString(socket, strings.ToUpper(line))
	}))
	c.get("/chat").want("a page")
	chat := c.begin(http.MethodGet, "/chat", "Connection: Upgrade", "Upgrade: websocket")
	chat.wantHead(http.StatusSwitchingProtocols)
	chat.write("hello\n")
	line, err := chat.input.ReadString('\n')
	if line != "HELLO\n" {
		t.Fatalf("the answer was %q (%v)", line, err)
	}
}

func TestEarlyHintsArriveBeforeThePageIsMade(t *testing.T) {
	const link = "</a.css>; rel=preload"
	eachCase(t, map[string]string{"private": noStore, "public": fresh}, func(t *testing.T, cacheControl string) {
		held := make(gate)
		c := start(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Link", link)
			w.WriteHeader(http.StatusEarlyHints)
			w.Header().Del("Link")
			held.before(page("page", cacheControl))(w, r)
		})
		visit := c.begin(http.MethodGet, "/")
		hints := visit.wantHead(http.StatusEarlyHints)
		if hints.Get("Link") != link {
			t.Errorf("the hints were %v", hints)
		}
		held.open()
		got := visit.finish()
		got.want("page")
		got.wantHeader("Link", "")
		c.connect().request("GET / HTTP/1.0").wantHead(http.StatusOK)
	})
}

func TestTheWebServerDecidesWhetherAnUploadIsSent(t *testing.T) {
	upload := noise(mib, 1)
	eachCase(t, edgeAndEgress, func(t *testing.T, node string) {
		c := start(t, inTurn(answer(http.StatusUnauthorized, "log in"), echoBody))
		refused := c.at(node).begin(http.MethodPut, "/upload", lengthOf(upload), "Expect: 100-continue")
		refused.wantHead(http.StatusUnauthorized)

		accepted := c.at(node).begin(http.MethodPut, "/upload", lengthOf(upload), "Expect: 100-continue")
		accepted.wantHead(http.StatusContinue)
		accepted.write(upload)
		accepted.finish().want(upload)
	})
}

// The client sends all before it reads, so a node that closes the connection too soon resets it.
func TestAnEarlyRefusalOfAnUploadReachesTheClient(t *testing.T) {
	eachCase(t, edgeAndEgress, func(t *testing.T, node string) {
		c := start(t, func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).EnableFullDuplex() // HTTP/1.1 always can.
			answer(http.StatusRequestEntityTooLarge, "too large", "Connection: close")(w, r)
			push(w, "")
			_, _ = io.Copy(io.Discard, r.Body)
		})
		for range 3 {
			c.at(node).send(http.MethodPost, "/upload", noise(16*mib, 1)).wantBoth(http.StatusRequestEntityTooLarge, "too large")
		}
	})
}

func TestAChunkedUploadArrivesWhole(t *testing.T) {
	t.Parallel()
	part := noise(300*kib, 1)
	c := start(t, echoBody)
	upload := c.begin(http.MethodPost, "/upload", "Transfer-Encoding: chunked")
	upload.write(strings.Repeat(fmt.Sprintf("%x\r\n%s\r\n", len(part), part), 2) + "0\r\n\r\n")
	upload.finish().want(part + part)
}

func TestAClientThatHasFinishedSendingGetsItsReply(t *testing.T) {
	type exchange struct{ method, upload, cacheControl string }
	eachCase(t, map[string]exchange{
		"a public page":  {http.MethodGet, "", fresh},
		"a private page": {http.MethodGet, "", private},
		"a POST":         {http.MethodPost, "order", noStore},
	}, func(t *testing.T, e exchange) {
		body := noise(mib, 1)
		held := make(gate)
		c := start(t, held.before(page(body, e.cacheControl)))
		visit := c.begin(e.method, "/", "Connection: close", lengthOf(e.upload))
		visit.write(e.upload)
		daemontest.Must(t, visit.socket.CloseWrite())
		c.web.awaitRequests(1)
		held.open()
		visit.finish().want(body)
	})
}

func TestTheFirstPOSTAfterTheEgressCrashedArrivesOnce(t *testing.T) {
	eachCase(t, map[string]int{"no body": 0, "a form": 100, "a file": mib}, func(t *testing.T, size int) {
		c := start(t, echoBody)
		c.send(http.MethodPost, "/order", "first").want("first")
		c.Crash(egress)
		c.Restart(egress)
		c.send(http.MethodPost, "/order", noise(size, 1)).want(noise(size, 1))
		c.web.wantRequests(2)
	})
}

func TestAPOSTThatMayHaveArrivedIsNotRepeated(t *testing.T) {
	eachCase(t, map[string]func(*cdn, gate){
		"the web server hangs up": func(_ *cdn, breakConnection gate) { breakConnection.open() },
		"the egress restarts":     func(c *cdn, _ gate) { c.Restart(egress) },
		"the egress crashes": func(c *cdn, _ gate) {
			c.Crash(egress)
			c.Restart(egress)
		},
	}, func(t *testing.T, interrupt func(*cdn, gate)) {
		breakConnection := make(gate)
		c := start(t, inTurn(echoBody, breakConnection.before(hangUp), echoBody))
		c.send(http.MethodPost, "/order", "first").want("first")
		order := c.begin(http.MethodPost, "/order", "Content-Length: 3")
		order.write("pay")
		c.web.awaitRequests(2)
		interrupt(c, breakConnection)
		got := order.finish()
		if got.status < http.StatusInternalServerError {
			t.Error(got)
		}
		c.web.wantRequests(2)
	})
}

func TestAPrivate304MayStateTheLengthOfWhatItLeavesOut(t *testing.T) {
	t.Parallel()
	c := start(t, func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		_, _ = io.WriteString(conn, "HTTP/1.1 304 Not Modified\r\nContent-Length: 55\r\nConnection: close\r\n\r\n")
	})
	c.get("/account", "Authorization: a", `If-None-Match: "1"`).wantBoth(http.StatusNotModified, "")
}
