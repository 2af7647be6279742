package gateway

// A body is the bytes of one reply, at its egress. One that comes whole in its first chunk is named by its digest,
// and needs nothing but that chunk. Any other gets a random name, and a record from which chunks are asked for:
//
//	body.chunk → in the store? → else a fill that will reach it → else a new fill, from a further reply
//
// A further reply has to prove that it has the same body; see fill.go. If it does not, or if the body cannot be
// completed, the body is retired: its manifests are dropped everywhere, and only the fills under way go on.

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/icdn-go/icdn/internal/web/chunks"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// slowChunk is how long a chunk may take to come from the web server. After that its bytes are passed on as
	// they come, past the NDN caches, which take only whole chunks.
	slowChunk = 200 * time.Millisecond
	// maxFills bounds the replies that one body is read from at a time. Beyond usualFills, a paused one is closed
	// for each new one. One wish for a chunk opens up to maxNewFills that fail.
	maxFills    = 256
	usualFills  = 16
	maxNewFills = 2
	// confirmTime is how long the web server's word that it still has a body is taken to hold.
	confirmTime = time.Second
	// maxListedDigests bounds the digests in a manifest. The others are asked for one by one.
	maxListedDigests = 128
	// These are the bytes that a record takes besides its headers, and for each chunk.
	bodyOverhead = 1024
	sealOverhead = 80
)

// errGone says that a body can no longer be had from its egress, though another reply may.
var errGone = errors.New("the body has changed at the origin, or its egress no longer has it")

type body struct {
	egress *egress
	// visit is the request that the body was fetched for.
	visit
	name ndn.Name
	// wantedWhole is true if that request had no Range.
	wantedWhole bool
	ctx         context.Context
	cancel      context.CancelFunc

	mu       sync.Mutex
	manifest httpcache.Manifest
	// seals has an entry for each chunk that a fill has begun, which is nil until the chunk is finished.
	seals  map[int]*chunks.Seal
	sealed int
	// lastChunk is -1 until that has been received.
	lastChunk int
	fills     []*fill
	// hasRanges holds until the web server shows that it has none.
	hasRanges bool
	published bool
	// retired is the reason why no further reply is asked for, or nil.
	retired error
	// users counts those who wait for a chunk or stream one. usedAt is when somebody last showed interest.
	users       int
	usedAt      time.Time
	confirmedAt time.Time
	changed     chan struct{}
}

// publish takes charge of a reply's body, of which it has a part, and completes the manifest.
func (e *egress) publish(ctx context.Context, v visit, m *httpcache.Manifest, part httpcache.Span, reply io.ReadCloser) error {
	object := v.object()
	m.Body = httpcache.Body{Name: bodyName(object, []byte(rand.Text())), Length: m.Length, Egress: e.node.Name, Arriving: true}
	wantedWhole := v.header["Range"] == nil
	v.header = withoutConditions(v.header)
	b := &body{
		egress: e, visit: v, name: m.Name, manifest: *m, seals: map[int]*chunks.Seal{}, lastChunk: -1,
		wantedWhole: wantedWhole, hasRanges: mayHaveRanges(m), usedAt: time.Now(), changed: make(chan struct{}),
	}
	b.ctx, b.cancel = context.WithCancel(e.ctx)
	index := firstWholeChunk(part)
	first := e.chunks.Begin()
	first.Hold() // The other hold is the fill's.
	defer first.Release()
	b.mu.Lock()
	f := b.addFillLocked(index, index)
	f.prepared = first
	b.mu.Unlock()
	f.start(&source{body: b, reply: reply, at: part.Start, end: part.End})

	ctx, cancel := context.WithTimeout(ctx, slowChunk)
	defer cancel()
	seal, err := first.AwaitEnd(ctx)
	switch {
	case err != nil && ctx.Err() == nil:
		b.close()
		return err
	case err == nil && index == 0 && seal.Last:
		b.close()
		m.Body = httpcache.Body{Name: bodyName(object, seal.Digest[:]), Length: int64(seal.Size), Digests: seal.Digest[:], Egress: e.node.Name}
		first.List(chunkID(m.Name, 0))
		return nil
	}
	if err := e.register(b, err == nil); err != nil {
		return err
	}
	m.Body = b.progress()
	return nil
}

// register lets others ask for a body's chunks, unless it has failed already.
func (e *egress) register(b *body, quick bool) error {
	b.mu.Lock()
	b.published = true
	b.manifest.Quick = quick
	err := b.retired
	size := bodyOverhead + len(b.manifest.Header) + len(httpcache.FieldsOf(b.header)) + 2*len(b.target)
	size += sealOverhead * int(min(max(b.manifest.Length, 0), e.options.Spool)/chunkSize)
	b.mu.Unlock()
	if err != nil {
		b.close()
		return err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.bodies.Put(string(b.name), b, int64(size))
	e.bodyBytes.Store(e.bodies.Used())
	return nil
}

func (e *egress) body(name ndn.Name) *body {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.bodies.Get(string(name))
}

func (e *egress) dropBodies(doomed func(name string) bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.bodies.RemoveIf(func(name string, _ *body) bool { return doomed(name) })
	e.bodyBytes.Store(e.bodies.Used())
}

// chunk returns a chunk that the caller must release, and its body's record if that has one. The chunk may still
// be growing. A body that has been lost here takes its manifest with it, so that the next request fetches anew.
func (e *egress) chunk(ctx context.Context, name ndn.Name, index int) (*chunks.Chunk, *body, error) {
	if b := e.body(name); b != nil {
		c, err := b.chunk(ctx, index)
		return c, b, err
	}
	if c := e.findFinished(chunkID(name, index)); c != nil {
		return c, nil, nil
	}
	if index == 0 || !e.chunks.Has(chunkID(name, 0)) {
		e.manifests.ForgetBody(name)
	}
	return nil, nil, errGone
}

// findFinished passes over a chunk that this node's ingress is still loading, perhaps from this very egress.
func (e *egress) findFinished(id chunks.ID) *chunks.Chunk {
	c := e.chunks.Find(id)
	if c == nil {
		return nil
	}
	if state, _ := c.State(); !state.Finished {
		c.Release()
		return nil
	}
	return c
}

// close ends the body's fills. It does not lock.
func (b *body) close() { b.cancel() }

// use keeps the body's fills going until done is called, and for idleTime after.
func (b *body) use() (done func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.users++
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.users--
		b.usedAt = time.Now()
	}
}

