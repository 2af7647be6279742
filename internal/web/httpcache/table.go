package httpcache

import (
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/icdn-go/icdn/internal/support/sizedlru"
	"github.com/icdn-go/icdn/ndn"
)

const (
	maxVariants = 32
	// passTime is how long requests for a URL whose reply could not be shared stop waiting for each other.
	passTime = 30 * time.Second
	// These are the bytes that an entry, a manifest and a refusal take, besides their texts.
	entryOverhead    = 176
	manifestOverhead = 320
	refusalOverhead  = 96
)

// Key is what a stored reply is found by, apart from the headers that it varies by.
type Key struct {
	// Object is the URL's name. Ways of writing one URL have the same, and are removed together.
	Object string
	Target string
	// Context stands for whatever else shapes the reply, such as the scheme and the site's settings.
	Context uint64
}

// entry is what is known of one object. It is replaced as a whole, so it can be read without the lock.
type entry struct {
	variants []*Manifest // The newest is first.
	refusal  *refusal
}

// refusal records the last reply that could not be shared.
type refusal struct {
	key    Key
	reason string
	at     time.Time
	// hadCookie is true if the request had one. A request without may well get a reply that can be shared.
	hadCookie bool
	wasError  bool
}

// Table stores manifests, within a bound in bytes. It is safe for concurrent use.
type Table struct {
	used atomic.Int64

	mu      sync.Mutex
	entries *sizedlru.Map[string, entry]
	// fetches has those under way, by object. Their number is bounded by that of the requests, plus maxRefreshes.
	fetches    map[string]map[*fetch]bool
	joinable   map[crowd]*fetch
	refreshing int
}

// NewTable returns an empty table.
func NewTable(bytes int64) *Table {
	return &Table{
		entries:  sizedlru.New[string, entry](bytes, nil),
		fetches:  map[string]map[*fetch]bool{},
		joinable: map[crowd]*fetch{},
	}
}

// Used returns the bytes that the table takes. It does not lock.
func (t *Table) Used() int64 { return t.used.Load() }

func (t *Table) entry(object string) entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.entries.Get(object)
}

// find calls sent only if a reply varies.
func (e entry) find(key Key, sent func() http.Header) *Manifest {
	var header http.Header
	for _, m := range e.variants {
		if m.key != key {
			continue
		}
		if m.vary != "" && header == nil {
			header = sent()
		}
		if m.Suits(header) {
			return m
		}
	}
	return nil
}

// passes reports whether a request's reply is expected not to be shared. An error says that only to those who
// have waited for it, since a file that was asked for too early is often about to be there.
func (e entry) passes(key Key, sent http.Header, hasWaited bool) bool {
	r := e.refusal
	if r == nil || r.key != key || time.Since(r.at) > passTime {
		return false
	}
	return (!r.hadCookie || sent["Cookie"] != nil) && (!r.wasError || hasWaited)
}

// Fresh returns a stored reply that satisfies a client's request, or nil. If it needs to, it calls sent for the
// header that the web server would get.
func (t *Table) Fresh(key Key, request http.Header, sent func() http.Header) *Manifest {
	m := t.entry(key.Object).find(key, sent)
	if m == nil || !m.satisfies(request) {
		return nil
	}
	return m
}

// Explain returns a key's stored replies, and why its last reply was not shared if that is so.
func (t *Table) Explain(key Key) (stored []*Manifest, refused string) {
	e := t.entry(key.Object)
	for _, m := range e.variants {
		if m.key == key {
			stored = append(stored, m)
		}
	}
	if e.refusal != nil && e.refusal.key == key {
		refused = e.refusal.reason
	}
	return stored, refused
}

// storeLocked adds a shared reply in place of those that its request would have got.
func (t *Table) storeLocked(r Request, m *Manifest) {
	stored := *m
	stored.key = r.Key
	e := entry{variants: []*Manifest{&stored}}
	for _, old := range t.entries.Get(r.Key.Object).variants {
		superseded := old.key == r.Key && old.Suits(r.Header)
		if !superseded && len(e.variants) < maxVariants {
			e.variants = append(e.variants, old)
		}
	}
	t.putLocked(r.Key.Object, e)
}

