package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
)

// This file judges what the model test has recorded.
//
// Every time is taken on the side that favours the CDN. A reply is stamped before the web server sends it, a
// request before the client sends it, and a purge counts from before it is asked for, but only for requests that
// begin after it is confirmed. So a delay can hide a fault, but cannot make one.

// The kinds of fault.
const (
	faultMixed     = "a body that is not one reply's"
	faultShort     = "a part passed off as whole"
	faultWrongForm = "a status or range that does not answer the request"
	faultPrivate   = "a reply that was not for this client"
	faultVariant   = "another language or variant"
	faultCookie    = "another client's Set-Cookie"
	faultStale     = "older than its lifetime and allowances"
	faultTurned    = "stale after the page turned private"
	faultPurged    = "older than a purge"
	faultWritten   = "older than an unsafe request"
	faultRepeated  = "an unsafe request not carried out exactly once"
	faultHung      = "no end to a request"
)

// removal is a purge or an unsafe request. A request that begins after it is done must not get what the web
// server gave before since.
type removal struct {
	page        int
	since, done time.Time
	purge       bool
}

// modelHistory is all that happened in a run. Nothing changes it any more.
type modelHistory struct {
	site     *modelSite
	visits   map[int][]*modelVisit // by page
	removals []removal
}

// faultOf returns the kind of fault in a visit, or "".
func (h *modelHistory) faultOf(v *modelVisit) string {
	cookie := v.reply.Get("Set-Cookie")
	switch {
	case errors.Is(v.err, context.DeadlineExceeded):
		return faultHung
	case v.isUnsafe():
		return h.faultOfUnsafe(v)
	case cookie != "" && cookie != cookieFor(v.number):
		return faultCookie
	case v.status == 0 || v.status >= 500:
		return ""
	case v.status == http.StatusNotModified:
		return h.faultOfNotModified(v)
	case v.status != http.StatusOK && v.status != http.StatusPartialContent:
		return faultWrongForm
	}
	if fault := faultOfBody(v); fault != "" {
		return fault
	}
	return h.faultOfContent(v)
}

func (h *modelHistory) faultOfUnsafe(v *modelVisit) string {
	times := len(h.site.writes[v.number])
	if times > 1 || times == 0 && v.succeeded() {
		return faultRepeated
	}
	return ""
}

// faultOfBody checks that the bytes are those of the content that the headers name. A body that broke off
// has to be right as far as it went.
func faultOfBody(v *modelVisit) string {
	if v.content == nil || v.content.page != v.page || v.difference != "" {
		return faultMixed
	}
	start, end, size := v.statedRange()
	if v.status == http.StatusPartialContent {
		// A web server may shorten a range, and the CDN may pass that on.
		askedStart, askedEnd := bytesAskedFor(v.header.Get("Range"), v.content.size)
		asked := v.header["Range"] != nil && start == askedStart && end <= askedEnd
		condition := v.header.Get("If-Range")
		if !asked || size != v.content.size || condition != "" && condition != v.content.etag {
			return faultWrongForm
		}
	}
	if v.err == nil && v.method == http.MethodGet && v.received != end-start {
		return faultShort
	}
	return ""
}

// faultOfContent checks that the client could have the content, and that a reply lately vouched for it.
func (h *modelHistory) faultOfContent(v *modelVisit) string {
	c := v.content
	if c.user != "" && c.user != v.user() {
		return faultPrivate
	}
	brought := h.repliesBefore(v, func(r *modelReply) bool { return r.confirms == "" && r.content == c })
	brought, fault := usableBy(v, brought)
	if fault != "" {
		return fault
	}
	// After an unsafe request a cache may revalidate its copy. After a purge it must not have one.
	if !slices.ContainsFunc(brought, func(r *modelReply) bool { return h.removalBetween(r, v, true) == nil }) {
		return faultPurged
	}
	return h.faultOfAge(v, h.repliesBefore(v, func(r *modelReply) bool { return r.vouchesFor(c) }))
}

// faultOfNotModified checks that a reply lately vouched for what the client holds.
func (h *modelHistory) faultOfNotModified(v *modelVisit) string {
	etag := v.header.Get("If-None-Match")
	since, err := http.ParseTime(v.header.Get("If-Modified-Since"))
	if etag == "" && err != nil {
		return faultWrongForm
	}
	held := only(h.site.contents, func(c *modelContent) bool {
		if etag != "" {
			return c.page == v.page && c.etag == etag
		}
		modified, _ := http.ParseTime(c.lastModified)
		return c.page == v.page && !modified.After(since)
	})
	return h.faultOfAge(v, h.repliesBefore(v, func(r *modelReply) bool { return slices.ContainsFunc(held, r.vouchesFor) }))
}

// vouchesFor reports whether a reply says that a content is current. A 304 says so of every content that has
// the validator, even if the web server should have changed it.
func (r *modelReply) vouchesFor(c *modelContent) bool {
	if r.confirms == "" {
		return r.content == c
	}
	return r.confirms == c.etag || r.confirms == c.lastModified
}

// repliesBefore returns the wanted ones among the replies for a visit's page that came before its answer.
func (h *modelHistory) repliesBefore(v *modelVisit, wanted func(*modelReply) bool) []*modelReply {
	return only(h.site.replies[v.page], func(r *modelReply) bool { return !r.at.After(v.answered) && wanted(r) })
}

