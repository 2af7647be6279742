package gateway

// A fill reads one reply into a body's chunks, a bounded way ahead of the furthest that has been asked for.
//
// Most bodies have one fill, of their first reply. A further one is for a seek, for a reply that broke or was
// given up, or for a chunk that has left the spool. Its reply must have the same validators (see source.go), and
// wherever it meets a chunk of another reply it reads that too and compares the digests. The chunk before such
// a meeting is finished only after the comparison, so no download crosses from one reply to another without it.

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/web/chunks"
)

const (
	// A fill reads up to downloadAhead chunks ahead for a client that wants the whole body, so that the web server
	// is done with it soon. For a client that sent a Range it reads fillAhead. Fills take up to fillShare of the store.
	downloadAhead = 512
	fillAhead     = 16
	fillShare     = 0.5
	// A fill reads through to a chunk that is this far ahead, to spare a further request.
	quickReach, slowReach = 16, 3
	// A fill stops when its body has been unused for idleTime.
	idleTime  = 15 * time.Second
	idleCheck = time.Second
)

// errStartAgain ends a fill that has to be replaced by one that starts elsewhere.
var errStartAgain = errors.New("the web server's replies for parts of the body do not fit together")

// fill's fields are guarded by its body's lock.
type fill struct {
	body   *body
	ctx    context.Context
	cancel context.CancelFunc
	// first is the fill's first chunk, next the first that it has not finished, and wanted the furthest asked for.
	first, next, wanted int
	paused              bool
	// readingSince is when the present chunk was begun, and wasSlow is true if the one before took long.
	readingSince time.Time
	wasSlow      bool
	// prepared, if it is set, is the empty chunk to start with.
	prepared *chunks.Chunk
	// unread holds the finished chunks that have not been asked for yet.
	unread []heldChunk
	err    error
}

type heldChunk struct {
	*chunks.Chunk
	index int
}

// received is a chunk whose bytes have all come, but which is not finished.
type received struct {
	heldChunk
	seal chunks.Seal
	// isFirstCopy is true if no other fill had begun the chunk.
	isFirstCopy bool
}

func (b *body) addFillLocked(first, wanted int) *fill {
	f := &fill{body: b, first: first, next: first, wanted: wanted}
	f.ctx, f.cancel = context.WithCancel(b.ctx)
	b.fills = append(b.fills, f)
	b.egress.fills.Add(1)
	return f
}

// start reads from a reply that is open, or with nil from a further one.
func (f *fill) start(reply *source) {
	time.AfterFunc(idleCheck, f.stopIfIdle)
	go func() { f.end(f.run(reply)) }()
}

// wantLocked notes a wish for a chunk, and reports whether this fill is going to read it.
func (f *fill) wantLocked(index int) bool {
	b := f.body
	if index < f.first || b.hasRanges && index > max(f.next, f.wanted)+f.reachLocked() {
		return false
	}
	if index > f.wanted {
		f.wanted = index
		b.notifyLocked()
	}
	for len(f.unread) > 0 && f.unread[0].index < index {
		f.unread[0].Release()
		f.unread = f.unread[1:]
	}
	return index >= f.next
}

// reachLocked is short behind a slow web server, where a further request is quicker than waiting.
func (f *fill) reachLocked() int {
	isSlow := f.wasSlow || !f.readingSince.IsZero() && time.Since(f.readingSince) > slowChunk
	if isSlow && f.body.retired == nil {
		return slowReach
	}
	return quickReach
}

func (f *fill) stopIfIdle() {
	b := f.body
	b.mu.Lock()
	defer b.mu.Unlock()
	idle := b.users == 0 && time.Since(b.usedAt) > idleTime
	switch {
	case f.ctx.Err() != nil:
	case idle:
		f.cancel()
	default:
		time.AfterFunc(idleCheck, f.stopIfIdle)
	}
}

func (f *fill) run(reply *source) error {
	b := f.body
	if reply == nil {
		reply = &source{body: b}
		if err := f.open(reply); err != nil {
			return err
		}
	}
	reply.ctx = f.ctx
	defer reply.close()
	defer context.AfterFunc(f.ctx, reply.close)()
	if err := reply.skipTo(int64(f.first) * chunkSize); err != nil {
		return f.explain(err)
	}
	var waiting *received
	for index := f.first; ; index++ {
		current, err := f.receive(reply, index)
		if waiting != nil {
			if err == nil {
				err = b.record(current) // If the other reply is still on this chunk, it now has to match.
			}
			err = f.settle(waiting, err)
			waiting = nil
		}
		if err == nil && f.meetsOtherReply(current) {
			waiting = current
			continue
		}
		wasThere := !current.isFirstCopy && b.egress.chunks.Has(chunkID(b.name, index))
		if err := f.settle(current, err); err != nil {
			return err
		}
		if current.seal.Last || !f.awaitDemand(index+1, wasThere) {
			return f.ctx.Err()
		}
	}
}

// open asks for a further reply, which may turn out to start at the beginning.
func (f *fill) open(reply *source) error {
	if err := reply.open(f.ctx, int64(f.first)*chunkSize); err != nil {
		return err
	}
	b := f.body
	b.mu.Lock()
	defer b.mu.Unlock()
	first := int(reply.at / chunkSize)
	isNearer := func(other *fill) bool {
		return other != f && other.first == 0 && other.next <= f.wanted && other.ctx.Err() == nil
	}
	if first != f.first && slices.ContainsFunc(b.fills, isNearer) {
		reply.close()
		return errStartAgain
	}
	f.first = first
	f.next = first
	return nil
}

