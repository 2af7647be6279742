package directory_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/support/yamlfile"
)

// withOrigin checks a directory whose second origin has the given keys.
func withOrigin(keys string) (*directory.Directory, error) {
	text := `nodes: {name: a, address: "udp://127.0.0.1:1", public_key: Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=}
origins:
  - {prefix: /video, addresses: "udp://127.0.0.1:2", host: video.example, aliases: films.example}
  - {prefix: /web, ` + keys + "}"
	d := &directory.Directory{}
	if _, err := yamlfile.Parse("file", []byte(text), d); err != nil {
		return nil, err
	}
	return d, d.Check()
}

func numbered(format string, count int) string {
	items := make([]string, count)
	for i := range items {
		items[i] = fmt.Sprintf(format, i)
	}
	return "[" + strings.Join(items, ", ") + "]"
}

func TestSiteKeysAreNormalized(t *testing.T) {
	d, err := withOrigin(`http: "http://a", host: shop.example, aliases: [WWW.Shop.Example.], backups: ["HTTPS://b/app/"], origin_host: "Inner.Example:8080",
    rules: [{path: /a, ttl: 30d}, {path: /a/*, cache: no, drop_cookies: yes}, {path: "*", cache: true}]`)
	if err != nil {
		t.Fatal(err)
	}
	web := &d.Origins[1]
	if d.LookupHost("www.shop.example") != web || d.LookupHost("shop.example") != web || d.LookupHost("films.example") != &d.Origins[0] {
		t.Error("a host does not lead to its origin")
	}
	if !web.HasHost("www.shop.example") || web.HasHost("films.example") {
		t.Errorf("the hosts are %v", web.Hosts())
	}
	if !slices.Equal(web.Backups, []string{"https://b/app"}) || web.OriginHost != "inner.example:8080" || web.Rules[0].TTL.Hours() != 720 {
		t.Errorf("got %+v", web)
	}
}

func TestMistakesInSiteKeysAreNamed(t *testing.T) {
	const web, ndn = `http: "http://a", `, `addresses: "udp://127.0.0.1:3", `
	for keys, want := range map[string]string{
		web + `aliases: a`:                                                   "aliases: needs `host`",
		web + `host: films.example`:                                          `host: "films.example" is also origins[0].aliases[0]`,
		web + `host: a, aliases: Video.example`:                              `aliases[0]: "video.example" is also origins[0].host`,
		web + `host: a, aliases: a`:                                          "is also origins[1].host",
		web + `host: a, aliases: "*.a"`:                                      "not a host name",
		web + `host: a, aliases: ""`:                                         "not a host name",
		web + `host: a, aliases: ` + numbered("a%d", 33):                     "more than 32 hosts",
		ndn + `backups: "http://b"`:                                          "backups: is only for an origin with `http`",
		ndn + `origin_host: b`:                                               "origin_host: is only for",
		ndn + `rules: {path: /a, ttl: 1s}`:                                   "rules: is only for",
		web + `backups: b`:                                                   `backups[0]: "b" is not a URL`,
		web + `backups: "http://b?"`:                                         `is not a URL`,
		web + `backups: "http://a/"`:                                         "is also `http`",
		web + `backups: ["http://b", "http://b/"]`:                           "listed twice",
		web + `backups: ` + numbered(`"http://b%d"`, 9):                      "more than 8 URLs",
		web + `origin_host: "http://b"`:                                      "not a host name",
		web + `origin_host: "b:65536"`:                                       "not a host name",
		web + `origin_host: "b\r\nX: y"`:                                     "not a host name",
		web + `rules: {ttl: 1s}`:                                             "path: is missing",
		web + `rules: {path: a/*, ttl: 1s}`:                                  "start it with /",
		web + `rules: {path: *.css, ttl: 1s}`:                                "in quotes",
		web + `rules: {path: "/a?b", ttl: 1s}`:                               "sees no query",
		web + `rules: {path: /a%20b, ttl: 1s}`:                               `write "/a b"`,
		web + `rules: {path: /a//./*, ttl: 1s}`:                              `write "/a/*"`,
		web + `rules: {path: /a, ttl: 0s}`:                                   "changes nothing",
		web + `rules: {path: /a, ttl: 60}`:                                   "with its unit",
		web + `rules: {path: /a, ttl: 4000d}`:                                "at most 3650 days",
		web + `rules: {path: /a, ttl: 1s, cache: false}`:                     "ttl: contradicts",
		web + `rules: {path: /a, ignore_query: b, cache: false}`:             "contradicts",
		web + `rules: {path: /a, ignore_query: "b=1"}`:                       "not one parameter's",
		web + `rules: [{path: /*, ttl: 1s}, {path: /a/*, cache: false}]`:     `rules[1].path: "/a/*" can never match, since "/*" comes first`,
		web + `rules: ` + numbered("{path: /%d, ttl: 1s}", 65):               "more than 64 rules",
		web + `rules: {path: /a, ignore_query: ` + numbered("p%d", 33) + "}": "more than 32 patterns",
		web + `rules: {ttl: 1s, path: /` + strings.Repeat("a", 256) + "}":    "more than 256 bytes",
		web + `rules: ` + numbered("{path: /%d, ignore_query: "+strings.Repeat("a", 256)+"}", 64): "bytes of patterns",
	} {
		if _, err := withOrigin(keys); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.100s gave %v, want %q", keys, err, want)
		}
	}
}
