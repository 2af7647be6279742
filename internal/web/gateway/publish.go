package gateway

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/internal/web/chunks"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// A version's bytes never change.
	bodyFreshness = 24 * time.Hour
	// The elements of a discovery reply after its name, and of a seal.
	typeManifest = 200
	typeDigest   = 202
	typeSize     = 204
	typeLast     = 206

	maxInlineManifest = 7000
	// Up to maxAskers Interests wait, for up to maxGroups chunks or discoveries.
	maxAskers  = 1 << 14
	maxGroups  = 1024
	replyBatch = 16
)

var replyBuffers = sync.Pool{New: func() any { return new([replyBatch][ndn.MaxPacketSize]byte) }}

// publisher is the egress's face. It groups Interests by the chunk or the discovery that they wait
// for, and one goroutine answers each group.
type publisher struct{ *egress }

// wish is what an Interest asks for. Its body is nil for discovery.
type wish struct {
	content, body ndn.Name
	chunk         int
	segment       int // -1 for the chunk's seal
}

func wishOf(interest *ndn.Interest) (w wish, ok bool) {
	key := dht.TypedKeyOf(interest.Name)
	version, rest := interest.Name[len(key.Content):].Cut()
	w.content, w.body = key.Content, interest.Name[:len(key.Content)+len(version)]
	if version.IsMetadata() && len(rest) == 0 {
		return wish{content: key.Content}, interest.CanBePrefix
	}
	keyword, afterKeyword := rest.Cut()
	if keyword.IsMetadata() {
		rest = afterKeyword
	}
	last, rest := rest.Cut()
	number, ok := last.Number(ndn.TypeSegment)
	if w.chunk, w.segment = int(number/chunkSegments), int(number); keyword.IsMetadata() {
		w.chunk, w.segment = int(number), -1
	}
	return w, ok && len(rest) == 0 && version.Type() == ndn.TypeVersion && number < 1<<31
}

func (p publisher) Send(frame *ndn.Frame) {
	var interest ndn.Interest
	wire := slices.Clone(frame.Payload)
	if frame.Nack || interest.Decode(wire) != nil {
		return
	}
	w, ok := wishOf(&interest)
	group := string(w.content) + string(sealName(w.body, w.chunk))
	if !ok {
		group, w = "", wish{}
	}
	p.askersMu.Lock()
	defer p.askersMu.Unlock()
	waiting, started := p.askers[group]
	if p.waiting >= maxAskers || !started && len(p.askers) >= maxGroups {
		return
	}
	p.askers[group], p.waiting = append(waiting, wire), p.waiting+1
	if !started {
		go p.answerGroup(group, w)
	}
}

func (e *egress) answerGroup(group string, w wish) {
	answer := func(wish, []byte) []byte { return nil }
	if w.body != nil {
		var done func()
		answer, done = e.prepareChunk(w)
		defer done()
	} else if w.content != nil {
		packet := e.discover(w.content)
		answer = func(wish, []byte) []byte { return packet }
	}
	var interest ndn.Interest
	for wires := e.takeAskers(group); len(wires) > 0; wires = e.takeAskers(group) {
		for batch := range slices.Chunk(wires, replyBatch) {
			frames := make([]ndn.Frame, len(batch))
			buffers := replyBuffers.Get().(*[replyBatch][ndn.MaxPacketSize]byte)
			for i, wire := range batch {
				_ = interest.Decode(wire) // it has been decoded before
				w, _ := wishOf(&interest)
				frames[i].Payload = answer(w, buffers[i][:0])
				if frames[i].Payload == nil {
					frames[i] = ndn.Frame{Payload: wire, Nack: true}
				}
			}
			e.node.Do(func() {
				for i := range frames {
					e.node.Engine.Receive(e.face, &frames[i])
				}
			})
			replyBuffers.Put(buffers)
		}
	}
}

// takeAskers returns a group's Interests. The group ends when it has none.
func (e *egress) takeAskers(group string) [][]byte {
	e.askersMu.Lock()
	defer e.askersMu.Unlock()
	wires := e.askers[group]
	if e.askers[group], e.waiting = nil, e.waiting-len(wires); len(wires) == 0 {
		delete(e.askers, group)
	}
	return wires
}

func (e *egress) signer() ndn.Signer {
	return ndn.Signer{Key: e.node.Key(), KeyName: ndn.Name{}.Append(ndn.Generic("icdn"), ndn.Generic(e.node.Name))}
}

// current returns the manifest that a client without headers gets for a name, or nil.
func (e *egress) current(content ndn.Name) *httpcache.Manifest {
	site, err := e.siteOf(e.ctx, content)
	if err != nil {
		return nil
	}
	target, ok := targetOf(site, content)
	if !ok {
		return nil
	}
	header := http.Header{"X-Forwarded-Proto": {"http"}, "X-Forwarded-Host": {site.Host}, "Via": e.via, "User-Agent": {"icdnd"}}
	v := visit{resourceAt(site, "http", target), header, forNDN}
	if v.rule.Bypasses() {
		return nil
	}
	result, err := e.resolve(e.ctx, v)
	if m := result.Manifest; m != nil && e.body(m.Name) == nil && !e.chunks.Has(chunkID(m.Name, 0)) {
		// Unlike an ingress, an NDN client cannot ask again if the body is gone.
		e.manifests.ForgetBody(m.Name)
		result, err = e.resolve(e.ctx, v)
	}
	if err != nil {
		e.node.Log.Warn("cannot fetch for an NDN client", "name", content, "cause", err)
	}
	result.Discard()
	return result.Manifest
}

