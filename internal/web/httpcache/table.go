package httpcache

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/icdn-go/icdn/internal/support/sizedlru"
	"github.com/icdn-go/icdn/ndn"
)

const (
	maxVariants = 16
	// passTime is how long requests for a URL whose reply could not be shared stop waiting for each other.
	passTime      = 30 * time.Second
	maxRefreshes  = 256
	entryOverhead = 512
	// recentRemovals is how many removals a fetch can be overtaken by and still be stored.
	recentRemovals = 64
)

// ErrNotCached answers a request with only-if-cached.
var ErrNotCached = errors.New("the request says only-if-cached, and there is no fresh copy here")

// Result is a reply: either a Manifest, or a Response that is for one client only.
type Result struct {
	Manifest *Manifest
	// Cookies came with the manifest and are for the client whose request fetched it.
	Cookies  http.Header
	Response *http.Response
	// Status is this cache's part of a Cache-Status header, and Upstream that of the caches before it.
	Status, Upstream string
	// Inline is true if the body's start came with the manifest, and not from this node's cache.
	Inline bool
}

// Request is what a Table needs to know of a cacheable request.
type Request struct {
	Key    string
	Header http.Header
	// Fetch asks upstream. Stale, if not nil, is the stored reply to validate. Pass is true if the
	// last reply could not be shared.
	Fetch func(ctx context.Context, stale *Manifest, pass bool) (Result, error)
}

type entry struct {
	variants  []*Manifest // newest first
	passUntil time.Time
}

// Table stores manifests by URL, within a bound in bytes. It is safe for concurrent use.
type Table struct {
	mu         sync.Mutex
	entries    *sizedlru.Map[string, entry]
	flights    map[string]chan struct{}
	refreshing int
	removals   uint64
	removed    [recentRemovals]func(key string, body ndn.Name) bool
}

// NewTable returns an empty table.
func NewTable(bytes int64) *Table {
	return &Table{entries: sizedlru.New[string, entry](bytes, nil), flights: map[string]chan struct{}{}}
}

func (e entry) find(request http.Header) *Manifest {
	for _, m := range e.variants {
		if m.variant == "" || m.variant == m.Variant(request) {
			return m
		}
	}
	return nil
}

// Fresh returns a stored reply that satisfies a request, or nil.
func (t *Table) Fresh(key string, request http.Header) *Manifest {
	t.mu.Lock()
	e := t.entries.Get(key)
	t.mu.Unlock()
	if m := e.find(request); m != nil && m.satisfies(request) {
		return m
	}
	return nil
}

// Resolve answers a request from the table or through its Fetch. Requests for one key wait for the
// first, and then use its reply if they may.
func (t *Table) Resolve(ctx context.Context, r Request) (Result, error) {
	asks := directivesOf(r.Header)
	for waited := false; ; waited = true {
		t.mu.Lock()
		e, flight := t.entries.Get(r.Key), t.flights[r.Key]
		stored, pass := e.find(r.Header), time.Now().Before(e.passUntil)
		switch {
		case stored != nil && stored.satisfies(r.Header):
			t.mu.Unlock()
			return Result{Manifest: stored, Status: map[bool]string{false: "hit", true: "fwd=uri-miss; collapsed"}[waited]}, nil
		case asks.has("only-if-cached"):
			t.mu.Unlock()
			return Result{}, ErrNotCached
		case stored != nil && !wantsValidation(r.Header, asks) && !asks.has("max-age", "min-fresh") &&
			stored.mayBeStale(func(d directives) time.Duration { return d.seconds("stale-while-revalidate") }):
			if flight == nil && t.refreshing < maxRefreshes {
				t.refreshLocked(context.WithoutCancel(ctx), r, stored)
			}
			t.mu.Unlock()
			return Result{Manifest: stored, Status: "hit; detail=stale-while-revalidate"}, nil
		case flight == nil || waited || pass:
			land := t.takeOffLocked(r.Key, flight == nil)
			t.mu.Unlock()
			return t.fetch(ctx, r, stored, pass, land)
		}
		t.mu.Unlock()
		select {
		case <-flight:
		case <-ctx.Done():
			return Result{}, ctx.Err()
		}
	}
}

