package cstrategy

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/partition"
)

// thin reports whether a neighbour is to be passed over for its bandwidth. Unlike an RTT, that is the
// same for hits and misses, so it needs no time to be confirmed.
func (s *strategy) thin(u *path, origin *partition.Origin) bool {
	peer := s.view.PeerOn(u.Face)
	if peer != nil && peer.RTT() > 0 && peer.RTT() < nearRTT {
		return false // On the same host or LAN, gaps and losses come from a busy machine and pass.
	}
	return s.measuredThin(u, origin) || s.reportedThin(peer) || s.overloaded(u, origin)
}

// A path is overloaded once it drops heavyLoss of the Interests, averaged over about lossSpan of them.
const (
	heavyLoss = 0.1
	lossSpan  = 64
)

// lossRate is the share of a path's Interests that were dropped while others were answered.
type lossRate struct {
	share  float64
	lostAt time.Duration
}

func (l *lossRate) noteAnswered() { l.share -= l.share / lossSpan }

func (l *lossRate) noteLost(now time.Duration) {
	l.share = l.at(now)
	l.share += (1 - l.share) / lossSpan
	l.lostAt = now
}

// at returns the share, or 0 once it is old, so that a path which was passed over is tried again.
func (l *lossRate) at(now time.Duration) float64 {
	if now-l.lostAt > holdTime {
		return 0
	}
	return l.share
}

// overloaded finds a link so full that it breaks up the trains by which its bandwidth would be measured.
// Avoiding it helps only if the path to the origin is wide and loses far less.
func (s *strategy) overloaded(u *path, origin *partition.Origin) bool {
	now := s.context.Now()
	share := u.loss.at(now)
	if share < heavyLoss || len(origin.Upstreams) == 0 {
		return false
	}
	direct := s.preferredOrigin(origin)
	wide := direct.bandwidth.known() && !farSlower(direct.bandwidth.lastBurstTime(), 0)
	return wide && !direct.Silent && direct.loss.at(now) < share/2
}

// farSlower compares two times for a burst.
func farSlower(slow, fast time.Duration) bool { return slow > 2*fast+bypassMargin }

// measuredThin compares the path to a neighbour with that to the origin or, while that has not been
// measured, with those to the other neighbours.
func (s *strategy) measuredThin(u *path, origin *partition.Origin) bool {
	burst := u.bandwidth.burstTime(s.context.Now())
	if !farSlower(burst, 0) {
		return false
	}
	outdoes := func(other *path) bool {
		rate := other.bandwidth.rate
		return rate > 0 && farSlower(burst, burstAt(rate, u.bandwidth.packetSize))
	}
	if len(origin.Upstreams) > 0 {
		direct := s.preferredOrigin(origin)
		if direct.bandwidth.known() {
			return outdoes(direct)
		}
	}
	return slices.ContainsFunc(s.view.Peers(), func(peer *partition.Peer) bool { return outdoes(s.path(peer.Face)) })
}

// reportedThin compares what a neighbour says of its own link with what the others say of theirs. This
// finds a thin link that measurement from here cannot, because this node's own is just as thin.
func (s *strategy) reportedThin(peer *partition.Peer) bool {
	if peer == nil || !peer.Bandwidth().Confirmed {
		return false
	}
	burst := burstAt(peer.Bandwidth().Rate, s.packetSize)
	if !farSlower(burst, 0) {
		return false
	}
	outdoes := func(other *partition.Peer) bool {
		rate := other.Bandwidth().Rate
		return other.Alive() && rate > 0 && farSlower(burst, burstAt(rate, s.packetSize))
	}
	return outdoes(s.view.Self()) || slices.ContainsFunc(s.view.Peers(), outdoes)
}
