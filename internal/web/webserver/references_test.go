package webserver

import (
	"cmp"
	"net/http"
	"testing"

	"github.com/icdn-go/icdn/directory"
)

func rewritten(t *testing.T, site directory.Origin, name, value string) string {
	site.Host = "shop.example"
	site.Aliases = []string{"www.shop.example"}
	servers, err := serversOf(&site)
	if err != nil {
		t.Fatal(err)
	}
	header := http.Header{name: {value}}
	visit := Request{Site: &site, Target: "/asked", Header: http.Header{"X-Forwarded-Proto": {"http"}}}
	rewriteReferences(header, visit, servers[0], servers)
	return header.Get(name)
}

func TestReferencesStayOnTheCDN(t *testing.T) {
	const untouched = ""
	for _, test := range []struct {
		site directory.Origin
		want map[string]string
	}{
		{directory.Origin{HTTP: "http://web.example"}, map[string]string{
			"http://web.example/a%2F|?%zz#b":   "/a%2F|?%zz#b",
			"HTTP://Web.Example.:80/a":         "/a",
			"http://web.example":               "/",
			"http://web.example:?a":            "/?a",
			"//web.example#a":                  "/#a",
			"http://web.example//evil.example": "/.//evil.example",
			`http://web.example/\evil.example`: `/./\evil.example`,
			"https://web.example/a":            "https://shop.example/a",
			"https://web.example:443":          "https://shop.example/",
			"http://web.example:8080/":         untouched,
			"http://web.example:443/":          untouched,
			"http://web.example.org/":          untouched,
			"http://web.example@evil.example/": untouched,
			"ftp://web.example/":               untouched,
			"/a?http://web.example/":           untouched,
		}},
		{directory.Origin{HTTP: "http://[::1]:808/app", Backups: []string{"https://spare.example/v2"}}, map[string]string{
			"http://[::1]:808/app/a":         "/a",
			"http://[::1]:808/app?a":         "/?a",
			"https://[::1]:808/app/a":        "https://shop.example/a",
			"https://spare.example:443/v2/a": "/a",
			"http://spare.example/v2/a":      "http://shop.example/a",
			"/app/a":                         "/a",
			"/apple":                         untouched,
			"https://spare.example/v2/asked": "https://shop.example/asked",
			"http://[::1]:808/apple":         untouched,
			"http://[::1]:8080/app/a":        untouched,
			"http://[::1]/app/a":             untouched,
		}},
		{directory.Origin{HTTP: "http://192.0.2.7:8080", OriginHost: "inner.example"}, map[string]string{
			"http://inner.example/a":      "/a",
			"http://inner.example:8080/a": "/a",
			"http://192.0.2.7:8080/a":     "/a",
			"https://inner.example/a":     "https://shop.example/a",
			"http://inner.example:9090/a": untouched,
		}},
		{directory.Origin{HTTP: "http://192.0.2.7:8080", OriginHost: "www.shop.example"}, map[string]string{
			"http://www.shop.example:8080/a/": "/a/",
			"https://www.shop.example/":       untouched,
			"http://www.shop.example/":        untouched,
			"https://shop.example/":           untouched,
		}},
	} {
		for url, want := range test.want {
			for _, name := range []string{"Location", "Content-Location"} {
				if got := rewritten(t, test.site, name, url); got != cmp.Or(want, url) {
					t.Errorf("%s: %s of %s became %s, want %s", name, url, test.site.HTTP, got, cmp.Or(want, url))
				}
			}
		}
	}
}

func TestRefreshKeepsItsForm(t *testing.T) {
	for value, want := range map[string]string{
		"5":                               "5",
		"0;url=http://web.example/a":      "0;url=/a",
		"1.5, URL = 'http://web.example'": "1.5, URL = '/'",
		"0; http://web.example/a":         "0; /a",
		"0; url=http://other.example/a":   "0; url=http://other.example/a",
	} {
		if got := rewritten(t, directory.Origin{HTTP: "http://web.example"}, "Refresh", value); got != want {
			t.Errorf("%q became %q, want %q", value, got, want)
		}
	}
}
