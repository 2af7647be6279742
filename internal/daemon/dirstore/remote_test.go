package dirstore

import (
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

// No case lets a look-up start, so none needs etcd.
func TestWithoutAnIndexFindKeysIsCertainOnlyOfWhatEtcdHasSaid(t *testing.T) {
	outer, inner := lookupKey{text: string(ndn.MustParseName("/a"))}, lookupKey{text: string(ndn.MustParseName("/a/b"))}
	const current, earlier = 1, 0
	remember := func(r *remote, round int, nested bool) {
		r.known.Add(outer, answer{record{Origin: &directory.Origin{}, Nested: nested}, round})
	}
	askedFor := func(r *remote, key lookupKey, ago time.Duration) { r.asking[key] = time.Now().Add(-ago) }
	const justNow, longAgo = -time.Hour, time.Hour // the first cannot run out during the test

	for title, c := range map[string]struct {
		prepare func(*remote)
		want    verify.Certainty
	}{
		"remembered":                    {func(r *remote) { remember(r, current, false) }, verify.Certain},
		"outdated, and too many to ask": {func(r *remote) { remember(r, earlier, false) }, verify.Unreachable},
		"too many to ask":               {func(*remote) {}, verify.Unreachable},
		"being asked for":               {func(r *remote) { askedFor(r, outer, justNow); askedFor(r, inner, justNow) }, verify.Asking},
		"etcd is silent":                {func(r *remote) { askedFor(r, outer, longAgo); askedFor(r, inner, longAgo) }, verify.Unreachable},
		"after a failure":               {func(r *remote) { r.maxLookups, r.pausedUntil = 9, time.Now().Add(time.Hour) }, verify.Unreachable},
		"being read again":              {func(r *remote) { remember(r, earlier, false); askedFor(r, outer, justNow) }, verify.Asking},
		"known to be absent": {func(r *remote) {
			r.absent.Add(outer, answer{round: current})
			r.absent.Add(inner, answer{round: current})
		}, verify.Certain},
		"outdated while etcd is silent": {func(r *remote) { remember(r, earlier, false); askedFor(r, outer, longAgo) }, verify.Unreachable},
		"a longer prefix may have keys": {func(r *remote) { remember(r, current, true); askedFor(r, inner, justNow) }, verify.Asking},
	} {
		r := newRemote(&etcd{}, 0)
		r.follow(&head{Lengths: []int{1, 2}})
		c.prepare(r)
		_, got := r.FindKeys(ndn.MustParseName("/a/b/c"))
		if got != c.want {
			t.Errorf("%s: certainty %d, want %d", title, got, c.want)
		}
	}
}
