package directory

import (
	"slices"
	"strings"
	"time"
)

// Rule says how the gateways cache some of a web site's paths. The zero Rule changes nothing.
type Rule struct {
	// Path is a pattern for the decoded path, in which * stands for any text, slashes too.
	Path string `yaml:"path" json:"path"`
	// TTL replaces the lifetime that the web server states. It does not make a private reply shared.
	TTL time.Duration `yaml:"ttl,omitempty" json:"ttl,omitempty"`
	// Cache, if it is false, sends every request to the web server.
	Cache *bool `yaml:"cache,omitempty" json:"cache,omitempty"`
	// IgnoreQuery has patterns for the query parameters that do not tell objects apart.
	IgnoreQuery []string `yaml:"ignore_query,flow,omitempty" json:"ignore_query,omitempty"`
	// DropCookies removes Cookie from requests and Set-Cookie from replies.
	DropCookies bool `yaml:"drop_cookies,omitempty" json:"drop_cookies,omitempty"`
}

// RuleFor returns the first rule that matches a request's target, such as /a%20b?c, or the zero Rule.
//
// Web servers disagree on what some paths mean, such as /a//b, /a;b and /a%2Fb. A rule that forbids caching
// applies if it does so under any reading. Any other rule applies only if it does so under every reading,
// and never to a path with a ".." segment.
func (o *Origin) RuleFor(target string) Rule {
	if len(o.Rules) == 0 {
		return Rule{}
	}
	path, _, _ := strings.Cut(target, "?")
	if hasOneReading(path) {
		return o.firstRule(path)
	}
	readings := readingsOf(path)
	agreed := o.firstRule(readings[0])
	for _, reading := range readings {
		rule := o.firstRule(reading)
		if rule.Bypasses() {
			return rule
		}
		if rule.Path != agreed.Path || hasParentSegment(reading) {
			agreed = Rule{}
		}
	}
	return agreed
}

func (o *Origin) firstRule(path string) Rule {
	for i := range o.Rules {
		if o.Rules[i].covers(path) {
			return o.Rules[i]
		}
	}
	return Rule{}
}

// covers reports whether the rule's pattern matches a decoded path. If the rule forbids caching, /admin/* also
// covers /admin, which is often the same page.
func (r *Rule) covers(path string) bool {
	folder, isFolder := strings.CutSuffix(r.Path, "/*")
	return matches(r.Path, path) || isFolder && r.Bypasses() && matches(folder, path)
}

// Bypasses reports whether the rule forbids caching.
func (r Rule) Bypasses() bool { return r.Cache != nil && !*r.Cache }

// Shorten returns a target without the query parameters that the rule ignores. The others keep their
// bytes and their order. The question mark goes with the last parameter.
func (r Rule) Shorten(target string) string {
	if len(r.IgnoreQuery) == 0 {
		return target
	}
	path, query, _ := strings.Cut(target, "?")
	if query == "" {
		return target
	}
	kept := slices.DeleteFunc(strings.Split(query, "&"), r.ignores)
	if len(kept) == 0 {
		return path
	}
	return path + "?" + strings.Join(kept, "&")
}

func (r Rule) ignores(parameter string) bool {
	name, _, _ := strings.Cut(parameter, "=")
	name = percentDecode(name)
	return slices.ContainsFunc(r.IgnoreQuery, func(pattern string) bool { return matches(pattern, name) })
}

// matches reports whether a pattern, in which * stands for any text, describes the whole of a text.
func matches(pattern, text string) bool {
	literal, pattern, hasStar := strings.Cut(pattern, "*")
	if !hasStar {
		return text == literal
	}
	text, found := strings.CutPrefix(text, literal)
	for found {
		literal, pattern, hasStar = strings.Cut(pattern, "*")
		if !hasStar {
			return strings.HasSuffix(text, literal)
		}
		// The earliest place is the best, since it leaves the most text for the rest of the pattern.
		_, text, found = strings.Cut(text, literal)
	}
	return false
}
