package gateway

import (
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/internal/support/tlv"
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
	maxAskers         = 1 << 14
	replyBatch        = 32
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
	key := dht.KeyOf(interest.Name)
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
	p.mu.Lock()
	defer p.mu.Unlock()
	waiting, started := p.askers[group]
	if p.waiting >= maxAskers || !started && len(p.askers) >= maxLoads {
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
		answer = e.prepareChunk(w)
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
	e.mu.Lock()
	defer e.mu.Unlock()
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
	result, err := e.resolve(e.ctx, visit{site, target, header, true})
	if err != nil {
		e.node.Log.Warn("cannot fetch for an NDN client", "name", content, "cause", err)
	} else if result.Response != nil {
		_ = result.Response.Body.Close()
	}
	return result.Manifest
}

// discover returns the signed reply to version discovery, which also holds the manifest if that fits.
func (e *egress) discover(content ndn.Name) []byte {
	m := e.current(content)
	if m == nil || m.Status != http.StatusOK {
		return nil
	}
	reply := ndn.DiscoveryReply(content.Append(ndn.NumberComponent(ndn.TypeVersion, 0)), time.Now())
	reply.Content = ndn.DiscoveryReply(m.Name, time.Now()).Content
	if manifest := encodeManifest(m, nil, ""); len(manifest)+2*len(content) <= maxInlineManifest {
		reply.Content = tlv.Append(reply.Content, typeManifest, manifest)
	}
	return reply.Append(nil, e.signer())
}

// prepareChunk loads a chunk and returns what makes its packets, in a buffer that it is given. A version that this node does not know
// may be the current one, which another egress published or this one has forgotten.
func (e *egress) prepareChunk(w wish) func(wish, []byte) []byte {
	o := e.object(w.body)
	if o == nil {
		e.manifests.Purge(w.body.Equal)
		e.current(w.content)
		o = e.object(w.body)
	}
	var c *chunk
	length := int64(-1)
	if o != nil {
		var err error
		if c, err = e.chunkOf(o, w.chunk); err != nil {
			e.node.Log.Debug("no chunk", "name", w.body, "chunk", w.chunk, "cause", err)
			c = nil
		}
		length = o.knownLength()
	}
	return func(w wish, buffer []byte) []byte {
		switch {
		case c == nil:
			return nil
		case w.segment < 0:
			return e.seal(w, c)
		}
		return appendSegment(buffer, w, c, length)
	}
}

func (o *object) knownLength() int64 {
	if o.spool != nil {
		o.mu.Lock()
		defer o.mu.Unlock()
	}
	return o.length
}

// seal is the signed digest of a chunk, which covers its segments.
func (e *egress) seal(w wish, c *chunk) []byte {
	content := tlv.AppendNumber(tlv.Append(nil, typeDigest, c.digest[:]), typeSize, uint64(len(c.bytes)))
	if c.last {
		content = tlv.Append(content, typeLast, nil)
	}
	return (&ndn.Data{Name: sealName(w.body, w.chunk), Freshness: bodyFreshness, Content: content}).Append(nil, e.signer())
}

// appendSegment may make an empty last segment, if a body of unknown length ends with a chunk.
func appendSegment(buffer []byte, w wish, c *chunk, length int64) []byte {
	offset := w.segment % chunkSegments * segmentSize
	if offset >= max(len(c.bytes), 1) {
		return nil
	}
	data := ndn.Data{Name: segmentName(w.body, w.segment), Freshness: bodyFreshness, Content: c.bytes[offset:min(offset+segmentSize, len(c.bytes))]}
	if c.last {
		data.FinalBlockID = ndn.NumberComponent(ndn.TypeSegment, uint64(w.chunk*chunkSegments+max(len(c.bytes)-1, 0)/segmentSize))
	} else if length > 0 && length%chunkSize != 0 {
		data.FinalBlockID = ndn.NumberComponent(ndn.TypeSegment, uint64((length-1)/segmentSize))
	}
	return data.Append(buffer, ndn.Signer{})
}