// discover returns the signed reply to version discovery, which also holds the manifest if that fits.
func (e *egress) discover(content ndn.Name) []byte {
	m := e.current(content)
	if m == nil || !m.Shared || m.Status != http.StatusOK {
		return nil
	}
	reply := ndn.DiscoveryReply(content.Append(ndn.NumberComponent(ndn.TypeVersion, 0)), time.Now())
	reply.Content = ndn.DiscoveryReply(m.Name, time.Now()).Content
	if manifest := encodeManifest(m, nil, ""); len(manifest)+2*len(content) <= maxInlineManifest {
		reply.Content = tlv.Append(reply.Content, typeManifest, manifest)
	}
	return reply.Append(nil, e.signer())
}

// prepareChunk waits for a whole chunk. It returns what makes the chunk's packets, each in a buffer that it is
// given, until done is called.
func (e *egress) prepareChunk(w wish) (answer func(wish, []byte) []byte, done func()) {
	c, seal, length, err := e.wholeChunk(w.body, w.chunk)
	if err != nil {
		e.node.Log.Debug("no chunk", "name", w.body, "chunk", w.chunk, "cause", err)
		return func(wish, []byte) []byte { return nil }, func() {}
	}
	scratch := make([]byte, segmentSize)
	return func(w wish, buffer []byte) []byte {
		if w.segment < 0 {
			return e.signSeal(w, seal)
		}
		offset := w.segment % chunkSegments * segmentSize
		content, err := c.Part(offset, scratch)
		// The last segment is empty if a body of unknown length has ended with a chunk.
		if err != nil || offset >= max(seal.Size, 1) {
			return nil
		}
		return segmentOf(w.body, w.segment, content, finalSegment(w.chunk, seal, length)).Append(buffer, ndn.Signer{})
	}, c.Release
}

// wholeChunk returns a finished chunk that the caller must release, and its body's length or -1.
func (e *egress) wholeChunk(name ndn.Name, index int) (c *chunks.Chunk, seal chunks.Seal, length int64, err error) {
	// The wait is bounded, since nothing tells when an NDN client has left.
	ctx, cancel := context.WithTimeout(e.ctx, 4*e.options.OriginTimeout)
	defer cancel()
	c, b, err := e.chunk(ctx, name, index)
	if err != nil {
		return nil, seal, 0, err
	}
	if b != nil {
		defer b.use()()
	}
	seal, err = c.AwaitEnd(ctx)
	if err != nil {
		c.Release()
		return nil, seal, 0, err
	}
	if b == nil {
		return c, seal, -1, nil
	}
	return c, seal, b.progress().Length, nil
}

// signSeal returns the signed digest of a chunk, which covers its segments.
func (e *egress) signSeal(w wish, seal chunks.Seal) []byte {
	content := tlv.AppendNumber(tlv.Append(nil, typeDigest, seal.Digest[:]), typeSize, uint64(seal.Size))
	if seal.Last {
		content = tlv.Append(content, typeLast, nil)
	}
	return (&ndn.Data{Name: sealName(w.body, w.chunk), Freshness: bodyFreshness, Content: content}).Append(nil, e.signer())
}

// finalSegment returns the FinalBlockId for a chunk's segments, or nil if it is not certain.
func finalSegment(index int, seal chunks.Seal, length int64) ndn.Component {
	switch {
	case seal.Last:
		return ndn.NumberComponent(ndn.TypeSegment, uint64(index*chunkSegments+max(seal.Size-1, 0)/segmentSize))
	case length > 0 && length%chunkSize != 0:
		return ndn.NumberComponent(ndn.TypeSegment, uint64((length-1)/segmentSize))
	}
	return nil
}

func segmentOf(body ndn.Name, number int, content []byte, final ndn.Component) *ndn.Data {
	return &ndn.Data{Name: segmentName(body, number), Freshness: bodyFreshness, Content: content, FinalBlockID: final}
}

// moveToContentStore keeps a small chunk that is leaving the gateway's memory. It may never have been asked for as
// Data, and then the content store, which is much larger, would not have it.
func (e *egress) moveToContentStore(id chunks.ID, bytes []byte, last bool) {
	final := finalSegment(id.Index, chunks.Seal{Size: len(bytes), Last: last}, -1)
	var packets [][]byte
	for content := range slices.Chunk(bytes, segmentSize) {
		data := segmentOf(ndn.Name(id.Body), id.Index*chunkSegments+len(packets), content, final)
		packets = append(packets, data.Append(nil, ndn.Signer{}))
	}
	e.node.Do(func() {
		var data ndn.Data
		for _, packet := range packets {
			_ = data.Decode(packet) // It has just been encoded.
			e.node.Engine.Store(&data)
		}
	})
}
