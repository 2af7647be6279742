package cstrategy

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/partition"
)

const (
	// trainLength is the number of gaps between replies that make one sample.
	trainLength = 6
	// A path's bandwidth is known from leastSamples spread trains on, and is the best of the last keptSamples.
	leastSamples = 2
	keptSamples  = 4
)

// bandwidth measures a path's narrowest link from trains: replies whose Interests were all in flight
// together. A window needs a load that fills the path to learn this, and one burst is enough here.
// Other traffic and stalls can only spread a train out, so the best recent sample counts.
type bandwidth struct {
	train train
	// rates has the latest samples, in bytes a second, and rate is the highest.
	rates   [keptSamples]float64
	rate    float64
	samples int
	// spreadSamples counts those in which the path, not the sender, spaced the replies.
	spreadSamples int
	sampledAt     time.Duration
	// packetSize is the mean of the latest sample.
	packetSize int
}

// train is a sample in the making. It counts the replies after its first.
type train struct {
	firstSent, firstArrived time.Duration
	replies, bytes          int
}

// add takes the reply to an Interest that was sent only once, and reports whether it gave a sample.
func (b *bandwidth) add(sentAt, now time.Duration, size int) (sampled bool) {
	t := &b.train
	if sentAt >= t.firstArrived {
		*t = train{firstSent: sentAt, firstArrived: now}
		return false
	}
	t.replies++
	t.bytes += size
	if t.replies < trainLength {
		return false
	}
	took := max(now-t.firstArrived, time.Microsecond)
	rate := float64(t.bytes) / took.Seconds()
	// Replies that are spaced as their Interests were show only that the path carries at least this much.
	spread := took > 2*(sentAt-t.firstSent).Abs()
	if spread {
		b.spreadSamples++
	}
	sampled = spread || rate > b.rate
	if sampled {
		b.rates[b.samples%keptSamples] = rate
		b.rate = slices.Max(b.rates[:])
		b.samples++
		b.sampledAt = now
		b.packetSize = t.bytes / trainLength
	}
	*t = train{firstSent: sentAt, firstArrived: now}
	return sampled
}

// known reports whether rate is the most that the path carries. Until then it carries at least that.
func (b *bandwidth) known() bool { return b.spreadSamples >= leastSamples }

// burstAt returns the time that rankedBurst packets take at a rate in bytes a second.
func burstAt(rate float64, packetSize int) time.Duration {
	return time.Duration(rankedBurst * float64(packetSize) / rate * float64(time.Second))
}

// lastBurstTime returns the time for a burst, however old the figure is, or 0 if it is not known.
func (b *bandwidth) lastBurstTime() time.Duration {
	if !b.known() {
		return 0
	}
	return burstAt(b.rate, b.packetSize)
}

// burstTime is lastBurstTime, or 0 once the figure is old. So an upstream that was passed over for its
// bandwidth is tried again.
func (b *bandwidth) burstTime(now time.Duration) time.Duration {
	if now-b.sampledAt > holdTime {
		return 0
	}
	return b.lastBurstTime()
}

// measureBandwidth takes a reply for its path's bandwidth, and for what the node tells its neighbours.
// An application on this machine says nothing of the node's link.
func (s *strategy) measureBandwidth(u *path, sentAt time.Duration, size int) {
	sampled := u.bandwidth.add(sentAt, s.context.Now(), size)
	u.PacketTime = u.bandwidth.lastBurstTime() / rankedBurst
	if sampled && !u.Face.Local() {
		s.packetSize = u.bandwidth.packetSize
		s.view.NoteBandwidth(u.Face, partition.Bandwidth{Rate: u.bandwidth.rate, Confirmed: u.bandwidth.known()})
		s.link.most = withHeadroom(int(s.view.Self().Bandwidth().Rate))
	}
}
