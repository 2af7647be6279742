package directory_test

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
)

var shop = directory.Origin{Rules: []directory.Rule{
	{Path: "/admin/*", Cache: new(false)},
	{Path: "/static/live/*", Cache: new(true)},
	{Path: "/static/*", TTL: time.Hour},
	{Path: "/café menu", TTL: time.Hour},
	{Path: "*.css", DropCookies: true},
}}

func TestRuleFor(t *testing.T) {
	targetsByRule := map[string][]string{
		"/admin/*": {
			"/admin/", "/admin", "/admin?x", "/admin/a/b.css", "/%61dmin/x", "//admin/x", "/./admin/x", "/static/../admin/x",
			"/static/%2e%2e/admin/x", "/static/..%2Fadmin/x", "/static/..;/admin/x", `/static/..\admin/x`, "/static/%252e%252e/admin/x",
			"/admin/..%2Fstatic/x", "/admin/../static/x", "/admin;v=1/x", "/admin%2Fx", `/admin\x`, "/admin%00.css", "/%61dmin/%zz",
		},
		"/static/live/*": {"/static/live/1.ts"},
		"/static/*": {
			"/static/", "/static/a/b.css?x=/admin/", "/%73tatic/a", "/static/a%20b", "/static/a%2Fb", "/static/a//b", "/static/a;v=1",
			"/static/100%", "/static/.well-known/a..b",
		},
		"/café menu": {"/caf%C3%A9%20menu", "/café%20menu"},
		"*.css":      {"/a.css", "/a/b.css?v=1"},
		"": {
			"/", "/static", "/administrator", "/Static/a", "/a.css/b", "/page?a.css",
			"/account;/../static/a", "/account/..%2Fstatic/a", "/static/../account", `/static/..%5Caccount`, "/static%2Fa", "//static/a",
			"/static/../account/%2e%2e/static/a", "/static//live/1.ts", "/account;.css", "/account%3F.css", "/account%23.css", "/account%0A.css",
		},
	}
	for want, targets := range targetsByRule {
		for _, target := range targets {
			if got := shop.RuleFor(target).Path; got != want {
				t.Errorf("%s meets the rule %q, want %q", target, got, want)
			}
		}
	}
}

func TestPlainTargetsAllocateNothing(t *testing.T) {
	allocations := testing.AllocsPerRun(10, func() {
		shop.RuleFor("/static/js/app.min.js?v=%20").Shorten("/static/js/app.min.js?v=%20")
		new(directory.Origin).RuleFor("/a%20b/../c")
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestPatternsMatchAsRegularExpressionsDo(t *testing.T) {
	texts := func(alphabet string) (all []string) {
		all = []string{""}
		for i := 0; len(all[i]) < 5; i++ {
			for _, letter := range alphabet {
				all = append(all, all[i]+string(letter))
			}
		}
		return all
	}
	for _, pattern := range texts("ab*") {
		origin := directory.Origin{Rules: []directory.Rule{{Path: "/" + pattern}}}
		expression := regexp.MustCompile("^" + strings.ReplaceAll(pattern, "*", ".*") + "$")
		for _, text := range texts("ab") {
			if got := origin.RuleFor("/"+text).Path != ""; got != expression.MatchString(text) {
				t.Fatalf("%q matches %q: %v", pattern, text, got)
			}
		}
	}
}

func TestShorten(t *testing.T) {
	rule := directory.Rule{IgnoreQuery: []string{"utm_*", "fbclid"}}
	for target, want := range map[string]string{
		"/a":                             "/a",
		"/a?":                            "/a?",
		"/a?utm_source=x":                "/a",
		"/a?utm_a&fbclid=":               "/a",
		"/a?utm%5Fa=1":                   "/a",
		"/a?z=%zz&utm_a=1&b=+|&&b=%2f":   "/a?z=%zz&b=+|&&b=%2f",
		"/a?x=utm_a&fbclid2=1&UTM_A=1":   "/a?x=utm_a&fbclid2=1&UTM_A=1",
		"/utm_a&fbclid?next=/b?fbclid=1": "/utm_a&fbclid?next=/b?fbclid=1",
	} {
		if got := rule.Shorten(target); got != want {
			t.Errorf("%s became %s, want %s", target, got, want)
		}
	}
}
