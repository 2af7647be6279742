package gateway

import (
	"fmt"
	"net/url"
	"path"
	"strings"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/ndn"
)

// Scope is a set of objects. The zero Scope has them all.
type Scope struct {
	Prefix ndn.Name `json:"prefix"`
	// Stem, if set, is how the component after Prefix must begin. Exact leaves out what is below Prefix.
	Stem  []byte `json:"stem,omitempty"`
	Exact bool   `json:"exact,omitempty"`
	// URL, if set, adds the objects that names cannot tell: long URLs, and other ways to write a path.
	URL *URLScope `json:"url,omitempty"`
}

// URLScope is a set of a site's URLs.
type URLScope struct {
	Site ndn.Name `json:"site"`
	// Target is as plainTarget gives it. It covers what is below it or, if Starred, all that begins like it.
	Target  []byte `json:"target"`
	Starred bool   `json:"starred,omitempty"`
	// Alone is true if Prefix and Stem cover too much. They are then for nodes that do not know URL.
	Alone bool `json:"alone,omitempty"`
}

// plainTarget returns a target as most web servers read it: decoded, with single slashes and no dot segments.
func plainTarget(target string) string {
	written, _, _ := strings.Cut(target, "?")
	decoded := decode(written)
	plain := path.Clean(decoded)
	if strings.HasSuffix(decoded, "/") && plain != "/" {
		plain += "/"
	}
	return plain + decode(target[len(written):])
}

// decode leaves text with a malformed escape as it is.
func decode(text string) string {
	decoded, err := url.PathUnescape(text)
	if err != nil {
		return text
	}
	return decoded
}

func (u *URLScope) covers(key httpcache.Key) bool {
	if u == nil || !ndn.Name(key.Object).HasPrefix(u.Site) {
		return false
	}
	target := string(u.Target)
	hasQuery := strings.Contains(target, "?")
	if !u.Starred && !hasQuery {
		target = strings.TrimSuffix(target, "/")
	}
	rest, beginsAlike := strings.CutPrefix(plainTarget(key.Target), target)
	if !beginsAlike || u.Starred || rest == "" {
		return beginsAlike
	}
	return !hasQuery && (rest[0] == '/' || rest[0] == '?')
}

func (s Scope) coversName(name ndn.Name) bool {
	if !name.HasPrefix(s.Prefix) || s.URL != nil && s.URL.Alone {
		return false
	}
	next, _ := name[len(s.Prefix):].Cut()
	return strings.HasPrefix(string(next.Value()), string(s.Stem))
}

func (s Scope) covers(key httpcache.Key) bool {
	return s.coversName(ndn.Name(key.Object)) || s.URL.covers(key)
}

func (s Scope) isOneBody() bool {
	_, last := s.Prefix.Split()
	return last.Type() == ndn.TypeVersion
}

// Purge drops what the gateway holds of a scope, and returns the number of stored replies among that. An exact
// scope leaves the bodies, so that downloads of an invalidated one can finish.
func (g *Gateway) Purge(scope Scope) int {
	switch {
	case scope.isOneBody():
		g.forgetBody(scope.Prefix)
	case scope.Exact:
		return g.manifests.Forget(scope.Prefix) + g.egress.manifests.Forget(scope.Prefix)
	}
	if scope.Exact {
		return 0
	}
	bodies := append(g.manifests.Purge(scope.covers), g.egress.manifests.Purge(scope.covers)...)
	purged := map[string]bool{}
	for _, body := range bodies {
		purged[string(body)] = true
	}
	doomed := func(body string) bool { return purged[body] || scope.coversName(ndn.Name(body)) }
	g.egress.dropBodies(doomed)
	g.chunks.Drop(doomed)
	return len(bodies)
}

func (g *Gateway) forgetBody(name ndn.Name) {
	g.manifests.ForgetBody(name)
	g.egress.manifests.ForgetBody(name)
}

// IsURL reports whether an operator's text is a URL and not a name.
func IsURL(text string) bool {
	lower := strings.ToLower(text)
	return strings.HasPrefix(lower, "http://") || strings.HasPrefix(lower, "https://")
}

// parseURL returns the resource that is cached for an operator's URL.
func parseURL(text string, siteOf func(host string) *directory.Origin) (resource, error) {
	parsed, err := url.Parse(text)
	if err != nil {
		return resource{}, err
	}
	site := siteOf(hostOf(parsed.Host))
	if site == nil {
		return resource{}, fmt.Errorf("no origin in the directory has the host %q", parsed.Hostname())
	}
	text, _, _ = strings.Cut(text, "#")
	return resourceAt(site, parsed.Scheme, resolveDots(asBrowsersSend(targetOfURL(text)))).shortened(), nil
}

// asBrowsersSend escapes what an address bar shows plainly: blanks, and whatever is not ASCII.
func asBrowsersSend(target string) string {
	var sent []byte
	for _, b := range []byte(target) {
		if b <= ' ' || b > '~' {
			sent = fmt.Appendf(sent, "%%%02X", b)
		} else {
			sent = append(sent, b)
		}
	}
	return string(sent)
}

// ScopeOf reads a name, or a URL with all below it. A URL may end in * to cover those that begin alike.
func ScopeOf(text string, siteOf func(host string) *directory.Origin) (Scope, error) {
	if !IsURL(text) {
		if !strings.HasPrefix(strings.TrimPrefix(text, "ndn:"), "/") {
			return Scope{}, fmt.Errorf("%q is neither a name, which starts with /, nor a URL, which starts with http", text)
		}
		name, err := ndn.ParseName(text)
		return Scope{Prefix: name}, err
	}
	text, starred := strings.CutSuffix(text, "*")
	r, err := parseURL(text, siteOf)
	if err != nil {
		return Scope{}, err
	}
	name := r.object()
	parent, last := name.Split()
	scope := Scope{Prefix: name, URL: &URLScope{Site: r.site.Prefix, Target: []byte(plainTarget(r.target)), Starred: starred}}
	switch {
	case endsInHash(name) && (starred || !strings.Contains(r.target, "?")):
		scope.Prefix = parent
		scope.URL.Alone = true
	case len(last.Value()) == 0:
		scope.Prefix = parent
	case starred:
		scope.Prefix = parent
		scope.Stem = last.Value()
	}
	return scope, nil
}
