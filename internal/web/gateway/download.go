package gateway

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/web/chunks"
	"github.com/icdn-go/icdn/internal/web/httpcache"
)

const (
	// From leastAhead to mostAhead chunks are fetched beyond the one being sent.
	leastAhead, mostAhead = 2, 12
	// A client that has had to wait for one of its last keepingUp chunks is faster than the path, and gets more ahead.
	keepingUp = 3
	// Nothing is fetched ahead while aheadShare of the store is held, or aheadLoads chunks are being asked for.
	aheadLoads = 128
	aheadShare = 0.75
	// confirmWait bounds the wait for the egress's word that a body which it has only in part can be completed.
	confirmWait = 3 * time.Second
	// reminderTime is how often the egress is told that a body that is still arriving is being read.
	reminderTime = idleTime / 4
)

// chunksToFill returns how far ahead each of the downloads on a path must fetch to keep it busy. A chunk
// takes one round trip for its seal and one for its segments, and a link that mends losses can add four more.
func chunksToFill(pathBytes, downloads int) int {
	together := 2*leastAhead + 6*pathBytes/chunkSize
	return min(max(together/downloads, leastAhead), mostAhead)
}

// download sends a stored body to one client. If the body is lost on the way, resume.go goes on from another.
type download struct {
	call
	manifest *httpcache.Manifest
	loader   *loader
	// held has the chunk being sent and those ahead of it.
	held          []heldChunk
	stopReminding func()
	// waitedFor is the last chunk that the client had to wait for.
	waitedFor int
	sent      []sentPart
	// failures counts the attempts to resume since the client last got a byte.
	failures int
	// comparesAll is true once a new reply has had other validators.
	comparesAll bool
}

func (c call) newDownload(m *httpcache.Manifest) *download {
	d := &download{call: c, waitedFor: -keepingUp}
	d.open(m)
	return d
}

func (d *download) open(m *httpcache.Manifest) {
	d.manifest = m
	d.loader = d.newLoader(m.Body)
	d.stopReminding = func() {}
	if m.Arriving {
		d.stopReminding = d.loader.keepReminding()
	}
}

// keepReminding uses no goroutine between reminders, since slow clients may be many.
func (l *loader) keepReminding() (stop func()) {
	ctx, cancel := context.WithCancel(l.ctx)
	var remind func()
	remind = func() {
		if ctx.Err() == nil && l.body().Arriving {
			time.AfterFunc(reminderTime, remind)
			briefly, cancel := context.WithTimeout(ctx, reminderTime)
			defer cancel()
			_ = l.announce(briefly, httpcache.Span{}) // The download meets any failure by itself.
		}
	}
	time.AfterFunc(reminderTime, remind)
	return cancel
}

func (d *download) close() {
	d.stopReminding()
	d.holdOnly(0, 0)
}

// holdOnly releases the chunks outside [from, to).
func (d *download) holdOnly(from, to int) {
	d.held = slices.DeleteFunc(d.held, func(c heldChunk) bool {
		outside := c.index < from || c.index >= to
		if outside {
			c.Release()
		}
		return outside
	})
}

func (d *download) hold(index int) (*chunks.Chunk, error) {
	if i := slices.IndexFunc(d.held, func(c heldChunk) bool { return c.index == index }); i >= 0 {
		return d.held[i].Chunk, nil
	}
	c, err := d.loader.chunk(d.Context(), index)
	if err == nil {
		d.held = append(d.held, heldChunk{c, index})
	}
	return c, err
}

// moveTo returns a chunk, and starts on the following ones up to the offset end, which may be -1.
func (d *download) moveTo(index int, end int64) (*chunks.Chunk, error) {
	d.holdOnly(index, index+mostAhead+1)
	c, err := d.hold(index)
	if err != nil || d.loader.local != nil {
		return c, err
	}
	state, _ := c.State()
	ahead := leastAhead
	switch {
	case d.manifest.Arriving && index > 0 && len(d.sent) == 0 && state.Size == 0:
		ahead = 0 // If a later chunk of a seek were asked for first, it would cost a request of its own.
	case end < 0 && state.Last:
		ahead = 0
	case end < 0:
		ahead = 1
	case index-d.waitedFor <= keepingUp && len(d.sent) > 0 && d.loader.quick.Err() == nil:
		ahead = int(d.loader.ahead.Load())
	}
	for next := index + 1; next <= index+ahead && (end < 0 || int64(next)*chunkSize < end); next++ {
		if !d.mayFetchAhead() {
			break
		}
		_, _ = d.hold(next) // A failure shows when it is that chunk's turn.
	}
	if !state.Finished {
		d.waitedFor = index
	}
	return c, nil
}

