package tracker

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/partition"
)

const (
	maxResolutions = 4096
	// An answer in use is refreshed behind the download's back after freshFor, and is void after validFor.
	freshFor = 500 * time.Millisecond
	validFor = 2 * time.Second
)

// resolver is what this node has learnt from the trackers.
type resolver struct {
	resolutions *simplelru.LRU[span, *resolution]
	found       []*partition.Peer
}

type resolution struct {
	holders    []holder // nearest first
	keep       bool
	home       *partition.Peer // the tracker, if it wants a copy
	validUntil time.Duration

	tracker *partition.Peer // set while an answer is awaited
	id      uint64
	askedAt time.Duration
}

type holder struct {
	peer   *partition.Peer
	chunks uint64
}

// Resolve returns the other nodes that hold a key's chunk, nearest first, in a slice that is valid
// until the next call. While it is waiting for the tracker it returns when to call again.
func (t *Tracker) Resolve(key dht.Key) (holders []*partition.Peer, wait time.Duration) {
	s, chunk := spanOf(key)
	now := t.context.Now()
	r, known := t.resolutions.Get(s)
	if !known {
		r = &resolution{askedAt: now - freshFor}
		t.resolutions.Add(s, r)
	}
	if r.tracker != nil && now >= r.askedAt+patience(r.tracker) {
		if r.tracker.Alive() {
			t.lineTo(r.tracker).deafUntil = now + freshFor
			t.view.Poll(r.tracker.Face)
		}
		r.tracker = nil
		r.doWithout(now)
	}
	if r.tracker == nil && now >= r.askedAt+freshFor {
		t.look(s, r, key.Discovery)
	}
	if r.tracker != nil && now >= r.validUntil {
		return nil, max(r.askedAt+r.tracker.RTT()-now, (now-r.askedAt)/8, time.Millisecond)
	}
	t.found = t.found[:0]
	for _, h := range r.holders {
		if h.chunks>>chunk&1 != 0 {
			t.found = append(t.found, h.peer)
		}
	}
	return t.found, 0
}

// doWithout goes on with the holders known before, if any, and keeps what arrives.
func (r *resolution) doWithout(now time.Duration) { r.keep, r.validUntil = true, now+validFor }

func (t *Tracker) look(s span, r *resolution, discovery bool) {
	tracker, now := t.trackerOf(s), t.context.Now()
	r.askedAt = now
	if _, silent := tracker.Silent(); silent || now < t.lineTo(tracker).deafUntil {
		r.doWithout(now)
		return
	}
	asked := record{span: s}
	if h := t.held[s]; h != nil {
		asked.requests = h.requests
	}
	if discovery { // the download that follows has not been counted, and will use this answer
		asked.requests = min(asked.requests, math.MaxUint16-1) + 1
	}
	r.tracker, r.id = tracker, t.context.Rand().Uint64()
	t.ask(tracker, &message{kind: lookup, id: r.id, records: []record{asked}})
}

func (t *Tracker) onAnswer(from *partition.Peer, m *message) {
	if len(m.records) == 0 {
		return
	}
	r, known := t.resolutions.Peek(m.records[0].span)
	if !known || from == nil || r.tracker != from || r.id != m.id {
		return
	}
	r.tracker, r.keep, r.validUntil, r.holders = nil, m.flag, t.context.Now()+validFor, r.holders[:0]
	if r.home = nil; m.records[0].requests > 0 {
		r.home = from
	}
	for _, listed := range m.records[1:] {
		if peer := t.peers[listed.node]; peer != nil && peer != t.view.Self() {
			r.holders = append(r.holders, holder{peer, listed.chunks})
		}
	}
	slices.SortStableFunc(r.holders, func(a, b holder) int { return cmp.Compare(a.peer.RTT(), b.peer.RTT()) })
}

// Missed stops naming a node for a chunk until the tracker has been asked again.
func (t *Tracker) Missed(key dht.Key, peer *partition.Peer) {
	s, chunk := spanOf(key)
	if r, known := t.resolutions.Peek(s); known && !key.Discovery {
		if at := slices.IndexFunc(r.holders, func(h holder) bool { return h.peer == peer }); at >= 0 {
			r.holders[at].chunks &^= 1 << chunk
		}
	}
}

// Home returns the node through which to fetch what nobody holds, so that it gets the first copy.
// It is nil while the origin is to serve alone.
func (t *Tracker) Home(key dht.Key) *partition.Peer {
	s, _ := spanOf(key)
	if r, known := t.resolutions.Peek(s); known {
		return r.home
	}
	return nil
}

// Keeps reports whether the tracker wants this node to hold a copy.
func (t *Tracker) Keeps(key dht.Key) bool {
	s, _ := spanOf(key)
	r, known := t.resolutions.Peek(s)
	return !known || r.keep
}

// Explain lists the tracker, and the holders that it last named.
func (t *Tracker) Explain(key dht.Key, _ *partition.Origin) []partition.Ranked {
	ranked := func(peer *partition.Peer, role, reason string) partition.Ranked {
		return partition.Ranked{Upstream: peer.Node.Name, Role: role, CostMS: peer.RTT().Seconds() * 1000, Reason: reason}
	}
	s, _ := spanOf(key)
	ranking := []partition.Ranked{ranked(t.trackerOf(s), "tracker", "knows who holds it")}
	if r, known := t.resolutions.Peek(s); known {
		for _, h := range r.holders {
			ranking = append(ranking, ranked(h.peer, "holder", "had a copy when the tracker was last asked"))
		}
	}
	return ranking
}