func (t *Table) refreshLocked(ctx context.Context, r Request, stale *Manifest) {
	land := t.takeOffLocked(r.Key, true)
	t.refreshing++
	go func() {
		if result, _ := t.fetch(ctx, r, stale, false, land); result.Response != nil { // the next request tries again
			_ = result.Response.Body.Close()
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		t.refreshing--
	}()
}

// takeOffLocked starts a fetch. The function that it returns stores the result, unless a removal
// that covers it has come in between.
func (t *Table) takeOffLocked(key string, leads bool) (land func(http.Header, Result)) {
	removals, flight := t.removals, make(chan struct{})
	if leads {
		t.flights[key] = flight
	}
	return func(request http.Header, result Result) {
		t.mu.Lock()
		defer t.mu.Unlock()
		if close(flight); leads {
			delete(t.flights, key)
		}
		overtaken := t.removals-removals > recentRemovals
		for ; removals < t.removals && !overtaken && result.Manifest != nil; removals++ {
			overtaken = t.removed[removals%recentRemovals](key, result.Manifest.Name)
		}
		if !overtaken {
			t.storeLocked(key, request, result)
		}
	}
}

func (t *Table) storeLocked(key string, request http.Header, result Result) {
	old, e, size := t.entries.Get(key), entry{}, len(key)+entryOverhead
	switch m := result.Manifest; {
	case m != nil:
		stored := *m
		stored.variant = m.Variant(request)
		e.variants = append(e.variants, &stored)
	case result.Response == nil || result.Response.StatusCode >= 500:
		return
	default:
		e.passUntil = time.Now().Add(passTime)
	}
	for _, m := range old.variants {
		// One client's private reply does not displace what is still fresh for the others.
		superseded := m.variant == m.Variant(request) && (result.Manifest != nil || m.AgeNow() >= m.Lifetime)
		if !superseded && len(e.variants) < maxVariants {
			e.variants = append(e.variants, m)
		}
	}
	for _, m := range e.variants {
		size += entryOverhead + len(m.variant) + len(m.Name)
		for name, values := range m.Header {
			for _, value := range values {
				size += len(name) + len(value) + 64
			}
		}
	}
	t.entries.Put(key, e, int64(size))
}

func (t *Table) fetch(ctx context.Context, r Request, stale *Manifest, pass bool, land func(http.Header, Result)) (result Result, err error) {
	func() {
		defer func() { land(r.Header, result) }()
		result, err = r.Fetch(ctx, stale, pass)
	}()
	status := 0
	if result.Response != nil {
		status = result.Response.StatusCode
	}
	failed := err != nil || slices.Contains([]int{500, 502, 503, 504}, status)
	allowance := func(d directives) time.Duration {
		return max(d.seconds("stale-if-error"), directivesOf(r.Header).seconds("stale-if-error"))
	}
	if failed && stale != nil && allowance(directivesOf(stale.Header)) > 0 && stale.mayBeStale(allowance) {
		if result.Response != nil {
			_ = result.Response.Body.Close()
		}
		return Result{Manifest: stale, Status: "hit; detail=stale-if-error"}, nil
	}
	if result.Status = "fwd=uri-miss"; stale != nil {
		result.Status = "fwd=stale"
	}
	if result.Manifest != nil {
		result.Status += "; stored"
	} else if status != 0 {
		result.Status += "; fwd-status=" + strconv.Itoa(status)
	}
	return result, err
}

// Forget removes one URL's replies, and reports whether there were any.
func (t *Table) Forget(key string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	stored := len(t.entries.Get(key).variants) > 0
	if t.entries.Remove(key); stored || t.flights[key] != nil {
		t.noteRemovalLocked(func(other string, _ ndn.Name) bool { return other == key })
	}
	return stored
}

// Purge removes the replies whose bodies have doomed names, those still being fetched too.
func (t *Table) Purge(doomed func(body ndn.Name) bool) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.noteRemovalLocked(func(_ string, body ndn.Name) bool { return doomed(body) })
	return t.entries.RemoveIf(func(_ string, e entry) bool { return len(e.variants) > 0 && doomed(e.variants[0].Name) })
}

func (t *Table) noteRemovalLocked(covers func(string, ndn.Name) bool) {
	t.removed[t.removals%recentRemovals] = covers
	t.removals++
}
