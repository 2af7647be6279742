package httpcache

// A request that the table cannot answer starts a fetch, or joins the one that its crowd has under way:
//
//	begin → a stored reply, perhaps with a refresh in the background
//	      → lead:  the fetch's result, whatever it is
//	      → join:  the fetch's reply if that is shared and suits; else begin again
//
// A fetch runs until the last request that waits for it has left.

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"
)

const (
	maxRefreshes = 256
	// A request waits for at most maxWaits fetches of others, and takes their failure for its own after
	// maxFailures. The first may have been caused by its own request.
	maxWaits    = 3
	maxFailures = 2
	// strangerWait is how long a request waits for one with other cookies, unless the URL is known to be shared.
	strangerWait = 3 * time.Second
)

// ErrNotCached answers a request with only-if-cached.
var ErrNotCached = errors.New("the request says only-if-cached, and there is no fresh copy here")

// CrowdError is for those who waited for requests that got an error page which may not be shared.
type CrowdError struct {
	Status     int
	RetryAfter string
}

func (e *CrowdError) Error() string {
	return fmt.Sprintf("the web server has just answered %d to other requests for this URL", e.Status)
}

// Request is what a Table needs to know of a cacheable request.
type Request struct {
	Key Key
	// Header is what the web server would be sent.
	Header http.Header
	// Refresh is true if the asker is serving a stale reply itself, and so has no use for another.
	Refresh bool
	// Fetch asks upstream. Its context ends when it returns, and a Response must outlive that.
	Fetch func(context.Context, Attempt) (Result, error)
	// Withdrawn, if it is set, is called when the web server has taken back a reply that other caches
	// may still be serving.
	Withdrawn func()
}

// Attempt tells Fetch why it is called.
type Attempt struct {
	// Stale is the stored reply to validate, or nil.
	Stale *Manifest
	// Pass is true if the last reply could not be shared, and Background if no client waits.
	Pass, Background bool
}

// Result is a reply: either a Manifest or a Response. A Response is for one client only, and so is a Manifest
// that is not Shared.
type Result struct {
	Manifest *Manifest
	// Cookies came with a manifest that is not shared.
	Cookies  http.Header
	Response *http.Response
	// Whole is the decision about the whole of what a Response has, which may be a part or a 304.
	Whole Decision
	// Status is this cache's part of a Cache-Status header, and Upstream that of the caches before it.
	Status, Upstream string
	// FromStore is true if a cache upstream gave the manifest without the web server's word, and
	// CoversFailure if it did so because the web server had failed.
	FromStore, CoversFailure bool
	// Inline is true if the body's start came with the manifest, and not from this node's cache.
	Inline bool
}

// Discard releases a result that nobody will send.
func (r Result) Discard() {
	if r.Response != nil {
		_ = r.Response.Body.Close()
	}
}

func (r Result) status() int {
	switch {
	case r.Manifest != nil:
		return r.Manifest.Status
	case r.Response != nil:
		return r.Response.StatusCode
	}
	return 0
}

// crowd identifies the requests that expect the same reply.
type crowd struct {
	key     Key
	variant string
}

// fetch is one call of Request.Fetch. The table's lock guards it until done is closed.
type fetch struct {
	crowd   crowd
	stale   *Manifest
	cookies []string
	cancel  context.CancelFunc
	// wanted counts the requests that wait for it. A refresh counts itself.
	wanted int
	// unclaimed is true if nobody will take a Response.
	unclaimed bool
	// outdated is true if its object was removed meanwhile, so that its reply is not stored.
	outdated bool

	done    chan struct{}
	result  Result
	err     error
	stored  bool
	failure error // It is what those who waited are told if the web server failed.
}

// Resolve answers a request from the table or through its Fetch.
func (t *Table) Resolve(ctx context.Context, r Request) (Result, error) {
	failures := 0
	for waits := 0; ; waits++ {
		stored, f, leads, err := t.begin(ctx, r, waits)
		if f == nil {
			return stored, err
		}
		if err := t.awaitFor(ctx, f, r, leads); err != nil {
			if ctx.Err() != nil {
				return Result{}, err
			}
			waits = maxWaits
			continue
		}
		if leads {
			return f.resultForLeader(r)
		}
		if result, ok := t.resultForOthers(f, r, waits > 0); ok {
			return result, nil
		}
		if f.failure != nil {
			failures++
		}
		if failures == maxFailures || isTimeout(f.failure) && !f.mayBePersonal(r) {
			return Result{}, f.failure
		}
	}
}