// receive reads a chunk and checks it against any earlier copy. Only a first copy can be read meanwhile.
func (f *fill) receive(reply *source, index int) (*received, error) {
	b := f.body
	b.mu.Lock()
	r := &received{heldChunk: heldChunk{f.prepared, index}}
	f.prepared = nil
	if r.Chunk == nil {
		r.Chunk = b.egress.chunks.Begin()
	}
	f.readingSince = time.Now()
	_, begun := b.seals[index]
	_, previousBegun := b.seals[index-1]
	lacksOverlap := index == f.first && previousBegun && !begun
	size, last := sizeOfChunk(b.manifest.Length, index)
	if b.lastChunk >= 0 {
		last = index == b.lastChunk
	}
	if !begun && !lacksOverlap {
		r.isFirstCopy = true
		b.seals[index] = nil
		r.List(chunkID(b.name, index))
		b.notifyLocked()
	}
	b.mu.Unlock()
	if lacksOverlap {
		return r, errStartAgain
	}
	var err error
	r.seal, err = r.Receive(reply, size)
	r.seal.Last = r.seal.Last || last
	if err != nil {
		return r, f.explain(err)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	f.wasSlow = time.Since(f.readingSince) > slowChunk
	f.readingSince = time.Time{}
	return r, b.checkLocked(r)
}

// explain says why a reply could not be read. One that broke is the web server's failure only if it cannot be resumed.
func (f *fill) explain(err error) error {
	b := f.body
	b.mu.Lock()
	resumable := b.hasRanges && !isTimeout(err)
	b.mu.Unlock()
	switch {
	case f.ctx.Err() != nil:
		return errGone
	case errors.Is(err, errGone), errors.Is(err, errStartAgain), errors.Is(err, chunks.ErrDropped):
		return err
	case resumable:
		return fmt.Errorf("the origin of %s: %w: %w", b.site.Host, errBroken, err)
	}
	return b.blame(fmt.Errorf("the body was cut short: %w", err))
}

func (b *body) checkLocked(r *received) error {
	if known := b.seals[r.index]; known != nil && *known != r.seal {
		b.retireLocked(errGone)
		return errGone
	}
	return nil
}

// meetsOtherReply reports whether a new chunk is followed by one from another reply.
func (f *fill) meetsOtherReply(r *received) bool {
	b := f.body
	b.mu.Lock()
	defer b.mu.Unlock()
	_, nextBegun := b.seals[r.index+1]
	return nextBegun && b.seals[r.index] == nil
}

// settle finishes a chunk, or fails it if there is an error. It returns the error.
func (f *fill) settle(r *received, err error) error {
	b := f.body
	if err == nil {
		err = b.record(r)
	}
	if err == nil {
		r.Finish(r.seal)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if err != nil {
		if r.isFirstCopy && b.seals[r.index] == nil {
			delete(b.seals, r.index)
		}
		r.Fail(err)
		r.Release()
		return err
	}
	if !r.isFirstCopy {
		r.List(chunkID(b.name, r.index))
	}
	f.next = r.index + 1
	if r.index >= f.wanted {
		f.unread = append(f.unread, r.heldChunk)
	} else {
		r.Release()
	}
	b.notifyLocked()
	return nil
}

// record makes a chunk's seal the body's for good.
func (b *body) record(r *received) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.seals[r.index] != nil {
		return b.checkLocked(r)
	}
	b.seals[r.index] = new(r.seal)
	b.sealed++
	if r.seal.Last {
		b.lastChunk = r.index
		b.manifest.Length = int64(r.index)*chunkSize + int64(r.seal.Size)
	}
	return nil
}

// awaitDemand pauses until a chunk is worth reading, and reports false if the fill is to stop. One that has come to
// chunks that are there already goes on only if somebody waits beyond them.
func (f *fill) awaitDemand(index int, amongStored bool) bool {
	b := f.body
	b.mu.Lock()
	defer b.mu.Unlock()
	if amongStored && index > f.wanted {
		return false
	}
	for !f.mayReadLocked(index) && f.ctx.Err() == nil {
		f.paused = true
		changed := b.changed
		b.mu.Unlock()
		select {
		case <-changed:
		case <-f.ctx.Done():
		}
		b.mu.Lock()
	}
	f.paused = false
	return f.ctx.Err() == nil
}

func (f *fill) mayReadLocked(index int) bool {
	b := f.body
	ahead := index - f.wanted
	switch {
	case ahead <= 0:
		return true
	case b.egress.chunks.HeldShare() >= fillShare:
		return false
	case (!b.hasRanges || !offersRanges(&b.manifest)) && b.manifest.Length >= 0:
		return true // What is not read now may only be had by starting again.
	case f.first > 0:
		return ahead <= min(f.wanted-f.first+1, fillAhead) // Many seeks want only a few bytes.
	case b.wantedWhole && b.manifest.Length >= 0:
		return ahead <= downloadAhead
	}
	return ahead <= fillAhead
}

// end retires the body if it has a gap that no range can close.
func (f *fill) end(err error) {
	b := f.body
	if f.ctx.Err() != nil {
		err = errGone
	}
	f.cancel()
	b.egress.fills.Add(-1)
	b.mu.Lock()
	defer b.mu.Unlock()
	f.err = err
	b.fills = slices.DeleteFunc(b.fills, func(other *fill) bool { return other == f })
	for _, c := range f.unread {
		c.Release()
	}
	f.unread = nil
	if f.prepared != nil {
		f.prepared.Fail(err)
		f.prepared.Release()
	}
	hasNothing := !b.published && b.sealed == 0
	cannotResume := !b.hasRanges && len(b.fills) == 0 && !errors.Is(err, errStartAgain)
	if err != nil && (hasNothing || cannotResume) && !b.isCompleteLocked() {
		b.retireLocked(err)
	}
	b.notifyLocked()
}
