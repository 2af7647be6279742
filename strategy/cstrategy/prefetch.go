package cstrategy

import (
	"math"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// A reader earns segmentsPerRead of distance with each segment since its last seek.
	segmentsPerRead = 6
	// The distance starts at firstBytes' worth of segments, or at what the path has carried. It never
	// passes maxBytes' worth.
	firstBytes = 128 << 10
	maxBytes   = 8 << 20
	// The distance grows by growthPerWait when the reader has to wait, which triples it in a round trip.
	growthPerWait = 2
	// Behind a near upstream, a reader that keeps wideWindow segments on their way by itself needs no help.
	wideWindow = 32
	// reorderSlack is how far beyond the distance a segment may lie and not count as a seek.
	reorderSlack = 32
	streamIdle   = 2 * time.Second
	// minFreshness is the least with which prefetched Data is of use to a MustBeFresh reader.
	minFreshness = time.Second
)

// stream follows one downstream through one version of a content, and decides how far ahead to fetch.
// When to fetch is for each upstream's budget to decide.
type stream struct {
	versioned ndn.Name
	// segmentRead shows the naming convention, and template has the rest of the reader's latest Interest.
	segmentRead ndn.Component
	template    ndn.Interest
	reader      *fw.Face
	freshness   time.Duration
	// key is that of the latest segment read, without Content.
	key dht.Key
	// readerWaitedNear is reading.near for that segment.
	readerWaitedNear bool
	// forNeighbour limits the stream to the segments of which this node is an RP.
	forNeighbour bool
	lanes        []*lane
	progress
}

// progress is the part of a stream that starts again after a seek or a pause.
type progress struct {
	position uint64 // the furthest segment read
	planned  uint64 // the furthest segment that the lanes may fetch
	last     uint64
	reads    int
	covered  int // segments in a row that were on their way already, from near by
	distance int
	lastRead time.Duration
}

// reading is a downstream's receipt of a packet.
type reading struct {
	by       *fw.Face
	tag      uint64
	interest *ndn.Interest
	data     *ndn.Data
	key      dht.Key
	// from is the upstream that has just sent the packet, or nil.
	from *path
	// waited is true if the packet had yet to come from afar, so that prefetch has not outrun the reader.
	// near is true if it had yet to come from near by.
	waited, near bool
}

// prefetch follows a reader and fetches ahead of it. For its own consumers a node fetches every
// segment; for a neighbour, only those of which it is the RP.
func (s *strategy) prefetch(r reading) {
	asksAsRP := r.tag&^tier.Repeat == uint64(tier.RP)
	if !r.key.HasSegment || r.tag != 0 && !asksAsRP || r.interest.MustBeFresh && r.data.Freshness < minFreshness {
		return
	}
	versioned, last := r.data.Name.Split()
	size := len(r.data.Wire)
	limit := min(s.maxDistance, maxBytes/size, s.context.Cache().Holds(size)/2)
	final, hasFinal := r.data.FinalBlockID.Segment()
	_, beforeLast := versioned.Split()
	_, hasVersion := beforeLast.Version()
	// Without these, a segment that is fetched early may not exist yet, or may change before it is read.
	if !hasFinal || !hasVersion {
		limit = min(limit, s.blindDistance)
	}
	_, endsInSegment := last.Segment()
	if limit == 0 || !endsInSegment || hasFinal && final == 0 || r.key.Segment > math.MaxInt64 {
		return
	}
	st := s.follow(r, versioned)
	st.segmentRead = append(st.segmentRead[:0], last...)
	if hasFinal {
		st.last = final
	}
	if st.covered >= wideWindow && !r.waited {
		return
	}
	// While a budget holds the stream back, a greater distance would not spare the reader any wait.
	if r.waited && !st.heldBack() {
		st.distance += growthPerWait
	}
	st.distance = min(st.distance, limit)
	earned := min(st.distance, segmentsPerRead*st.reads)
	s.plan(st, r, min(st.position+uint64(earned), st.last))
}

// follow returns the reader's stream, moved to the segment just read.
func (s *strategy) follow(r reading, versioned ndn.Name) *stream {
	id, segment, now := xxhash.Sum64(versioned)+uint64(r.by.ID()), r.key.Segment, s.context.Now()
	st, known := s.streams.Get(id)
	if !known {
		st = &stream{versioned: versioned.Clone()}
		s.streams.Add(id, st)
	}
	reach := uint64(st.distance) + reorderSlack
	seek := segment > st.position+reach || segment+reach < st.position || segment == 0 && st.position >= reorderSlack/2
	if !known || seek || now-st.lastRead > streamIdle {
		ahead := firstBytes
		if r.from != nil && r.from.budget != nil {
			ahead = max(ahead, r.from.budget.carried())
		}
		st.progress = progress{position: segment, last: math.MaxUint64, distance: ahead / len(r.data.Wire)}
		for _, l := range st.lanes {
			l.next = noSegment
		}
	}
	st.template = ndn.Interest{
		CanBePrefix:    r.interest.CanBePrefix && len(r.interest.Name) == len(r.data.Name),
		MustBeFresh:    r.interest.MustBeFresh,
		ForwardingHint: append(st.template.ForwardingHint[:0], r.interest.ForwardingHint...),
	}
	st.reader = r.by
	st.freshness = r.data.Freshness
	st.forNeighbour = r.tag != 0
	st.reads++
	st.position = max(st.position, segment)
	st.planned = max(st.planned, st.position)
	st.lastRead = now
	return st
}
