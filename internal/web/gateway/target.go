package gateway

import (
	"errors"
	"hash/maphash"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/ndn"
)

// targetOfURL returns the path and query of a request line's target or of a URL, exactly as they are written.
func targetOfURL(text string) string {
	if strings.HasPrefix(text, "/") {
		return text
	}
	_, rest, absolute := strings.Cut(text, "://")
	start := strings.IndexAny(rest, "/?")
	switch {
	case !absolute:
		return text
	case start < 0:
		return "/"
	case rest[start] == '?':
		return "/" + rest[start:]
	}
	return rest[start:]
}

var encodedDots = strings.NewReplacer("%2e", ".", "%2E", ".")

// resolveDots removes "." and ".." segments as RFC 3986 does. It leaves a target that would climb above the
// root as it is, for checkTarget to refuse.
func resolveDots(target string) string {
	path, _, _ := strings.Cut(target, "?")
	if !strings.HasPrefix(path, "/") || !strings.Contains(path, "/.") && !strings.Contains(path, "/%2") {
		return target
	}
	var kept []string
	endsInDots := false
	for segment := range strings.SplitSeq(path[1:], "/") {
		dots := encodedDots.Replace(segment)
		endsInDots = dots == "." || dots == ".."
		switch {
		case dots == ".." && len(kept) == 0:
			return target
		case dots == "..":
			kept = kept[:len(kept)-1]
		case dots != ".":
			kept = append(kept, segment)
		}
	}
	if endsInDots {
		kept = append(kept, "")
	}
	return "/" + strings.Join(kept, "/") + target[len(path):]
}

// checkTarget refuses what could lead outside the origin's base URL or break a request line.
func checkTarget(target string) error {
	parsed, err := url.ParseRequestURI(target)
	if err != nil || !strings.HasPrefix(target, "/") || strings.ContainsAny(target, " #") {
		return errors.New("the request's target is not a path")
	}
	parts := strings.FieldsFunc(parsed.Path, func(r rune) bool { return r == '/' || r == '\\' || r == ';' })
	if slices.Contains(parts, "..") {
		return errors.New(`the path has a ".." segment that is disguised or leads above the root`)
	}
	return nil
}

// resource is a URL of a site.
type resource struct {
	site *directory.Origin
	rule directory.Rule
	// scheme is the client's, which the web server is told and may answer by.
	scheme, target string
}

func resourceAt(site *directory.Origin, scheme, target string) resource {
	return resource{site: site, rule: site.RuleFor(target), scheme: scheme, target: target}
}

// shortened returns the resource that is cached for this one. The web server is not sent what the key leaves
// out, or one client's parameters could end up in everyone's page.
func (r resource) shortened() resource {
	r.target = r.rule.Shorten(r.target)
	return r
}

func (r resource) object() ndn.Name { return objectName(r.site, r.target) }

// scope has every stored reply for the resource, under any scheme.
func (r resource) scope() Scope { return Scope{Prefix: r.shortened().object(), Exact: true} }

// keyContext has the settings that shape a reply, so that one is not used after they have changed.
type keyContext struct {
	scheme, host, server, originHost string
	ttl                              time.Duration
	dropsCookies                     bool
}

func (r resource) key(seed maphash.Seed) httpcache.Key {
	context := keyContext{r.scheme, r.site.Host, r.site.HTTP, r.site.OriginHost, r.rule.TTL, r.rule.DropCookies}
	return httpcache.Key{Object: string(r.object()), Target: r.target, Context: maphash.Comparable(seed, context)}
}

// exchange describes a reply for the rules of caching.
func (r resource) exchange(sent http.Header, status int, reply http.Header) httpcache.Exchange {
	return httpcache.Exchange{Sent: sent, Status: status, Reply: reply, RuleTTL: r.rule.TTL}
}

// decideOnWhole judges the whole of what a relayed response has, which may be a part of it or a 304.
func (r resource) decideOnWhole(sent http.Header, response *http.Response) httpcache.Decision {
	status := response.StatusCode
	if status == http.StatusPartialContent || status == http.StatusNotModified {
		status = http.StatusOK
	}
	now := time.Now()
	m := httpcache.NewManifest(r.exchange(sent, status, response.Header), now, now)
	if m.Shared && !m.Worthwhile() {
		return httpcache.Decision{Reason: "the reply has neither a lifetime nor a validator"}
	}
	return m.Decision
}
