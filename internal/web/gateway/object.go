package gateway

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// A chunk at most readThrough beyond the open reply's position is read from that reply.
	readThrough = 8
	// idleReply is how long an unfinished reply is kept open for more chunks.
	idleReply      = 20 * time.Second
	objectOverhead = 1024
	// A web server that sends a chunk within quickChunk will not keep Interests for the next one waiting long.
	quickChunk = 150 * time.Millisecond
)

var errChanged = errors.New("the object has changed at the origin")

// object is one version of a body at its egress. A chunk that is wanted again comes from one of three
// places. A body of one chunk is fetched anew and compared. A larger one with a strong validator is read
// from the first reply while that is open, and else by a Range request. Any other is copied to a file.
type object struct {
	visit     // with only the headers that the reply varies by
	name      ndn.Name
	status    int
	validator string
	digest    [32]byte // of a body of one chunk

	mu       sync.Mutex
	length   int64
	reply    io.ReadCloser // at the start of chunk next; nil once closed
	next     int
	idle     *time.Timer
	spool    *os.File
	reserved int64      // of egress.spooled
	progress *sync.Cond // of the copy to the spool
	err      error      // that ended the copy
}

func (e *egress) object(name ndn.Name) *object {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.objects.Get(string(name))
}

func (e *egress) dropObjects(doomed func(ndn.Name) bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.objects.RemoveIf(func(name string, _ *object) bool { return doomed(ndn.Name(name)) })
}

func (e *egress) releaseLocked(o *object) {
	e.spooled, o.reserved = e.spooled-o.reserved, -1
	if o.spool != nil {
		_ = o.spool.Close() // it has no name, so this deletes it
	}
}

// reserve makes room in the spool, at the cost of the objects used longest ago.
func (e *egress) reserve(o *object, size int64) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if o.reserved < 0 || o.reserved+size > e.Spool {
		return false
	}
	if e.spooled+size > e.Spool {
		e.objects.RemoveIf(func(_ string, old *object) bool { return old != o && old.reserved > 0 && e.spooled+size > e.Spool })
	}
	o.reserved, e.spooled = o.reserved+size, e.spooled+size
	return true
}

// readChunk reads the next chunk of a reply of which remaining bytes are left, or -1 if that is unknown.
func (e *egress) readChunk(reply io.ReadCloser, remaining int64) (*chunk, error) {
	silence := time.AfterFunc(e.OriginTimeout, func() { _ = reply.Close() })
	want, buffer := min(remaining, chunkSize), []byte(nil)
	if want < 0 {
		want = chunkSize
	} else {
		buffer = make([]byte, 0, want)
	}
	var err error
	for n := 0; int64(len(buffer)) < want && err == nil; buffer = buffer[:len(buffer)+n] {
		silence.Reset(e.OriginTimeout)
		if len(buffer) == cap(buffer) {
			buffer = slices.Grow(buffer, max(len(buffer), 4096))
		}
		n, err = reply.Read(buffer[len(buffer):min(int64(cap(buffer)), want)])
	}
	ended := errors.Is(err, io.EOF) && remaining < 0
	switch timedOut := !silence.Stop(); {
	case timedOut:
		return nil, &failure{http.StatusGatewayTimeout, fmt.Sprintf("the origin sent nothing for %v", e.OriginTimeout)}
	case int64(len(buffer)) < want && !ended:
		return nil, fmt.Errorf("the body was cut short: %w", err)
	}
	return &chunk{bytes: buffer, digest: sha256.Sum256(buffer), last: ended || remaining == want}, nil
}

// contentRange returns the offset and length of a reply's body, and the length of the whole.
func contentRange(response *http.Response) (start, size, total int64, ok bool) {
	if response.StatusCode != http.StatusPartialContent {
		return 0, response.ContentLength, response.ContentLength, true
	}
	var last int64
	_, err := fmt.Sscanf(response.Header.Get("Content-Range"), "bytes %d-%d/%d", &start, &last, &total)
	return start, last + 1 - start, total, err == nil && start >= 0 && start <= last && last < total
}

