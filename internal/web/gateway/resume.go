package gateway

// A download can lose its body: the egress dies, the body is purged or retired, or its chunks have left every
// cache. The ingress then asks for a new reply with the client's own headers, and goes on from that only if it has
// the very bytes that the client has got so far. So what the client has in the end is all from one reply.

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"

	"github.com/icdn-go/icdn/internal/web/chunks"
	"github.com/icdn-go/icdn/internal/web/httpcache"
)

const (
	// maxResumes bounds the attempts that bring the client no further byte.
	maxResumes = 3
	// Of a body with the same strong validator only the last maxCompared chunks are compared, so that the
	// web server need not send gigabytes again.
	maxCompared = 32
)

var errChanged = errors.New("the object has changed at the origin")

// sentPart is what a client has got of one chunk.
type sentPart struct {
	index, from, to int
	// chunkDigest is that of the whole chunk. Until the chunk is finished it is nil, and hash has the part's bytes.
	chunkDigest *[sha256.Size]byte
	hash        hash.Hash
}

func (p sentPart) endsAt(at position) bool { return p.index == at.index && p.to == at.offset }

// resume makes the download ready to go on after a failure, or returns why it cannot.
func (d *download) resume(at position, cause error) error {
	for {
		d.failures++
		if d.failures > maxResumes || !mayBeHadAnew(cause) || errors.Is(cause, errChanged) || d.Context().Err() != nil {
			return cause
		}
		if errors.Is(cause, errBroken) || errors.Is(cause, chunks.ErrDropped) {
			d.holdOnly(0, 0)
			cause = d.compare(d.sent, false)
		} else {
			cause = d.switchToNewReply(at)
		}
		if cause == nil {
			return nil
		}
	}
}

func (d *download) switchToNewReply(at position) error {
	old := *d.manifest
	old.Length = d.loader.body().Length
	d.manifests.ForgetBody(old.Name)
	compared := d.sent
	if old.StrongValidator() != "" && !d.comparesAll {
		compared = compared[max(len(compared)-maxCompared, 0):]
	}
	first := at.index
	for _, part := range compared {
		first = min(first, part.index)
	}
	header := withoutConditions(d.forwarded())
	if first > 0 {
		header.Set("Range", fmt.Sprintf("bytes=%d-", int64(first)*chunkSize))
	}
	result, err := d.resolve(d.Context(), header)
	if err != nil {
		return err
	}
	result.Discard()
	if result.Manifest == nil {
		return errChanged
	}
	switch old.Compare(result.Manifest) {
	case httpcache.Different:
		return errChanged
	case httpcache.Alike:
		compared = d.sent
		d.comparesAll = true
	}
	// The download keeps its manifest until the new body is proved, so that a further attempt compares with that.
	proved := d.manifest
	d.close()
	d.open(result.Manifest)
	if err := d.compare(compared, true); err != nil {
		d.manifests.ForgetBody(result.Manifest.Name)
		d.close()
		d.open(proved)
		if errors.Is(err, errBroken) {
			return errGone
		}
		return err
	}
	return nil
}

// compare checks that the loader's body has the parts. Finished chunks need that only if it is another body.
func (d *download) compare(parts []sentPart, isOtherBody bool) error {
	for _, part := range parts {
		same := true
		var err error
		if part.chunkDigest != nil && isOtherBody {
			var digest [sha256.Size]byte
			digest, err = d.loader.digestOf(d.Context(), part.index)
			same = digest == *part.chunkDigest
		} else if part.chunkDigest == nil && part.to > part.from {
			same, err = d.hasBytesOf(part)
		}
		if err != nil {
			return err
		}
		if !same {
			return errChanged
		}
	}
	return nil
}

func (d *download) hasBytesOf(part sentPart) (bool, error) {
	c, err := d.hold(part.index)
	if err != nil {
		return false, err
	}
	state, err := c.Await(d.Context(), part.to-1)
	if err != nil || state.Size < part.to {
		return false, err
	}
	hash := sha256.New()
	_, err = c.WritePart(hash, part.from, part.to)
	return bytes.Equal(hash.Sum(nil), part.hash.Sum(nil)), err
}