func (b *body) isCompleteLocked() bool { return b.lastChunk >= 0 && b.sealed == b.lastChunk+1 }

// progress returns what is known of the body by now.
func (b *body) progress() httpcache.Body {
	b.mu.Lock()
	defer b.mu.Unlock()
	known := b.manifest.Body
	known.Arriving = !b.isCompleteLocked()
	for index := 0; index < maxListedDigests && b.seals[index] != nil; index++ {
		known.Digests = append(known.Digests, b.seals[index].Digest[:]...)
	}
	return known
}

func (b *body) notifyLocked() {
	close(b.changed)
	b.changed = make(chan struct{})
}

// chunk waits until a chunk has been begun. The caller must release it.
func (b *body) chunk(ctx context.Context, index int) (*chunks.Chunk, error) {
	defer b.use()()
	var started []*fill
	for {
		b.mu.Lock()
		c, err := b.seekLocked(index, &started)
		changed := b.changed
		b.mu.Unlock()
		if c != nil || err != nil {
			return c, err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// seekLocked returns a chunk, or sees to it that a fill is on its way there. It adds the fills that it starts.
func (b *body) seekLocked(index int, started *[]*fill) (*chunks.Chunk, error) {
	length := b.manifest.Length
	if index > max(b.lastChunk, 0) && length >= 0 && int64(index)*chunkSize >= length {
		return nil, io.EOF
	}
	underWay := false
	for _, f := range b.fills {
		underWay = f.wantLocked(index) || underWay
	}
	if c := b.egress.chunks.Find(chunkID(b.name, index)); c != nil || underWay {
		return c, nil
	}
	var lastErr error
	if len(*started) > 0 {
		lastErr = (*started)[len(*started)-1].err
	}
	switch {
	case b.retired != nil:
		return nil, b.retired
	case b.ctx.Err() != nil:
		return nil, errGone
	case lastErr != nil && (len(*started) >= maxNewFills || isTimeout(lastErr)):
		return nil, lastErr
	case len(*started) >= 2*maxNewFills:
		return nil, chunks.ErrDropped
	case len(b.fills) >= maxFills:
		return nil, &failure{http.StatusServiceUnavailable, fmt.Sprintf("the body is being fetched at %d places already", maxFills)}
	default:
		b.stopPausedFillLocked()
		f := b.addFillLocked(b.startForLocked(index), index)
		f.start(nil)
		*started = append(*started, f)
	}
	return nil, nil
}

// startForLocked returns the chunk at which a further reply is to start. That is one chunk early if the bytes
// can be compared there.
func (b *body) startForLocked(index int) int {
	_, previousBegun := b.seals[index-1]
	switch {
	case !b.hasRanges:
		return 0
	case b.seals[index] == nil && previousBegun:
		return index - 1
	}
	return index
}

func (b *body) stopPausedFillLocked() {
	if i := slices.IndexFunc(b.fills, func(f *fill) bool { return f.paused && f.ctx.Err() == nil }); i >= 0 && len(b.fills) >= usualFills {
		b.fills[i].cancel()
	}
}

// confirm returns errGone if a span has a gap that the web server will not fill. A client had better learn that
// before its download starts than be cut off at the gap.
func (b *body) confirm(ctx context.Context, span httpcache.Span) error {
	gap, doubtful := b.doubtfulGap(span)
	if doubtful {
		probe := &source{body: b}
		_ = probe.open(ctx, int64(gap)*chunkSize) // It retires a body that has changed. Other failures may pass.
		probe.close()
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.retired != nil && gap >= 0 {
		return errGone
	}
	return nil
}

// doubtfulGap returns a span's first chunk that is missing and that no open reply is going to bring, or -1. It
// reports whether the web server is to be asked about it.
func (b *body) doubtfulGap(span httpcache.Span) (gap int, doubtful bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	gap = int(span.Start / chunkSize)
	for b.seals[gap] != nil {
		gap++
	}
	underWay := slices.ContainsFunc(b.fills, func(f *fill) bool { return f.next == gap || f.next <= gap && !b.hasRanges })
	if underWay || int64(gap)*chunkSize >= span.End {
		return -1, false
	}
	// A gap at the start is met before the client has been sent anything.
	doubtful = gap > int(span.Start/chunkSize) && b.retired == nil && time.Since(b.confirmedAt) > confirmTime
	if doubtful {
		b.confirmedAt = time.Now()
	}
	return gap, doubtful
}

// retireLocked ends the body for those who do not have it yet.
func (b *body) retireLocked(reason error) {
	if b.retired != nil {
		return
	}
	b.retired = reason
	if b.published && b.egress.ctx.Err() == nil {
		b.egress.forgetBody(b.name)
		go b.egress.options.Invalidate(b.egress.ctx, Scope{Prefix: b.name, Exact: true}, "")
	}
}