// publish reads a reply's first chunk, registers the body and completes its manifest. It returns
// false, with the reply as good as unread, for one that cannot be published.
func (e *egress) publish(v visit, m *httpcache.Manifest, response *http.Response) (bool, error) {
	start, size, total, ok := contentRange(response)
	partial := response.StatusCode == http.StatusPartialContent
	o := &object{visit: visit{v.site, v.target, m.Selecting(v.header), false}, status: m.Status, length: total}
	if o.header["X-Forwarded-Proto"] = v.header["X-Forwarded-Proto"]; (partial || m.Header.Get("Accept-Ranges") == "bytes") && total >= 0 {
		o.validator = m.StrongValidator()
	}
	aligned := start%chunkSize == 0 && size == min(total-start, chunkSize)
	if !ok || partial && o.validator == "" && size != total || o.validator == "" && total > e.Spool {
		return false, nil
	}
	var first *chunk
	var err error
	if !partial || aligned {
		began := time.Now()
		if first, err = e.readChunk(response.Body, total-start); err != nil {
			return false, err
		}
		m.Quick = !first.last && time.Since(began) < quickChunk
	}
	identity := sha256.New()
	switch whole := first != nil && start == 0 && first.last; {
	case whole:
		o.length, o.digest, o.validator = int64(len(first.bytes)), first.digest, ""
		identity.Write(first.digest[:])
	case o.validator != "":
		_, _ = fmt.Fprintln(identity, v.site.HTTP, v.target, o.validator, total, m.Variant(v.header), m.Header["Content-Encoding"])
	case partial:
		return false, nil
	default:
		identity.Write([]byte(rand.Text()))
		if err := e.openSpool(o); err != nil {
			e.node.Log.Warn("cannot spool a body, so it is not cached", "cause", err)
			response.Body = struct {
				io.Reader
				io.Closer
			}{io.MultiReader(bytes.NewReader(first.bytes), response.Body), response.Body}
			return false, nil
		}
	}
	o.name = objectName(v.site, v.target).Append(ndn.NumberComponent(ndn.TypeVersion, binary.BigEndian.Uint64(identity.Sum(nil))))
	if m.Name, m.Length = o.name, o.length; partial {
		delete(m.Header, "Content-Range")
	}
	if delete(m.Header, "Content-Length"); first != nil {
		m.Digests = map[int][]byte{int(start / chunkSize): first.digest[:]}
		e.chunks.put(chunkID{string(o.name), int(start / chunkSize)}, first)
	}
	e.register(o, first, response.Body, partial)
	return true, nil
}

