package e2e

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"time"
)

// TestTheModelFindsEachKindOfFault starts from a sound history, in which the web server gives request 1 a reply
// at second 0 that lasts for 10, and request 2 gets that content at second 5. Each case changes one thing.
func TestTheModelFindsEachKindOfFault(t *testing.T) {
	second := func(n int) time.Time { return time.Unix(int64(1000+n), 0) }
	type scene struct {
		*modelHistory
		reply *modelReply
		visit *modelVisit
	}
	addReply := func(s scene, at int, change func(*modelReply)) {
		reply := *s.reply
		reply.at = second(at)
		change(&reply)
		s.site.replies[0] = append(s.site.replies[0], &reply)
	}
	expire := func(s scene) { s.reply.at = second(-20) }
	confirm := func(r *modelReply) { r.confirms = `"1"` }
	remove := func(s scene, since, done int, purge bool) {
		s.removals = append(s.removals, removal{since: second(since), done: second(done), purge: purge})
	}
	askRange := func(s scene, stated string) {
		s.visit.header.Set("Range", "bytes=10-19")
		s.visit.reply.Set("Content-Range", stated)
		s.visit.status = http.StatusPartialContent
		s.visit.received = 10
	}
	askIfChanged := func(s scene, etag string) {
		s.visit.header.Set("If-None-Match", etag)
		s.visit.status = http.StatusNotModified
	}
	turnPrivate := func(s scene) {
		earlier := *s.visit
		earlier.number = 3
		earlier.began = second(3)
		earlier.answered = second(4)
		s.visits[0] = append(s.visits[0], &earlier)
		addReply(s, 3, func(r *modelReply) {
			r.request = 3
			r.sharing.private = true
		})
	}

	for _, c := range []struct {
		name, want string
		change     func(scene)
	}{
		{"a hit", "", func(scene) {}},
		{"other bytes", faultMixed, func(s scene) { s.visit.difference = "at byte 7" }},
		{"another page", faultMixed, func(s scene) { s.reply.content.page = 1 }},
		{"too few bytes", faultShort, func(s scene) { s.visit.received = 99 }},
		{"too few bytes and an error", "", func(s scene) { s.visit.received = 99; s.visit.err = errors.New("cut") }},
		{"the range", "", func(s scene) { askRange(s, "bytes 10-19/100") }},
		{"another range", faultWrongForm, func(s scene) { askRange(s, "bytes 0-9/100") }},
		{"a range of another version", faultWrongForm, func(s scene) { askRange(s, "bytes 10-19/100"); s.visit.header.Set("If-Range", `"0"`) }},
		{"a right 304", "", func(s scene) { askIfChanged(s, `"1"`) }},
		{"a wrong 304", faultWrongForm, func(s scene) { askIfChanged(s, `"0"`) }},
		{"a private reply", faultPrivate, func(s scene) { s.reply.sharing.private = true }},
		{"its own private reply", "", func(s scene) { s.reply.sharing.private = true; s.reply.request = 2 }},
		{"another user's content", faultPrivate, func(s scene) { s.reply.content.user = "user=ann" }},
		{"another's cookie", faultCookie, func(s scene) { s.visit.reply.Set("Set-Cookie", cookieFor(1)) }},
		{"another language", faultVariant, func(s scene) { s.reply.vary = "Accept-Language"; s.reply.selector = "de" }},
		{"expired", faultStale, expire},
		{"revalidated", "", func(s scene) { expire(s); addReply(s, 1, confirm) }},
		{"revalidated only afterwards", faultStale, func(s scene) { expire(s); addReply(s, 7, confirm) }},
		{"a reload", faultStale, func(s scene) { s.visit.header.Set("Cache-Control", "no-cache") }},
		{"fresh beside a private reply", "", turnPrivate},
		{"stale after a private reply", faultTurned, func(s scene) { s.reply.sharing.lifetime = 0; turnPrivate(s) }},
		{"purged", faultPurged, func(s scene) { remove(s, 1, 2, true) }},
		{"purged and revalidated", faultPurged, func(s scene) { remove(s, 1, 2, true); addReply(s, 3, confirm) }},
		{"being purged", "", func(s scene) { remove(s, 1, 6, true) }},
		{"written", faultWritten, func(s scene) { remove(s, 1, 2, false) }},
		{"written and revalidated", "", func(s scene) { remove(s, 1, 2, false); addReply(s, 3, confirm) }},
		{"a POST twice", faultRepeated, func(s scene) { s.visit.method = "POST"; s.site.writes[2] = []time.Time{second(5), second(6)} }},
		{"no answer", faultHung, func(s scene) { s.visit.err = context.DeadlineExceeded }},
	} {
		content := &modelContent{size: 100, etag: `"1"`}
		reply := &modelReply{at: second(0), request: 1, content: content, sharing: sharing{lifetime: 10 * time.Second, usableFor: 10 * time.Second}}
		visit := &modelVisit{
			number: 2, method: http.MethodGet, header: http.Header{}, began: second(5), answered: second(6),
			status: http.StatusOK, reply: http.Header{}, content: content, received: 100,
		}
		site := &modelSite{
			pages: []*modelPage{{host: pinnedHost}}, contents: []*modelContent{content},
			replies: map[int][]*modelReply{0: {reply}}, writes: map[int][]time.Time{},
		}
		history := &modelHistory{site: site, visits: map[int][]*modelVisit{0: {visit}}}
		c.change(scene{history, reply, visit})
		if got := history.faultOf(visit); got != c.want {
			t.Errorf("%s: got the fault %q, want %q", c.name, got, c.want)
		}
	}
}
