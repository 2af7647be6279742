package gateway

// This file fetches a chunk and its seal as NDN Data.

import (
	"context"
	"crypto/sha256"
	"errors"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/internal/web/chunks"
	"github.com/icdn-go/icdn/internal/web/inproc"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// fetchSeal takes a seal only from a node of the CDN.
func (g *Gateway) fetchSeal(ctx context.Context, body ndn.Name, index int) (chunks.Seal, error) {
	data, err := g.consumer.Ask(ctx, ndn.Interest{Name: sealName(body, index)}, tier.NoPrefetch, 4*g.options.OriginTimeout)
	if err != nil {
		return chunks.Seal{}, err
	}
	_, signerName := data.Signature.KeyName.Split()
	signer := g.node.Directory().Node(string(signerName.Value()))
	digest := tlv.Find(data.Content, typeDigest)
	size, _ := tlv.Number(tlv.Find(data.Content, typeSize))
	if signer == nil || !signer.Signed(&data.Signature) || len(digest) != sha256.Size || size > chunkSize {
		return chunks.Seal{}, errDamaged
	}
	return chunks.Seal{Digest: [sha256.Size]byte(digest), Size: int(size), Last: tlv.Find(data.Content, typeLast) != nil}, nil
}

// loadSegments finishes a chunk with checked bytes.
func (l *loader) loadSegments(ctx context.Context, c *chunks.Chunk, index int, seal chunks.Seal, early *earlyFetch) error {
	buffer, err := early.take()
	if buffer == nil && err == nil {
		buffer, err = l.chunks.NewBuffer(ctx, seal.Size)
		if err == nil {
			err = l.fetchSegments(ctx, index, buffer.Bytes)
		}
	}
	if err == nil && sha256.Sum256(buffer.Bytes) != seal.Digest {
		err = errDamaged
	}
	if err == nil {
		c.Adopt(buffer, seal)
	} else if buffer != nil {
		buffer.Discard()
	}
	return err
}

func (l *loader) fetchSegments(ctx context.Context, index int, into []byte) error {
	name := l.body().Name
	batch := &inproc.Batch{
		Content: name, Order: index, Count: (len(into) + segmentSize - 1) / segmentSize,
		Tag: tier.NoPrefetch, Patience: l.options.OriginTimeout,
		Interest: func(i int) ndn.Interest { return ndn.Interest{Name: segmentName(name, index*chunkSegments+i)} },
		OnData: func(i int, data *ndn.Data) error {
			copy(into[i*segmentSize:min((i+1)*segmentSize, len(into))], data.Content)
			return nil
		},
	}
	err := l.consumer.Fetch(ctx, batch)
	l.ahead.Store(int32(chunksToFill(batch.PathBytes, max(batch.Sharers, 1))))
	return err
}

// earlyFetch asks for a chunk's segments along with its seal, which saves a round trip. That is done only behind a
// quick web server, since otherwise they would wait long at the egress. The nil earlyFetch has nothing.
type earlyFetch struct {
	cancel context.CancelFunc
	done   chan struct{}
	buffer *chunks.Buffer
	err    error
}

func (l *loader) fetchEarly(ctx context.Context, index int) *earlyFetch {
	b := l.body()
	size, _ := sizeOfChunk(b.Length, index)
	_, listed := b.Digest(index)
	if !b.Quick || size <= 0 || listed || l.quick.Err() != nil {
		return nil
	}
	f := &earlyFetch{done: make(chan struct{}), buffer: l.chunks.TryNewBuffer(size)}
	if f.buffer == nil {
		return nil
	}
	ctx, f.cancel = context.WithCancel(ctx)
	go func() {
		defer close(f.done)
		defer context.AfterFunc(l.quick, f.cancel)()
		f.err = l.fetchSegments(ctx, index, f.buffer.Bytes)
		if ctx.Err() != nil {
			f.err = ctx.Err()
		}
		if f.err != nil {
			f.buffer.Discard()
			f.buffer = nil
		}
	}()
	return f
}

// take is called once the seal has come. It returns neither a buffer nor an error if the fetch was given up or
// had failed by then, which may only mean that the web server was slow after all.
func (f *earlyFetch) take() (*chunks.Buffer, error) {
	if f == nil {
		return nil, nil
	}
	endedBefore := false
	select {
	case <-f.done:
		endedBefore = true
	default:
		<-f.done
	}
	buffer := f.buffer
	f.buffer = nil
	if endedBefore || errors.Is(f.err, context.Canceled) {
		return buffer, nil
	}
	return buffer, f.err
}

func (f *earlyFetch) discard() {
	if f == nil {
		return
	}
	f.cancel()
	if buffer, _ := f.take(); buffer != nil {
		buffer.Discard()
	}
}

// countServed counts a chunk that did not come as Data, as the strategy would have counted its segments.
func (g *Gateway) countServed(body ndn.Name, index, size int, from partition.Source) {
	key := dht.KeyOf(segmentName(body, index*chunkSegments))
	g.node.Do(func() {
		for ; size > 0; size -= segmentSize {
			g.node.View.Served(&key, min(size, segmentSize), from)
			key.Segment++
		}
	})
}
