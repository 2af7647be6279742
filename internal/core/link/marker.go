package link

import (
	"math"
	"time"
)

// Marker sets congestion marks as NFD does: one when the send queue has stayed above the threshold
// for an interval, and then at intervals that shrink with the square root of their number.
type Marker struct {
	Enabled   bool
	Interval  time.Duration
	Threshold uint64

	next  time.Duration
	marks int
}

// NewMarker returns a Marker with NFD's defaults.
func NewMarker() Marker {
	return Marker{Enabled: true, Interval: 100 * time.Millisecond, Threshold: 64 << 10}
}

// Due reports whether the packet now being sent is to be marked.
func (m *Marker) Due(queuedBytes int, now time.Duration) bool {
	switch {
	case !m.Enabled || uint64(queuedBytes) <= m.Threshold:
		m.next, m.marks = 0, 0
	case m.next == 0:
		m.next = now + m.Interval
	case now >= m.next:
		m.marks++
		m.next += time.Duration(float64(m.Interval) / math.Sqrt(float64(m.marks+1)))
		return true
	}
	return false
}