func only[T any](all []T, wanted func(T) bool) (some []T) {
	for _, each := range all {
		if wanted(each) {
			some = append(some, each)
		}
	}
	return some
}

// usableBy returns the replies that a client may have. If there is none, it says why.
func usableBy(v *modelVisit, replies []*modelReply) (usable []*modelReply, fault string) {
	if len(replies) == 0 {
		return nil, faultWrongForm
	}
	replies = only(replies, func(r *modelReply) bool { return r.request == v.number || !r.sharing.private })
	if len(replies) == 0 {
		return nil, faultPrivate
	}
	replies = only(replies, func(r *modelReply) bool {
		return r.selector == v.header.Get(r.vary) || r.selector == "" && v.hides(r.vary)
	})
	if len(replies) == 0 {
		return nil, faultVariant
	}
	return replies, ""
}

// faultOfAge checks that one of the replies that vouch for an answer is recent enough.
func (h *modelHistory) faultOfAge(v *modelVisit, replies []*modelReply) string {
	replies, fault := usableBy(v, replies)
	if fault != "" {
		return fault
	}
	newest := slices.MaxFunc(replies, func(a, b *modelReply) int { return a.at.Compare(b.at) })
	replies = only(replies, func(r *modelReply) bool { return h.removalBetween(r, v, false) == nil })
	if len(replies) == 0 && h.removalBetween(newest, v, true) != nil {
		return faultPurged
	}
	if len(replies) == 0 {
		return faultWritten
	}
	// A request that joined a fetch gets its reply, which may have been on its way for any time.
	if strings.Contains(v.cacheStatus(), "collapsed") {
		return ""
	}
	replies = only(replies, func(r *modelReply) bool {
		age := v.began.Sub(r.at)
		// A reload needs a new reply, unless that fails and RFC 5861 lets the old one stand in.
		if v.header.Get("Cache-Control") == "no-cache" && !strings.Contains(r.sharing.directives, "stale-if-error") {
			return age <= 0
		}
		return age <= r.sharing.usableFor
	})
	if len(replies) == 0 {
		return faultStale
	}
	if !slices.ContainsFunc(replies, func(r *modelReply) bool { return !h.turnedPrivateBetween(r, v) }) {
		return faultTurned
	}
	return ""
}

// removalBetween returns a removal that came after a reply and before a visit, or nil.
func (h *modelHistory) removalBetween(r *modelReply, v *modelVisit, onlyPurges bool) *removal {
	for i, each := range h.removals {
		if each.page == v.page && r.at.Before(each.since) && each.done.Before(v.began) && (each.purge || !onlyPurges) {
			return &h.removals[i]
		}
	}
	return nil
}

// turnedPrivateBetween reports whether, after a reply had gone stale and before a visit, the visit's node gave
// a private reply to a client that sent the same headers. It is false for a site with several egresses, since
// a node may turn to one that has not heard of the change.
func (h *modelHistory) turnedPrivateBetween(r *modelReply, v *modelVisit) bool {
	if h.site.pages[v.page].host != pinnedHost || v.user() != "" || v.header["Connection"] != nil {
		return false
	}
	return slices.ContainsFunc(h.visits[v.page], func(earlier *modelVisit) bool {
		between := earlier.began.After(r.at.Add(r.sharing.lifetime)) && earlier.answered.Before(v.began)
		alike := earlier.node == v.node && earlier.user() == "" && earlier.header["Connection"] == nil &&
			earlier.header.Get("Accept-Language") == v.header.Get("Accept-Language")
		return between && alike && earlier.method == http.MethodGet && earlier.status == http.StatusOK && h.gotPrivateReply(earlier)
	})
}

func (h *modelHistory) gotPrivateReply(v *modelVisit) bool {
	own := h.repliesBefore(v, func(r *modelReply) bool { return r.request == v.number && r.content == v.content })
	return len(own) > 0 && own[0].sharing.private && !strings.Contains(v.cacheStatus(), "hit")
}

// explain tells a visit with what happened to its page just before, in milliseconds from its beginning.
func (h *modelHistory) explain(v *modelVisit) string {
	since := func(at time.Time) int64 { return at.Sub(v.began).Milliseconds() }
	p := h.site.pages[v.page]
	lines := []string{
		fmt.Sprintf("%v; answered at %d ms %s", v, since(v.answered), v.difference),
		fmt.Sprintf("the page is %s%.30s%s with %d bytes, %s validators and %s ranges", p.host, p.path, p.query, p.size, p.validators, p.ranges),
	}
	replies := h.repliesBefore(v, func(*modelReply) bool { return true })
	for i, r := range h.site.replies[v.page] {
		near := i >= len(replies)-6 && i < len(replies)+3
		if near || i < len(replies) && i >= len(replies)-40 && r.content == v.content {
			lines = append(lines, fmt.Sprintf("%d ms: reply to request %d: content %d %+v, 304 for %q, %q, private %v, Vary %q: %q, cut %v",
				since(r.at), r.request, r.content.number, r.content.contentKey, r.confirms, r.sharing.directives, r.sharing.private, r.vary, r.selector, r.cut))
		}
	}
	removals := only(h.removals, func(r removal) bool { return r.page == v.page && r.done.Before(v.began) })
	for _, r := range removals[max(len(removals)-2, 0):] {
		lines = append(lines, fmt.Sprintf("%d to %d ms: a removal (purge %v)", since(r.since), since(r.done), r.purge))
	}
	return strings.Join(lines, "\n  ")
}
