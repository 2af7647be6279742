package window

import "time"

// phase is one of the states that the package's comment describes.
type phase int

const (
	starting phase = iota
	draining
	cruising
	probing
	emptying
)

// gain returns the pace as a multiple of the path's rate.
func (p phase) gain() float64 {
	return [...]float64{starting: 2.77, draining: 0.75, cruising: 1, probing: 1.25, emptying: 1}[p]
}

const (
	// The start ends after this many busy rounds without growth, or sooner if a queue or losses show too.
	flatRounds = 3
	// The time between two probes is from leastCruise to mostCruise least RTTs.
	leastCruise, mostCruise = 2, 6
	// A round that loses over this share has overrun the path. Less is taken for a lossy line.
	heavyLoss = 0.2
	// emptyingInterval is the least time between two measurements of the RTT on an empty path.
	emptyingInterval = 2 * time.Second
)

// phases is the state of a window on a path that drops packets.
type phases struct {
	phase phase
	since time.Duration
	// rateToBeat is the rate when it last grew in the start, or when the last probe began.
	rateToBeat float64
	flat       int // rounds in a row without growth
	slow       int // rounds in a row with an RTT that the window's own queue cannot explain
	emptiedAt  time.Duration
	// emptyRounds counts the rounds since the path was seen to be empty, in that phase.
	emptyRounds int
}

func (w *Window) enter(next phase, now time.Duration) {
	w.phase = next
	w.since = now
}

// endRound draws the conclusions from one round trip.
func (w *Window) endRound(now time.Duration, r round) {
	if w.Lossless {
		w.adjustQueue(r)
		return
	}
	overrun := r.lost > 2*w.config.Least && float64(r.lost) > heavyLoss*float64(r.lost+r.delivered)
	switch {
	case w.phase == emptying:
		w.measureEmptyPath(now, r)
	case w.phase == starting && r.busy && !r.marked:
		w.checkGrowth(now, overrun)
	case overrun || r.marked:
		w.path.filled = true
		w.path.lowerRate(max(r.rate, 0.7*w.path.rate))
		w.enter(draining, now)
	}
	w.checkRTT(now, r)
}

func (w *Window) adjustQueue(r round) {
	if r.marked {
		w.path.filled = true
		w.queueShare = max(0.7*w.queueShare, leastQueueShare)
	} else {
		w.queueShare = min(1.25*w.queueShare, 1)
	}
}

// checkGrowth goes on with the start for as long as the rate grows, even through queues and losses,
// because those may be another flow's, which would then keep the whole path.
func (w *Window) checkGrowth(now time.Duration, overrun bool) {
	if w.path.rate >= 1.1*w.rateToBeat {
		w.rateToBeat = w.path.rate
		w.flat = 0
		return
	}
	w.flat++
	if overrun || w.path.queued() && w.flat >= flatRounds-1 || w.flat >= flatRounds {
		w.path.filled = true
		w.enter(draining, now)
	}
}

// checkRTT empties the path if its RTT has stayed above what a full window would cause. Either the
// rate has fallen or the route has grown longer, and only an empty path tells which.
func (w *Window) checkRTT(now time.Duration, r round) {
	if w.phase == emptying || r.leastRTT == 0 {
		return
	}
	if r.leastRTT < 5*(w.path.leastRTT+rttSlack)/2 {
		w.slow = 0
		return
	}
	w.slow++
	if r.busy {
		w.path.lowerRate(max(r.rate, 0.7*w.path.rate))
	}
	if w.slow >= 2 && (w.emptiedAt == 0 || now-w.emptiedAt >= emptyingInterval) {
		w.emptyRounds = 0
		w.enter(emptying, now)
	}
}

// measureEmptyPath takes the RTT of the first whole round that had only the least window in flight.
// Requests that cannot wait may keep more than that in flight at the end of every round. So a round also
// counts if one of its requests was sent alone, or if the old RTT is back.
func (w *Window) measureEmptyPath(now time.Duration, r round) {
	empty := w.inFlight <= w.config.Least || r.sawEmpty || !w.path.queued()
	if !empty || r.leastRTT == 0 {
		return
	}
	w.emptyRounds++
	if w.emptyRounds < 2 {
		return
	}
	w.path.leastRTT = r.leastRTT
	w.phases = phases{emptiedAt: now}
	w.enter(starting, now)
}

// advance makes the changes of phase that depend on time and on what is in flight.
func (w *Window) advance(now time.Duration) {
	rtt := w.path.leastRTT + rttSlack
	elapsed := now - w.since
	switch w.phase {
	case draining:
		// Another flow's queue would never drain, so this phase has a time limit.
		if w.inFlight <= w.bytesIn(rtt) || elapsed >= w.drainTime(rtt) {
			w.enter(cruising, now)
		}
	case cruising:
		probeFoundMore := w.path.rate >= 1.1*w.rateToBeat
		if probeFoundMore || elapsed >= w.cruiseTime(rtt) {
			w.rateToBeat = w.path.rate
			w.enter(probing, now)
		}
	case probing:
		// It lasts for a round trip as others' queues make it, or no reply would show its whole effect.
		if elapsed >= max(rtt, w.path.recentRTT) {
			w.flat = 0
			w.enter(draining, now)
		}
	}
}

// drainTime allows one round trip after a probe, and more for the longer queue that the start leaves.
func (w *Window) drainTime(rtt time.Duration) time.Duration {
	if w.flat > 0 {
		return 4 * rtt
	}
	return rtt
}

// cruiseTime varies from one cruise to the next, because flows that probe in step cannot take anything
// from each other. The time at which the cruise began serves as the random number.
func (w *Window) cruiseTime(rtt time.Duration) time.Duration {
	scrambled := uint64(w.since) * 0x9e3779b97f4a7c15 >> 32
	return rtt * time.Duration(leastCruise+scrambled%(mostCruise-leastCruise+1))
}
