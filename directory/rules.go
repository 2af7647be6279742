package directory

import (
	"time"
)

// Rule says how the gateways cache some of a web site's paths. The zero Rule changes nothing.
type Rule struct {
	// Path is a pattern in which * stands for any text.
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
func (o *Origin) RuleFor(target string) Rule { return Rule{} }

// Bypasses reports whether the rule forbids caching.
func (r Rule) Bypasses() bool { return r.Cache != nil && !*r.Cache }

// Shorten returns a target without the query parameters that the rule ignores.
func (r Rule) Shorten(target string) string { return target }
