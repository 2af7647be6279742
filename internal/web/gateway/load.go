package gateway

// An ingress loads a chunk in two steps, each with a way round:
//
//	its seal:  from the manifest, else from the egress while the body is arriving, else as signed Data
//	its bytes: as Data, checked against the seal, else from the egress
//
// The egress answers with the bytes at once if the web server is slow.

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/internal/web/chunks"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/partition"
)

const maxStreamed = 32

var (
	errDamaged = errors.New("it does not match its signed digest")
	// errBroken says that a chunk's bytes stopped coming. They may come again for the same body.
	errBroken = errors.New("the body was cut short")
)

// loader gets the chunks of one body for one download. It is safe for concurrent use.
type loader struct {
	*Gateway
	// local is the body's record if this node is its egress.
	local *body
	// ahead is how many chunks would keep the path busy.
	ahead atomic.Int32
	// quick ends once the web server has turned out to be slow.
	quick    context.Context
	endQuick context.CancelFunc

	mu    sync.Mutex
	known httpcache.Body
	// egressFailed is true once the egress has not answered, so that it is not waited for again.
	egressFailed bool
}

func (g *Gateway) newLoader(b httpcache.Body) *loader {
	l := &loader{Gateway: g, known: b}
	if b.Egress == g.node.Name {
		l.local = g.egress.body(b.Name)
	}
	l.ahead.Store(int32(chunksToFill(0, max(int(g.inlineLoads.Load()), 1))))
	l.quick, l.endQuick = context.WithCancel(context.Background())
	return l
}

func (l *loader) body() httpcache.Body {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.known
}

// expectsEgress reports whether the egress has news of the body that no cache has.
func (l *loader) expectsEgress() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.known.Arriving && !l.egressFailed
}

// learn notes that the egress has the whole body, for this download and for later ones.
func (l *loader) learn(complete httpcache.Body) {
	l.mu.Lock()
	isNews := l.known.Arriving && complete.Name.Equal(l.known.Name)
	if isNews {
		l.known = complete
	}
	l.mu.Unlock()
	if isNews {
		l.manifests.UpdateBody(complete)
	}
}

func (l *loader) ask(ctx context.Context, q chunkQuestion) (chunkAnswer, error) {
	answer, err := l.askForChunk(ctx, l.body(), q)
	if answer.complete != nil {
		l.learn(*answer.complete)
	}
	if answer.bytes != nil {
		l.endQuick()
	}
	return answer, err
}

// announce tells the egress that the body is being read. It returns errGone if the egress cannot give a span,
// which may be empty.
func (l *loader) announce(ctx context.Context, span httpcache.Span) error {
	if l.local == nil {
		_, err := l.ask(ctx, chunkQuestion{index: noChunk, span: span})
		return err
	}
	defer l.local.use()()
	if known := l.local.progress(); !known.Arriving {
		l.learn(known)
	}
	return l.local.confirm(ctx, span)
}

// chunk returns a chunk that the caller must release, and which may not have any bytes yet. It is loaded for as
// long as anyone holds it.
func (l *loader) chunk(ctx context.Context, index int) (*chunks.Chunk, error) {
	if l.local != nil {
		return l.local.chunk(ctx, index)
	}
	id := chunkID(l.body().Name, index)
	if c := l.chunks.Find(id); c != nil {
		return c, nil
	}
	loading, cancel := context.WithCancel(l.ctx)
	c, missing := l.chunks.FindOrLoad(id, cancel)
	if !missing {
		cancel()
		return c, nil
	}
	l.loads.Add(1)
	go func() {
		defer l.loads.Add(-1)
		defer c.Release()
		defer cancel()
		if err := l.load(loading, c, index); err != nil {
			c.Fail(fmt.Errorf("chunk %d of %s: %w", index, l.body().Name, err))
		}
	}()
	return c, nil
}

