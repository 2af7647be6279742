package gateway

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/internal/web/inproc"
	"github.com/icdn-go/icdn/ndn"
)

// sealOf returns what a chunk must be, without its bytes: from the manifest, or from a packet that a
// node of the CDN has signed.
func (g *Gateway) sealOf(m *httpcache.Manifest, index int) (c *chunk, size int, err error) {
	if digest := m.Digests[index]; len(digest) == sha256.Size && m.Length >= 0 {
		remaining := m.Length - int64(index)*chunkSize
		return &chunk{digest: [32]byte(digest), last: remaining <= chunkSize}, int(max(min(remaining, chunkSize), 0)), nil
	}
	seal, err := g.consumer.Ask(g.ctx, ndn.Interest{Name: sealName(m.Name, index)}, tier.NoPrefetch, 4*g.OriginTimeout)
	if err != nil {
		return nil, 0, err
	}
	_, signerName := seal.Signature.KeyName.Split()
	signer, digest := g.node.Directory().Node(string(signerName.Value())), tlv.Find(seal.Content, typeDigest)
	length, _ := tlv.Number(tlv.Find(seal.Content, typeSize))
	if signer == nil || !signer.Signed(&seal.Signature) || len(digest) != sha256.Size || length > chunkSize {
		return nil, 0, errDamaged
	}
	return &chunk{digest: [32]byte(digest), last: tlv.Find(seal.Content, typeLast) != nil}, int(length), nil
}

var errDamaged = errors.New("it does not match its signed digest")

// fetchChunk gets a chunk from the caches or the egress, and checks it.
func (g *Gateway) fetchChunk(m *httpcache.Manifest, index int) (*chunk, error) {
	c, err := g.fetchUnchecked(m, index)
	if err == nil && sha256.Sum256(c.bytes) != c.digest {
		err = errDamaged
	}
	if errors.Is(err, errDamaged) {
		g.Broadcast(g.ctx, Scope{Prefix: dht.KeyOf(m.Name).Content}) // or the caches would give the same again
	}
	if err != nil {
		return nil, fmt.Errorf("chunk %d of %s: %w", index, m.Name, err)
	}
	c.arrived = time.Now()
	return c, nil
}

// fetchUnchecked asks for the segments after the seal, which comes only once the egress has the chunk.
// Behind a quick web server it asks for both at once, and saves a round trip.
func (g *Gateway) fetchUnchecked(m *httpcache.Manifest, index int) (*chunk, error) {
	ctx, cancel := context.WithCancel(g.ctx)
	defer cancel()
	var early chan segments
	if remaining := m.Length - int64(index)*chunkSize; m.Quick && remaining > 0 {
		early = make(chan segments, 1)
		go func() { early <- g.fetchSegments(ctx, m, index, int(min(remaining, chunkSize))) }()
	}
	c, size, err := g.sealOf(m, index)
	if err != nil {
		return nil, err
	}
	var got segments
	tooEarly := len(early) > 0 // A failure by now may only mean that the web server was slow after all.
	if early != nil {
		got = <-early
	}
	if early == nil || len(got.bytes) != size || tooEarly && got.err != nil {
		got = g.fetchSegments(ctx, m, index, size)
	}
	c.bytes = got.bytes
	c.ahead = got.ahead
	return c, got.err
}

// segments is the outcome of fetching a chunk's segments.
type segments struct {
	bytes []byte
	ahead int
	err   error
}

func (g *Gateway) fetchSegments(ctx context.Context, m *httpcache.Manifest, index, size int) segments {
	bytes := make([]byte, size)
	batch := &inproc.Batch{
		Content: m.Name, Order: index, Count: (size + segmentSize - 1) / segmentSize, Tag: tier.NoPrefetch, Patience: g.OriginTimeout,
		Interest: func(i int) ndn.Interest { return ndn.Interest{Name: segmentName(m.Name, index*chunkSegments+i)} },
		OnData: func(i int, data *ndn.Data) error {
			copy(bytes[i*segmentSize:min((i+1)*segmentSize, size)], data.Content)
			return nil
		},
	}
	err := g.consumer.Fetch(ctx, batch)
	return segments{bytes, chunksToFill(batch.PathBytes, batch.Sharers), err}
}