// mayBePersonal reports whether a fetch may be of another user's page, whose delay says nothing about a request's.
func (f *fetch) mayBePersonal(r Request) bool {
	return f.stale == nil && !slices.Equal(f.cookies, r.Header["Cookie"])
}

func (t *Table) awaitFor(ctx context.Context, f *fetch, r Request, leads bool) error {
	if !f.mayBePersonal(r) {
		return t.await(ctx, f, leads)
	}
	briefly, cancel := context.WithTimeout(ctx, strangerWait)
	defer cancel()
	return t.await(briefly, f, leads)
}

func isTimeout(err error) bool {
	var timeout interface{ Timeout() bool }
	return errors.As(err, &timeout) && timeout.Timeout()
}

// begin returns either an answer, or a fetch to wait for and whether that is the request's own.
func (t *Table) begin(ctx context.Context, r Request, waits int) (answer Result, f *fetch, leads bool, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.entries.Get(r.Key.Object)
	stored := e.find(r.Key, func() http.Header { return r.Header })
	if stored != nil && stored.satisfies(r.Header) {
		return Result{Manifest: stored, Status: "hit"}, nil, false, nil
	}
	if cacheControl(r.Header).has("only-if-cached") {
		return Result{}, nil, false, ErrNotCached
	}
	c := e.crowdOf(r)
	running := t.joinable[c]
	if stored != nil && stored.isWithin(stored.WhileRevalidate) && !r.Refresh && !setsOwnTerms(r.Header) {
		if running == nil && t.refreshing < maxRefreshes {
			t.startLocked(ctx, r, c, Attempt{Stale: stored, Background: true})
		}
		return Result{Manifest: stored, Status: "hit; detail=stale-while-revalidate"}, nil, false, nil
	}
	pass := stored == nil && e.passes(r.Key, r.Header, waits > 0)
	validatesEach := stored != nil && stored.Lifetime+stored.WhileRevalidate+stored.IfError == 0
	if running != nil && waits < maxWaits && !pass && !validatesEach {
		running.wanted++
		return Result{}, running, false, nil
	}
	return Result{}, t.startLocked(ctx, r, c, Attempt{Stale: stored, Pass: pass}), true, nil
}

// crowdOf expects the next reply to vary as the last one did.
func (e entry) crowdOf(r Request) crowd {
	newest := slices.IndexFunc(e.variants, func(m *Manifest) bool { return m.key == r.Key })
	if newest < 0 {
		return crowd{key: r.Key}
	}
	return crowd{r.Key, variantOf(e.variants[newest].vary, r.Header)}
}

func (t *Table) startLocked(ctx context.Context, r Request, c crowd, attempt Attempt) *fetch {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	f := &fetch{
		crowd: c, stale: attempt.Stale, cookies: r.Header["Cookie"], cancel: cancel,
		wanted: 1, unclaimed: attempt.Background, done: make(chan struct{}),
	}
	if t.joinable[c] == nil {
		t.joinable[c] = f
	}
	if t.fetches[r.Key.Object] == nil {
		t.fetches[r.Key.Object] = map[*fetch]bool{}
	}
	t.fetches[r.Key.Object][f] = true
	if attempt.Background {
		t.refreshing++
	}
	go t.run(ctx, f, r, attempt)
	return f
}

func (t *Table) run(ctx context.Context, f *fetch, r Request, attempt Attempt) {
	result, err := r.Fetch(ctx, attempt)
	f.cancel()

	t.mu.Lock()
	f.result = result
	f.err = err
	f.failure = failureOf(result, err)
	withdrawn := !f.outdated && t.recordLocked(f, r)
	t.closeToOthersLocked(f)
	delete(t.fetches[r.Key.Object], f)
	if len(t.fetches[r.Key.Object]) == 0 {
		delete(t.fetches, r.Key.Object)
	}
	if attempt.Background {
		t.refreshing--
	}
	unclaimed := f.unclaimed
	close(f.done)
	t.mu.Unlock()

	if unclaimed {
		result.Discard()
	}
	if withdrawn && r.Withdrawn != nil {
		r.Withdrawn()
	}
}

