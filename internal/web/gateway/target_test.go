package gateway

import (
	"hash/maphash"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/ndn"
)

var shop = &directory.Origin{
	Prefix: ndn.MustParseName("/web/shop"), Host: "shop.example", HTTP: "http://192.0.2.7",
	Rules: []directory.Rule{{Path: "/news/*", IgnoreQuery: []string{"utm_*"}}},
}

func TestTheTargetThatAWebServerIsSent(t *testing.T) {
	const refused = ""
	for written, want := range map[string]string{
		"/a%2Fb|c?x=%zz":            "/a%2Fb|c?x=%zz",
		"//a//b?":                   "//a//b?",
		"http://shop.example":       "/",
		"http://shop.example?a=/b":  "/?a=/b",
		"http://shop.example/a%2Fb": "/a%2Fb",
		"/a/./b/../c?d=/../e":       "/a/c?d=/../e",
		"/a/b/%2E%2e":               "/a/",
		"/.well-known/a..b":         "/.well-known/a..b",
		"/a/../../secret":           refused,
		"/a/..%2Fsecret":            refused,
		"/a/..;/secret":             refused,
		"*":                         refused,
	} {
		got := resolveDots(targetOfURL(written))
		if checkTarget(got) != nil {
			got = refused
		}
		if got != want {
			t.Errorf("%q became %q, want %q", written, got, want)
		}
	}
}

func TestWhatAPurgeCovers(t *testing.T) {
	long := strings.Repeat("x", 400)
	for pattern, want := range map[string]struct{ covered, spared []string }{
		"/img/a":               {[]string{"/img/a", "/img/a?b", "/img/a/" + long, "//img/%61"}, []string{"/img/ab", "/img"}},
		"/img/":                {[]string{"/img", "/img/" + long, "//img//a"}, []string{"/imgs"}},
		"/s?q=café":            {[]string{"/s?q=caf%C3%A9"}, []string{"/s?q=caf"}},
		"/img/logo*":           {[]string{"/img/logo", "/img/logo-" + long}, []string{"/img/" + long}},
		"/img/" + long + "/":   {[]string{"/img/" + long + "/a"}, []string{"/img/y" + long, "/img/a"}},
		"/img/" + long + "*":   {[]string{"/img/" + long + "y"}, []string{"/img/y" + long}},
		"/a?" + long:           {[]string{"/a?" + long}, []string{"/a?" + long + "y", "/a"}},
		"/news/a?utm_id=1&p=2": {[]string{"/news/a?p=2"}, []string{"/news/a"}},
	} {
		scope, err := ScopeOf("https://Shop.example"+pattern, func(string) *directory.Origin { return shop })
		if err != nil {
			t.Fatal(err)
		}
		for i, target := range append(want.covered, want.spared...) {
			if got := scope.covers(resourceAt(shop, "http", target).key(maphash.MakeSeed())); got != (i < len(want.covered)) {
				t.Errorf("%.30q covers %.30q: %v", pattern, target, got)
			}
		}
	}
}

func TestOnlyAProxyIsBelieved(t *testing.T) {
	g := &Gateway{via: []string{"1.1 test"}, options: Options{Trusts: netip.MustParsePrefix("192.0.2.0/24").Contains}}
	for peer, want := range map[string]string{
		"127.0.0.9:1":          "https shop.example 203.0.113.1, 127.0.0.9 /app 203.0.113.1",
		"[::ffff:192.0.2.5]:1": "https shop.example 203.0.113.1, ::ffff:192.0.2.5 /app 203.0.113.1",
		"198.51.100.1:1":       "http shop.example 198.51.100.1  ",
	} {
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		r.RemoteAddr = peer
		r.Header = http.Header{
			"X-Forwarded-Proto": {"HTTPS, http"}, "X-Forwarded-Host": {"evil.example"}, "X-Forwarded-For": {"203.0.113.1"},
			"X-Forwarded-Prefix": {"/app"}, "X_forwarded_for": {"203.0.113.1"},
		}
		sent := call{g, r, resourceAt(shop, g.schemeOf(r), "/")}.forwarded()
		var got []string
		for _, name := range []string{"X-Forwarded-Proto", "X-Forwarded-Host", "X-Forwarded-For", "X-Forwarded-Prefix", "X_forwarded_for"} {
			got = append(got, sent.Get(name))
		}
		if strings.Join(got, " ") != want {
			t.Errorf("from %s the web server gets %q", peer, got)
		}
	}
}
