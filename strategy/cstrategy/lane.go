package cstrategy

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

const (
	noSegment = math.MaxUint64
	// maxLanes bounds the RPs for which one stream has segments waiting.
	maxLanes = 32
	// A reader counts as gone once it has read nothing for a round trip and readerSlack.
	readerSlack = 20 * time.Millisecond
)

// lane is the part of a stream that hashes to one RP. A large content is spread over many, and each lane
// waits for its own upstream's budget, so that all of them are used at once.
type lane struct {
	stream *stream
	rp     *partition.Peer
	// next is the lane's first planned segment that has not been asked for, or noSegment.
	next uint64
	// upstream is where its latest segment was asked for, and so most likely where the next will be.
	upstream *path
	// waiting is true while it is in a budget's queue.
	waiting bool
}

// heldBack reports whether a budget has kept a lane from using even half of the distance.
func (st *stream) heldBack() bool {
	half := st.position + uint64(st.distance/2)
	return slices.ContainsFunc(st.lanes, func(l *lane) bool { return l.waiting && l.next < half })
}

// rpOf returns the RP whose lane a stream's segment belongs in, or nil if it is not to be fetched.
func (s *strategy) rpOf(st *stream, segment uint64) *partition.Peer {
	key := st.key
	key.Segment = segment
	point := s.view.Point(key)
	switch {
	case !st.forNeighbour:
		return s.view.RPs(point)[0]
	case s.view.IsRP(point):
		return s.view.Self()
	default:
		return nil
	}
}

// laneFor returns a stream's lane for an RP, or nil if it has as many in use as it may.
func (st *stream) laneFor(rp *partition.Peer) *lane {
	var unused *lane
	for _, l := range st.lanes {
		if l.rp == rp {
			return l
		}
		if l.next == noSegment && !l.waiting {
			unused = l
		}
	}
	if unused == nil {
		if len(st.lanes) == maxLanes {
			return nil
		}
		unused = &lane{}
		st.lanes = append(st.lanes, unused)
	}
	*unused = lane{stream: st, rp: rp, next: noSegment}
	return unused
}

// plan hands the segments up to end to their lanes, and fetches what the budgets allow now.
func (s *strategy) plan(st *stream, r reading, end uint64) {
	st.key = r.key
	st.key.Content = nil
	st.readerWaitedNear = r.near
	for st.planned < end {
		segment := st.planned + 1
		rp := s.rpOf(st, segment)
		if rp != nil {
			l := st.laneFor(rp)
			if l == nil {
				break
			}
			l.next = min(l.next, segment)
		}
		st.planned = segment
	}
	for _, l := range st.lanes {
		if l.waiting {
			continue
		}
		if l.upstream == nil && l.rp == s.rpOf(st, st.key.Segment) {
			l.upstream = r.from
		}
		for l.upstream == nil && s.wantsTurn(l) {
			s.fetchNext(l) // this shows which upstream it has
		}
		if s.wantsTurn(l) {
			s.enqueue(l)
			s.serveTurns(l.upstream)
		}
	}
}

// wantsTurn reports whether a lane has segments to fetch for a reader that is still there.
func (s *strategy) wantsTurn(l *lane) bool {
	st := l.stream
	if l.next == noSegment || l.next > st.last {
		return false
	}
	return l.upstream == nil || s.context.Now()-st.lastRead <= s.budgetOf(l.upstream).roundTrip()+readerSlack
}

// fetchNext asks for a lane's first segment that is neither read, cached nor on its way, and reports
// whether there was one.
func (s *strategy) fetchNext(l *lane) bool {
	st := l.stream
	if l.next <= st.position {
		s.moveLane(l, st.position+1)
	}
	for s.wantsTurn(l) {
		segment := l.next
		s.moveLane(l, segment+1)
		interest := st.template
		s.name = ndn.AppendSegmentLike(append(s.name[:0], st.versioned...), st.segmentRead, segment)
		interest.Name = s.name
		p, err := s.context.Express(interest)
		if errors.Is(err, fw.ErrNotNeeded) {
			if st.readerWaitedNear {
				st.covered++
			}
			continue
		}
		if err != nil {
			l.next = noSegment // the reader asks for these itself
			return false
		}
		return s.startPrefetch(p, l)
	}
	return false
}

func (s *strategy) startPrefetch(p *fw.Pending, l *lane) bool {
	f := fw.StateOf[fetch](p)
	f.stream = l.stream
	l.stream.covered = 0
	if !s.machine.Prefetch(p, l.stream.freshness) {
		l.next = noSegment
		return false
	}
	l.upstream = s.path(f.Target.Face)
	return true
}

// moveLane sets a lane's next segment to its first planned one from a given segment on.
func (s *strategy) moveLane(l *lane, from uint64) {
	st := l.stream
	for segment := from; segment <= st.planned; segment++ {
		if s.rpOf(st, segment) == l.rp {
			l.next = segment
			return
		}
	}
	l.next = noSegment
}