func (g *Gateway) mayFetchAhead() bool {
	return g.loads.Load() < aheadLoads && !g.chunks.Busy() && g.chunks.HeldShare() < aheadShare
}

// confirm returns errGone if the egress knows that it will not be able to give all of a span.
func (d *download) confirm(span httpcache.Span) error {
	withinOneChunk := span.Start/chunkSize == (span.End-1)/chunkSize
	if !d.manifest.Arriving || span.End < 0 || withinOneChunk {
		return nil
	}
	briefly, cancel := context.WithTimeout(d.Context(), confirmWait)
	defer cancel()
	if err := d.loader.announce(briefly, span); errors.Is(err, errGone) {
		return err
	}
	return nil
}

// awaitStart returns once the first byte of a span is at hand, so that a failure can still be an error reply.
func (d *download) awaitStart(span httpcache.Span) error {
	c, err := d.moveTo(int(span.Start/chunkSize), span.End)
	if err == nil {
		_, err = c.Await(d.Context(), int(span.Start%chunkSize))
	}
	return err
}

// clientWriter remembers whether it was the client that failed.
type clientWriter struct {
	http.ResponseWriter
	err error
}

func (w *clientWriter) Write(b []byte) (n int, err error) {
	n, w.err = w.ResponseWriter.Write(b)
	return n, w.err
}

// position is how far a span has been sent. Offset may be a whole chunk's size while that is not finished.
type position struct{ index, offset int }

func (p position) inBody() int64 { return int64(p.index)*chunkSize + int64(p.offset) }

// send writes a span, which ends with the body if its End is -1.
func (d *download) send(w *clientWriter, span httpcache.Span) error {
	at := position{int(span.Start / chunkSize), int(span.Start % chunkSize)}
	for {
		last, err := d.sendChunk(w, &at, span.End)
		switch {
		case err != nil && (w.err != nil || d.Context().Err() != nil):
			return err
		case err != nil:
			if err := d.resume(at, err); err != nil {
				return err
			}
		case at.inBody() == span.End || last && span.End < 0:
			return nil
		case last || at.offset != chunkSize:
			return errors.New("the body is shorter than its manifest says")
		default:
			at = position{index: at.index + 1}
		}
	}
}

// sendChunk writes the rest of a chunk as it comes, up to the offset end, and reports whether it is the last.
func (d *download) sendChunk(w *clientWriter, at *position, end int64) (last bool, err error) {
	c, err := d.moveTo(at.index, end)
	if err != nil {
		return false, err
	}
	for {
		state, err := c.State()
		if err == nil && !state.Finished && state.Size <= at.offset {
			w.err = http.NewResponseController(w.ResponseWriter).Flush()
			state, err = c.Await(d.Context(), at.offset)
		}
		if err != nil {
			return false, err
		}
		to := state.Size
		if end >= 0 {
			to = int(min(int64(to), end-int64(at.index)*chunkSize))
		}
		if err := d.sendPart(w, c, state, at, to); err != nil {
			return false, err
		}
		if state.Finished || at.inBody() == end {
			return state.Last, nil
		}
	}
}

// sendPart writes a chunk up to an offset, and notes what the client has got.
func (d *download) sendPart(w io.Writer, c *chunks.Chunk, state chunks.State, at *position, to int) error {
	if len(d.sent) == 0 || !d.sent[len(d.sent)-1].endsAt(*at) {
		d.sent = append(d.sent, sentPart{index: at.index, from: at.offset, to: at.offset})
	}
	part := &d.sent[len(d.sent)-1]
	switch {
	case state.Finished:
		part.chunkDigest = new(state.Digest)
		part.hash = nil
	case part.chunkDigest == nil:
		if part.hash == nil {
			part.hash = sha256.New()
		}
		w = io.MultiWriter(w, part.hash)
	}
	if to <= at.offset {
		return nil
	}
	written, err := c.WritePart(w, at.offset, to)
	at.offset += written
	part.to = at.offset
	if written > 0 {
		d.failures = 0
	}
	return err
}
