package cstrategy

import (
	"errors"
	"math"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

const (
	// A reader earns segmentsPerRead of distance with each segment since its last seek, so this is
	// also the most that one Interest can set off.
	segmentsPerRead = 6
	// The distance starts at firstBytes' worth of segments, and never passes maxBytes' worth.
	firstBytes = 128 << 10
	maxBytes   = 2 << 20
	// blindDistance is the limit while no FinalBlockId says where the content ends.
	blindDistance = 32
	// Behind a near upstream, a reader that keeps wideWindow segments on their way by itself needs no help.
	wideWindow = 32
	// reorderSlack is how far beyond the distance a segment may lie and not count as a seek.
	reorderSlack = 32
	streamIdle   = 2 * time.Second
	// minFreshness is the least with which prefetched Data is of use to a MustBeFresh reader.
	minFreshness = time.Second
)

// stream follows one downstream through one version of a content.
type stream struct {
	position  uint64 // the furthest segment read
	next      uint64 // the first segment not yet considered
	last      uint64
	reads     int
	covered   int // segments in a row that were on their way already, from near by
	distance  float64
	growth    float64
	lastRead  time.Duration
	calmUntil time.Duration
}

// backOff halves the distance, once for a burst of losses or marks, and slows its growth.
func (st *stream) backOff(now time.Duration) {
	if now >= st.calmUntil {
		st.distance, st.growth, st.calmUntil = max(st.distance/2, 2), 1.0/16, now+minTimeout
	}
}

// reading is a downstream's receipt of a packet.
type reading struct {
	by       *fw.Face
	tag      uint64
	interest *ndn.Interest
	data     *ndn.Data
	key      *dht.Key
	// waited is true if the packet had yet to come from afar, so that prefetch has not outrun the reader.
	// near is true if it had yet to come from near by.
	waited, near, congested bool
}

// prefetch follows a reader and fetches ahead of it. For its own consumers a node fetches every
// segment; for a neighbour, only those of which it is the RP.
func (s *strategy) prefetch(r reading) {
	if !r.key.HasSegment || r.tag != 0 && r.tag != uint64(tier.RP) || r.interest.MustBeFresh && r.data.Freshness < minFreshness {
		return
	}
	versioned, last := r.data.Name.Split()
	size := len(r.data.Wire)
	limit := min(s.maxDistance, maxBytes/size, s.context.Cache().Holds(size)/2)
	final, hasFinal := r.data.FinalBlockID.Number(ndn.TypeSegment)
	if limit == 0 || last.Type() != ndn.TypeSegment || hasFinal && final == 0 || r.key.Segment > math.MaxInt64 {
		return
	}
	st := s.follow(r, versioned)
	if hasFinal {
		st.last = final
	} else if st.last == math.MaxUint64 {
		limit = min(limit, blindDistance)
	}
	if st.covered >= wideWindow && !r.waited {
		return
	}
	if r.congested {
		st.backOff(s.context.Now())
	} else if r.waited {
		st.distance += st.growth
	}
	st.distance = min(st.distance, float64(limit))
	end := min(st.position+uint64(min(int(st.distance), segmentsPerRead*st.reads)), st.last)
	for sent := 0; st.next <= end && sent < segmentsPerRead; st.next++ {
		key := *r.key
		if key.Segment = st.next; r.tag != 0 && !s.view.IsRP(s.view.Point(key)) {
			continue
		}
		s.name = tlv.AppendNumber(append(s.name[:0], versioned...), uint64(ndn.TypeSegment), st.next)
		p, err := s.context.Express(ndn.Interest{Name: s.name, MustBeFresh: r.interest.MustBeFresh})
		if errors.Is(err, fw.ErrNotNeeded) {
			if r.near {
				st.covered++
			}
			continue
		} else if err != nil {
			return
		}
		origin, resolved := p.Route().Source.(*partition.Origin)
		if !resolved {
			p.Reject(ndn.NackNoRoute)
			return
		}
		f := fw.StateOf[fetch](p)
		f.stream, st.covered = st, 0
		s.start(p, f, origin)
		sent++
	}
}

// follow returns the reader's stream, moved to the segment just read.
func (s *strategy) follow(r reading, versioned ndn.Name) *stream {
	id, segment, now := xxhash.Sum64(versioned)+uint64(r.by.ID()), r.key.Segment, s.context.Now()
	st, known := s.streams.Get(id)
	if !known {
		st = &stream{}
		s.streams.Add(id, st)
	}
	reach := uint64(st.distance) + reorderSlack
	seek := segment > st.position+reach || segment+reach < st.position || segment == 0 && st.position >= reorderSlack/2
	if !known || seek || now-st.lastRead > streamIdle {
		*st = stream{position: segment, last: math.MaxUint64, distance: float64(firstBytes / len(r.data.Wire)), growth: 1}
	}
	st.reads++
	st.position, st.lastRead = max(st.position, segment), now
	st.next = max(st.next, st.position+1)
	return st
}
