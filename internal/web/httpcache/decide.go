package httpcache

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

// A reply without a stated lifetime gets a tenth of its age since Last-Modified, up to maxHeuristic.
const maxHeuristic = 24 * time.Hour

var (
	heuristicStatuses = []int{200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501}
	// A rule's lifetime is not for errors, or a file that was missing for a moment would stay so.
	ruleStatuses = []int{200, 203, 204, 301, 308}
	// ClientConditions are the headers that a cache answers by itself, and leaves out when it fetches for all.
	ClientConditions = []string{"If-None-Match", "If-Modified-Since", "If-Range", "Range"}
)

// Exchange is a request as the web server was sent it, with its reply.
type Exchange struct {
	Sent   http.Header
	Status int
	Reply  http.Header
	// RuleTTL is the lifetime that the site's rules give the path, or 0.
	RuleTTL time.Duration
}

// Decision says what a shared cache may do with a reply.
type Decision struct {
	// Reason tells an operator why the reply is not shared, or where its lifetime comes from.
	Reason string
	// Lifetime is how long the reply is fresh. WhileRevalidate and IfError are how much longer it may be
	// served during a refresh and during a failure.
	Lifetime, WhileRevalidate, IfError time.Duration
	Shared                             bool
	// Forbidden is true if the web server itself has said that the reply is not to be shared.
	Forbidden bool

	// stated is true if the web server has offered the reply to shared caches, and not just failed to refuse.
	stated bool
	// neverStale rules out every use past the lifetime, and noMaxStale only a client's wish for that.
	neverStale, noMaxStale bool
	// vary has the names of the headers that the reply varies by, with commas between them.
	vary string
	// variant is the key under which the reply is shared: those headers as the web server was sent them.
	variant string
}

// Cacheable reports whether a request may be answered from the cache, or its reply stored.
func Cacheable(r *http.Request) bool {
	if r.Method != http.MethodGet && r.Method != http.MethodHead || r.ContentLength != 0 {
		return false
	}
	for _, name := range []string{"Authorization", "Upgrade", "If-Match", "If-Unmodified-Since"} {
		if r.Header[name] != nil {
			return false
		}
	}
	return !cacheControl(r.Header).has("no-store")
}

// Decide says whether a whole reply may be given to other clients, to which, and for how long. It is stricter
// than RFC 9111 where cookies are involved, since sites often do not mark the pages that depend on them.
func Decide(x Exchange) Decision {
	if reason := forbiddenBy(x.Reply); reason != "" {
		return Decision{Reason: reason, Forbidden: true}
	}
	vary := varyNames(x.Reply)
	d := freshnessOf(x)
	if reason := obstacle(x, vary, d.stated); reason != "" {
		return Decision{Reason: reason}
	}
	if x.RuleTTL > 0 && slices.Contains(ruleStatuses, x.Status) {
		d.Lifetime = x.RuleTTL
		d.Reason = "the rule's ttl"
	}
	d.Shared = true
	d.vary = strings.Join(vary, ",")
	d.variant = variantOf(d.vary, x.Sent)
	return d
}

// forbiddenBy returns the words by which a web server forbids sharing, or "".
func forbiddenBy(reply http.Header) string {
	targeted, valid := cdnCacheControl(reply)
	general := cacheControl(reply)
	if valid && targeted.has("max-age", "s-maxage", "public") {
		general = nil
	}
	switch {
	case targeted.has("no-store", "private"):
		return "CDN-Cache-Control says no-store or private"
	case surrogateControl(reply).has("no-store", "no-store-remote", "private"):
		return "Surrogate-Control says no-store"
	case reply.Get("X-Accel-Expires") == "0":
		return "X-Accel-Expires is 0"
	case general.has("no-store"):
		return "Cache-Control says no-store"
	case general.has("private"):
		return "Cache-Control says private"
	}
	return ""
}