// refuseLocked notes a reply that is not shared, and returns the stored replies that it ends. One that is fresh
// stays, unless the web server has now forbidden to share the very thing.
func (t *Table) refuseLocked(r Request, d Decision, status int) (ended []*Manifest) {
	isError := status >= http.StatusBadRequest
	e := entry{refusal: &refusal{key: r.Key, reason: d.Reason, at: time.Now(), hadCookie: r.Header["Cookie"] != nil, wasError: isError}}
	turnedPrivate := d.Forbidden && !isError
	for _, old := range t.entries.Get(r.Key.Object).variants {
		if old.key == r.Key && old.Suits(r.Header) && (turnedPrivate || old.AgeNow() >= old.Lifetime) {
			ended = append(ended, old)
		} else {
			e.variants = append(e.variants, old)
		}
	}
	t.putLocked(r.Key.Object, e)
	return ended
}

func (t *Table) endRefusalLocked(object string) {
	t.putLocked(object, entry{variants: t.entries.Get(object).variants})
}

func (t *Table) putLocked(object string, e entry) {
	size := entryOverhead + len(object)
	if e.refusal != nil {
		size += refusalOverhead + len(e.refusal.key.Target)
	}
	for _, m := range e.variants {
		size += manifestOverhead + len(m.key.Target) + len(m.Header) + len(m.Name) + len(m.Digests) + len(m.vary) + len(m.variant)
	}
	if len(e.variants) == 0 && e.refusal == nil {
		t.entries.Remove(object)
	} else {
		t.entries.Put(object, e, int64(size))
	}
	t.used.Store(t.entries.Used())
}

// changeBody calls change for each stored reply with a body, and keeps what that returns unless it is nil.
func (t *Table) changeBody(body ndn.Name, change func(Manifest) *Manifest) {
	object, _ := body.Split()
	t.mu.Lock()
	defer t.mu.Unlock()
	old := t.entries.Get(string(object))
	e := entry{refusal: old.refusal}
	for _, m := range old.variants {
		if m.Name.Equal(body) {
			m = change(*m)
		}
		if m != nil {
			e.variants = append(e.variants, m)
		}
	}
	t.putLocked(strings.Clone(string(object)), e)
}

// UpdateBody records what has become known of a body since its reply was stored.
func (t *Table) UpdateBody(body Body) {
	t.changeBody(body.Name, func(m Manifest) *Manifest {
		m.Body = body
		return &m
	})
}

// ForgetBody removes the replies whose body can no longer be had.
func (t *Table) ForgetBody(body ndn.Name) {
	t.changeBody(body, func(Manifest) *Manifest { return nil })
}

// Forget removes an object's replies, those still being fetched too, and returns their number.
func (t *Table) Forget(object ndn.Name) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	count := len(t.entries.Get(string(object)).variants)
	t.putLocked(string(object), entry{})
	for f := range t.fetches[string(object)] {
		t.outdateLocked(f)
		count++
	}
	return count
}

// Purge removes the replies with doomed keys, those still being fetched too, and returns their bodies' names.
func (t *Table) Purge(doomed func(Key) bool) (bodies []ndn.Name) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, fetches := range t.fetches {
		for f := range fetches {
			if doomed(f.crowd.key) {
				t.outdateLocked(f)
			}
		}
	}
	t.entries.RemoveIf(func(_ string, e entry) bool {
		if !slices.ContainsFunc(e.variants, func(m *Manifest) bool { return doomed(m.key) }) {
			return e.refusal != nil && len(e.variants) == 0 && doomed(e.refusal.key)
		}
		for _, m := range e.variants {
			bodies = append(bodies, m.Name)
		}
		return true
	})
	t.used.Store(t.entries.Used())
	return bodies
}
