package tracker

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

const (
	// batchDelay lets changes gather, so that a download costs one signature.
	batchDelay = 50 * time.Millisecond
	// maxUnheld bounds the spans without a cached packet that wait to be reported.
	maxUnheld = 1 << 16
)

// holdings is what this node has cached and has been asked for, and what it has told the trackers.
type holdings struct {
	held       map[span]*holding
	packets    int
	bySlot     []place
	lines      map[*partition.Peer]*line
	reshuffled bool // spans may have other trackers now
}

type holding struct {
	span     span
	counts   []uint32 // packets, by chunk
	chunks   uint64
	requests uint16 // not yet reported
	line     *line
	queued   bool
	doomed   bool
}

type place struct {
	holding *holding
	chunk   uint8
}

// line carries this node's batches to one tracker, one at a time.
type line struct {
	tracker           *partition.Peer
	session, sequence uint64
	continues         bool // false if the next batch starts afresh
	queue             []*holding
	inFlight          *message
	sentAt            time.Duration
	timer             *fw.Timer
	armed             bool
	deafUntil         time.Duration // it has left a lookup unanswered
	holds             bool          // a renewal has found a span of this line's
}

func (t *Tracker) lineTo(tracker *partition.Peer) *line {
	l := t.lines[tracker]
	if l == nil {
		l = &line{tracker: tracker}
		l.timer = t.context.NewTimer(func() { t.flush(l) })
		t.lines[tracker] = l
	}
	return l
}

func (t *Tracker) holding(s span) *holding {
	if t.held[s] == nil {
		t.held[s] = &holding{span: s, line: t.lineTo(t.trackerOf(s))}
	}
	return t.held[s]
}

func (h *holding) enqueue() {
	if !h.queued {
		h.queued, h.line.queue = true, append(h.line.queue, h)
	}
}

func (l *line) flushIn(delay time.Duration) {
	if !l.armed && l.inFlight == nil {
		l.armed = true
		l.timer.Reset(delay)
	}
}

// Cached implements fw.CacheWatcher.
func (t *Tracker) Cached(slot fw.Slot, data *ndn.Data) {
	if t.view.Directory().Lookup(data.Name) == nil {
		return
	}
	s, chunk := spanOf(dht.KeyOf(data.Name))
	h := t.holding(s)
	h.counts = append(h.counts, make([]uint32, max(chunk+1-len(h.counts), 0))...)
	t.bySlot = append(t.bySlot, make([]place, max(int(slot)+1-len(t.bySlot), 0))...)
	t.bySlot[slot] = place{h, uint8(chunk)}
	t.packets++
	if h.counts[chunk]++; h.counts[chunk] == 1 {
		h.chunks |= 1 << chunk
		h.enqueue()
		h.line.flushIn(batchDelay)
	}
}

// Evicted implements fw.CacheWatcher.
func (t *Tracker) Evicted(slot fw.Slot) {
	if int(slot) >= len(t.bySlot) || t.bySlot[slot].holding == nil {
		return
	}
	h, chunk := t.bySlot[slot].holding, t.bySlot[slot].chunk
	t.bySlot[slot] = place{}
	t.packets--
	if h.counts[chunk]--; h.counts[chunk] > 0 {
		return
	}
	if h.chunks &^= 1 << chunk; h.chunks == 0 && len(t.held) > t.packets+maxUnheld && !h.queued {
		delete(t.held, h.span) // its tracker is not listening
		return
	}
	h.enqueue()
	h.line.flushIn(batchDelay)
}

// Wanted counts a consumer's Interest for the start of a span as one request. It is reported with
// the next batch.
func (t *Tracker) Wanted(key dht.Key) {
	s, _ := spanOf(key)
	if key.Discovery || key.Segment%(chunkSegments*spanChunks) != 0 || len(t.held) > t.packets+maxUnheld {
		return
	}
	h := t.holding(s)
	h.requests = min(h.requests, math.MaxUint16-1) + 1
	h.enqueue()
}

func (t *Tracker) flush(l *line) {
	if l.armed = false; l.inFlight == nil {
		m := &message{kind: batch, id: t.context.Rand().Uint64(), session: l.session, sequence: l.sequence + 1, flag: !l.continues}
		for ; len(l.queue) > 0 && len(m.records) < maxRecords; l.queue = l.queue[1:] {
			h := l.queue[0]
			m.records = append(m.records, record{span: h.span, chunks: h.chunks, requests: h.requests})
			if h.queued = false; l.session != 0 { // without one, the batch will be refused and made again
				h.requests = 0
			}
			if h.chunks == 0 && h.requests == 0 {
				delete(t.held, h.span)
			}
		}
		l.inFlight, l.sentAt = m, t.context.Now()
	}
	// It is sent again until it has a receipt, ever more seldom.
	l.timer.Reset(min(patience(l.tracker)+t.context.Now()-l.sentAt, t.lease()/2))
	t.ask(l.tracker, l.inFlight)
}

func (t *Tracker) onReceipt(l *line, m *message) {
	l.timer.Stop()
	l.inFlight, l.session, l.sequence, l.continues, l.deafUntil = nil, m.session, m.sequence, m.flag, 0
	if !m.flag { // one of the two has restarted, or the lease ran out
		for _, s := range slices.Sorted(maps.Keys(t.held)) {
			if t.held[s].line == l {
				t.held[s].enqueue()
			}
		}
	}
	if t.drop(m.records); len(l.queue) > 0 || !m.flag {
		l.flushIn(0)
	}
}

func (t *Tracker) drop(records []record) {
	if len(records) == 0 || t.placement == nil {
		return
	}
	mark := func(doomed bool) {
		for _, r := range records {
			if h := t.held[r.span]; h != nil {
				h.doomed = doomed
			}
		}
	}
	mark(true)
	for slot, place := range t.bySlot {
		if place.holding != nil && place.holding.doomed {
			t.context.Evict(fw.Slot(slot))
		}
	}
	mark(false)
}

// reassign registers each span whose tracker has changed with the new one. What the old one still
// lists costs at most a Nack, should the span ever return to it.
func (t *Tracker) reassign() {
	for _, l := range t.lines {
		l.queue = nil
	}
	for _, s := range slices.Sorted(maps.Keys(t.held)) {
		h, l := t.held[s], t.lineTo(t.trackerOf(s))
		due := h.queued || h.line != l
		if h.line, h.queued = l, false; due {
			h.enqueue()
		}
	}
	t.reshuffled = false
}

func (t *Tracker) renewLeases() {
	if t.reshuffled {
		t.reassign()
	}
	for _, h := range t.held {
		h.line.holds = true
	}
	for _, peer := range t.everyone() {
		if l := t.lines[peer]; l != nil && l.holds {
			l.holds = false
			l.flushIn(0)
		}
	}
}