// obstacle returns what else stands in the way of sharing, or "".
func obstacle(x Exchange, vary []string, stated bool) string {
	hasCookie := x.Sent["Cookie"] != nil
	unknownStatus := cacheControl(x.Reply).has("must-understand") && http.StatusText(x.Status) == ""
	answersOneRequest := x.Status < 200 || slices.Contains([]int{206, 304, 412, 416}, x.Status)
	variesByCondition := slices.ContainsFunc(ClientConditions, func(name string) bool {
		return x.Sent[name] != nil && slices.Contains(vary, name)
	})
	switch {
	case x.Sent["Authorization"] != nil:
		return "the request had Authorization"
	case x.Reply["Set-Cookie"] != nil || x.Reply["Set-Cookie2"] != nil:
		return "the reply sets a cookie"
	case slices.Contains(vary, "*") || variesByCondition:
		return "Vary matches no other request"
	case hasCookie && slices.Contains(vary, "Cookie"):
		return "the reply varies by the request's cookie"
	case hasCookie && !stated:
		return "the request had a cookie, and the reply states no lifetime"
	case answersOneRequest || unknownStatus:
		return "its status is never stored"
	case !slices.Contains(heuristicStatuses, x.Status) && !statesFreshness(x.Reply):
		return "its status needs a stated lifetime"
	}
	return ""
}

// governing returns the directives that apply to a CDN, and the header that they are from.
func governing(reply http.Header) (d directives, source string) {
	if targeted, valid := cdnCacheControl(reply); valid {
		return targeted, "CDN-Cache-Control"
	}
	return cacheControl(reply), "Cache-Control"
}

func statesFreshness(reply http.Header) bool {
	d, _ := governing(reply)
	return d.has("s-maxage", "max-age", "public") || reply["Expires"] != nil || surrogateControl(reply).has("max-age")
}

// freshnessOf returns a decision with only the times that the reply itself gives.
func freshnessOf(x Exchange) Decision {
	control, source := governing(x.Reply)
	targeted := source != "Cache-Control"
	surrogate := surrogateControl(x.Reply)
	d := Decision{
		neverStale: control.has("must-revalidate", "proxy-revalidate", "no-cache"),
		noMaxStale: control.has("s-maxage"),
	}
	if !d.neverStale {
		d.WhileRevalidate = control.seconds("stale-while-revalidate")
		d.IfError = control.seconds("stale-if-error")
	}
	sent, dated := date(x.Reply.Get("Date"))
	if !dated {
		sent = time.Now()
	}
	switch {
	case !targeted && surrogate.has("max-age"):
		d.Lifetime = surrogate.seconds("max-age")
		d.Reason = "max-age in Surrogate-Control"
	case control.has("no-cache"):
		d.Reason = "no-cache in " + source
	case control.has("s-maxage"):
		d.Lifetime = control.seconds("s-maxage")
		d.Reason = "s-maxage in " + source
	case control.has("max-age"):
		d.Lifetime = control.seconds("max-age")
		d.Reason = "max-age in " + source
	case !targeted && x.Reply["Expires"] != nil:
		expires, _ := date(x.Reply.Get("Expires"))
		d.Lifetime = min(max(expires.Sub(sent), 0), forever)
		d.Reason = "Expires"
	default:
		d.Lifetime, d.Reason = heuristicLifetime(x.Reply, sent)
		d.stated = control.has("public")
		return d
	}
	d.stated = d.Lifetime > 0 || control.has("public")
	return d
}

func heuristicLifetime(reply http.Header, sent time.Time) (time.Duration, string) {
	modified, known := date(reply.Get("Last-Modified"))
	if !known {
		return 0, "the reply states no lifetime"
	}
	return min(max(sent.Sub(modified)/10, 0), maxHeuristic), "a tenth of the time since Last-Modified"
}

func varyNames(reply http.Header) (names []string) {
	for _, name := range List(reply["Vary"]) {
		names = append(names, http.CanonicalHeaderKey(name))
	}
	return names
}

// variantOf returns a key that is equal for requests that would get the same reply.
func variantOf(vary string, sent http.Header) string {
	if vary == "" {
		return ""
	}
	var key strings.Builder
	for name := range strings.SplitSeq(vary, ",") {
		key.WriteByte('\n')
		if sent[name] == nil || slices.Contains(ClientConditions, name) {
			continue
		}
		value := strings.Join(List(sent[name]), ",")
		if name == "Accept-Language" || name == "Accept-Encoding" {
			value = strings.ToLower(strings.ReplaceAll(value, " ", ""))
		}
		key.WriteByte(':')
		key.WriteString(value)
	}
	return key.String()
}

// Suits reports whether a shared reply is the one for a request, given as the web server would be sent it.
func (d *Decision) Suits(sent http.Header) bool { return d.variant == variantOf(d.vary, sent) }

// MayValidateFor reports whether a 304 would prove that a shared reply is right for a request. A page
// that depends on cookies often has the same validators for everyone.
func (d *Decision) MayValidateFor(sent http.Header) bool { return d.stated || sent["Cookie"] == nil }