func (l *loader) load(ctx context.Context, c *chunks.Chunk, index int) error {
	early := l.fetchEarly(ctx, index)
	defer early.discard()
	answer, err := l.sealOrBytes(ctx, index)
	if err == nil && answer.bytes == nil {
		err = l.loadSegments(ctx, c, index, answer.seal, early)
		if err == nil {
			return nil
		}
	}
	early.discard()
	if errors.Is(err, errDamaged) {
		// Otherwise the caches would give the same again.
		defer l.options.Purge(l.ctx, Scope{Prefix: dht.KeyOf(l.body().Name).Content})
	}
	if err != nil && mayBeHadAnew(err) && l.body().Egress != "" && ctx.Err() == nil {
		answer, err = l.ask(ctx, chunkQuestion{index: index, form: onlyBytes})
	}
	if err != nil {
		return err
	}
	if answer.bytes == nil {
		return errGone
	}
	return l.receive(c, l.body(), index, answer.bytes, partition.FromOrigin)
}

func (l *loader) sealOrBytes(ctx context.Context, index int) (chunkAnswer, error) {
	b := l.body()
	if seal, ok := listedSeal(b, index); ok {
		return chunkAnswer{seal: seal}, nil
	}
	if l.expectsEgress() {
		answer, err := l.askWithinBound(ctx, index)
		if err == nil || !mayBeHadAnew(err) || ctx.Err() != nil {
			return answer, err
		}
		l.mu.Lock()
		l.egressFailed = l.egressFailed || !errors.Is(err, errGone)
		l.mu.Unlock()
	}
	seal, err := l.fetchSeal(ctx, b.Name, index)
	return chunkAnswer{seal: seal}, err
}

// askWithinBound lets up to maxStreamed chunks of bodies with a length be streamed. Each stream can hold a window
// of bytes in memory if this node is busy. A body without a length is usually live, and comes in a trickle.
func (l *loader) askWithinBound(ctx context.Context, index int) (chunkAnswer, error) {
	q := chunkQuestion{index: index}
	if l.body().Length < 0 {
		return l.ask(ctx, q)
	}
	if !l.streamed.TryAcquire(1) {
		q.form = onlySeal
		return l.ask(ctx, q)
	}
	release := sync.OnceFunc(func() { l.streamed.Release(1) })
	answer, err := l.ask(ctx, q)
	if answer.bytes == nil {
		release()
	} else {
		answer.bytes = bodyWithEnd{answer.bytes, release}
	}
	return answer, err
}

// listedSeal returns a chunk's seal if the manifest has its digest.
func listedSeal(b httpcache.Body, index int) (chunks.Seal, bool) {
	digest, listed := b.Digest(index)
	size, last := sizeOfChunk(b.Length, index)
	return chunks.Seal{Digest: digest, Size: size, Last: last}, listed && size >= 0
}

// digestOf returns a chunk's digest, if possible without its bytes.
func (l *loader) digestOf(ctx context.Context, index int) (digest [sha256.Size]byte, err error) {
	answer, err := l.sealOrBytes(ctx, index)
	if err != nil || answer.bytes == nil {
		return answer.seal.Digest, err
	}
	defer answer.bytes.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, answer.bytes)
	return [sha256.Size]byte(hash.Sum(nil)), err
}

// receive fills a chunk from its egress's stream, and closes that. The bytes can be read as they come, since TLS
// proves where they are from. Only the stream's orderly end says that the egress has finished the chunk.
func (g *Gateway) receive(c *chunks.Chunk, b httpcache.Body, index int, stream io.ReadCloser, from partition.Source) error {
	defer stream.Close()
	size, last := sizeOfChunk(b.Length, index)
	seal, err := c.Receive(stream, size)
	if err == nil {
		err = expectEnd(stream)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", errBroken, err)
	}
	if digest, listed := b.Digest(index); listed && digest != seal.Digest {
		return errDamaged
	}
	seal.Last = seal.Last || last
	c.Finish(seal)
	g.countServed(b.Name, index, seal.Size, from)
	return nil
}

func expectEnd(stream io.Reader) error {
	extra, err := io.CopyN(io.Discard, stream, 1)
	switch {
	case extra > 0:
		return errors.New("it is longer than a chunk")
	case errors.Is(err, io.EOF):
		return nil
	}
	return err
}
