package cstrategy

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/partition"
)

// thin reports whether a neighbour is to be passed over for its bandwidth. Unlike an RTT, that is the
// same for hits and misses, so it needs no time to be confirmed.
func (s *strategy) thin(u *path, origin *partition.Origin) bool {
	return s.measuredThin(u, origin) || s.reportedThin(s.view.PeerOn(u.face))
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