// failureOf returns nil unless there is no reply, or one of the errors of RFC 5861.
func failureOf(result Result, err error) error {
	if err != nil || !slices.Contains([]int{500, 502, 503, 504}, result.status()) {
		return err
	}
	failure := &CrowdError{Status: result.status()}
	if result.Response != nil {
		failure.RetryAfter = result.Response.Header.Get("Retry-After")
	}
	return failure
}

// recordLocked puts a fetch's result in the table. It reports whether that withdraws a reply that was in use.
func (t *Table) recordLocked(f *fetch, r Request) (withdrawn bool) {
	m, decision, status := f.result.Manifest, f.result.Whole, f.result.status()
	if m != nil {
		decision = m.Decision
	}
	keepsStale := f.stale != nil && f.stale.isUsable()
	switch {
	case f.failure != nil && (m == nil || !m.Shared || keepsStale):
	case m != nil && m.Shared:
		t.storeLocked(r, m)
		f.stored = true
	case decision.Shared && status == http.StatusOK:
		// It is too large to store, but it is the successor of what is stored.
		t.refuseLocked(r, decision, status)
		t.endRefusalLocked(r.Key.Object)
	case decision.Shared:
		t.endRefusalLocked(r.Key.Object)
	default:
		return slices.ContainsFunc(t.refuseLocked(r, decision, status), (*Manifest).isUsable)
	}
	return false
}

func (t *Table) closeToOthersLocked(f *fetch) {
	if t.joinable[f.crowd] == f {
		delete(t.joinable, f.crowd)
	}
}

func (t *Table) outdateLocked(f *fetch) {
	f.outdated = true
	t.closeToOthersLocked(f)
}

// await returns an error if the request leaves before the fetch is done.
func (t *Table) await(ctx context.Context, f *fetch, leads bool) error {
	select {
	case <-f.done:
		return nil
	case <-ctx.Done():
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	select {
	case <-f.done:
		return nil
	default:
	}
	f.unclaimed = f.unclaimed || leads
	f.wanted--
	if f.wanted == 0 {
		t.closeToOthersLocked(f)
		f.cancel()
	}
	return ctx.Err()
}

func insteadOfFailure(stale *Manifest) Result {
	return Result{Manifest: stale, Status: "hit; detail=stale-if-error"}
}

func (f *fetch) resultForLeader(r Request) (Result, error) {
	result := f.result
	if f.failure != nil && f.stale != nil && !f.outdated && f.stale.coversFailure(r.Header) {
		result.Discard()
		return insteadOfFailure(f.stale), nil
	}
	result.Status = "fwd=uri-miss"
	if f.stale != nil {
		result.Status = "fwd=stale"
	}
	if f.stored {
		result.Status += "; stored"
	} else if result.Response != nil {
		result.Status += fmt.Sprint("; fwd-status=", result.Response.StatusCode)
	}
	return result, f.err
}

// resultForOthers returns what a request gets from a fetch that it joined. A reply that the web server has
// just given is used even if its short life was over on arrival. If the fetch began after the request came, that
// is so even for one that demands validation.
func (t *Table) resultForOthers(f *fetch, r Request, beganLater bool) (Result, bool) {
	stored := t.entry(r.Key.Object).find(r.Key, func() http.Header { return r.Header })
	if stored == nil {
		return Result{}, false
	}
	failed := f.failure != nil || f.result.CoversFailure
	justGiven := f.stored && !f.result.FromStore && f.result.Manifest.Suits(r.Header)
	switch {
	case stored.satisfies(r.Header), justGiven && stored.Lifetime > 0 && (beganLater || !setsOwnTerms(r.Header)):
		return Result{Manifest: stored, Status: "fwd=uri-miss; collapsed"}, true
	case failed && stored.coversFailure(r.Header):
		return insteadOfFailure(stored), true
	}
	return Result{}, false
}