// register makes the object known, and takes over the rest of its reply.
func (e *egress) register(o *object, first *chunk, reply io.ReadCloser, partial bool) {
	switch {
	case o.spool != nil:
		go e.copyToSpool(o, first, reply)
	case partial || first.last:
		_ = reply.Close()
	default:
		o.reply, o.next = reply, 1
		o.idle = time.AfterFunc(idleReply, func() { _ = reply.Close() })
	}
	size := objectOverhead + len(o.target)
	for _, values := range o.header {
		for _, value := range values {
			size += len(value)
		}
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.objects.Put(string(o.name), o, int64(size))
}

func (e *egress) openSpool(o *object) (err error) {
	if o.spool, err = os.CreateTemp("", "icdnd-spool-"); err != nil {
		return err
	}
	o.progress = sync.NewCond(&o.mu)
	return os.Remove(o.spool.Name())
}

func (e *egress) copyToSpool(o *object, c *chunk, reply io.ReadCloser) {
	defer func() { _ = reply.Close() }()
	total := o.length
	for copied, err := int64(0), error(nil); ; {
		if err == nil && !e.reserve(o, int64(len(c.bytes))) {
			err = errors.New("the body has been dropped, or is larger than limits.spool")
		} else if err == nil {
			_, err = o.spool.WriteAt(c.bytes, copied)
		}
		if err != nil {
			e.abandon(o)
		}
		o.mu.Lock()
		if o.err = err; err == nil {
			if o.next, copied = o.next+1, copied+int64(len(c.bytes)); c.last {
				o.length, o.err = copied, io.EOF
			}
		}
		o.progress.Broadcast()
		o.mu.Unlock()
		if err != nil || c.last {
			return
		}
		c, err = e.readChunk(reply, max(total-copied, -1))
	}
}

// abandon makes every node forget a version that can no longer be served whole.
func (e *egress) abandon(o *object) {
	e.manifests.Purge(o.name.Equal)
	e.Broadcast(e.ctx, Scope{Prefix: o.name, Exact: true})
	e.mu.Lock()
	defer e.mu.Unlock()
	e.objects.Remove(string(o.name))
}

func (e *egress) chunkOf(o *object, index int) (*chunk, error) {
	loading, _ := e.chunks.start(loadID{chunkID{string(o.name), index}, true}, func() (*chunk, error) {
		if o.spool != nil {
			return o.readSpool(index)
		}
		if int64(index)*chunkSize >= max(o.length, 1) {
			return nil, io.EOF
		}
		if c := e.readOn(o, index); c != nil {
			return c, nil
		}
		c, err := e.refetch(o, index)
		if errors.Is(err, errChanged) {
			e.abandon(o)
		}
		return c, err
	})
	return loading.wait(e.ctx)
}

func (o *object) readSpool(index int) (*chunk, error) {
	o.mu.Lock()
	for index >= o.next && o.err == nil {
		o.progress.Wait()
	}
	ready, ended, length, err := o.next, errors.Is(o.err, io.EOF), o.length, o.err
	o.mu.Unlock()
	if index >= ready {
		return nil, err
	}
	c := &chunk{bytes: make([]byte, chunkSize), last: ended && index == ready-1}
	if c.last {
		c.bytes = c.bytes[:length-int64(index)*chunkSize]
	}
	_, err = o.spool.ReadAt(c.bytes, int64(index)*chunkSize)
	c.digest = sha256.Sum256(c.bytes)
	return c, err
}

// readOn takes a chunk from the reply that is still open, or returns nil.
func (e *egress) readOn(o *object, index int) *chunk {
	o.mu.Lock()
	defer o.mu.Unlock()
	c := e.chunks.peek(chunkID{string(o.name), index}) // the load of a later chunk may have passed it
	for o.reply != nil && o.next <= index && index < o.next+readThrough {
		o.idle.Stop()
		var err error
		if c, err = e.readChunk(o.reply, o.length-int64(o.next)*chunkSize); err == nil {
			e.chunks.put(chunkID{string(o.name), o.next}, c)
		}
		if o.next++; err != nil || c.last {
			_, o.reply = o.reply.Close(), nil
		} else {
			o.idle.Reset(idleReply)
		}
	}
	return c
}

// refetch asks the origin again, and makes sure that it gets bytes of the same version.
func (e *egress) refetch(o *object, index int) (*chunk, error) {
	v := o.visit
	if v.header = v.header.Clone(); o.validator != "" {
		v.header["Range"], v.header["If-Range"] = []string{chunkRange(index)}, []string{o.validator}
	}
	response, err := e.ask(e.ctx, http.MethodGet, v, nil, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	start, _, total, ok := contentRange(response)
	if response.StatusCode >= 500 && response.StatusCode != o.status {
		return nil, fmt.Errorf("the origin answered %s", response.Status)
	}
	if o.validator == "" {
		c, err := e.readChunk(response.Body, total)
		if err == nil && (c.digest != o.digest || !c.last && len(c.bytes) < chunkSize) {
			err = errChanged
		} else if err == nil {
			c.last = true
		}
		return c, err
	}
	same := response.Header.Get("Etag") == o.validator || response.Header.Get("Last-Modified") == o.validator
	if !ok || !same || response.StatusCode != http.StatusPartialContent || start != int64(index)*chunkSize || total != o.length {
		return nil, errChanged
	}
	return e.readChunk(response.Body, total-start)
}
