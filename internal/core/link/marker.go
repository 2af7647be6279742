package link

import (
	"math"
	"time"

	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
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

const (
	typeCongestionMark = 832
	markSize           = 3 + 1 + 1
)

// mark adds a congestion mark to an encoded packet's first frame, unless that has one. It returns false
// if the frame would be too large for a stream. A reliable link's frames always leave room.
func (p *Packet) mark() bool {
	var first ndn.Frame
	if len(p.Ends) == 0 || p.Ends[0]+markSize+wrappingSize > ndn.MaxPacketSize || first.Decode(p.Frame(0)) != nil {
		return false
	}
	if first.CongestionMark > 0 {
		return true
	}
	var scratch [markSize]byte
	header := tlv.AppendNumber(scratch[:0], typeCongestionMark, 1)
	rest := p.Bytes[p.Ends[0]:]
	marked := appendWithHeader(make([]byte, 0, len(p.Bytes)+markSize+wrappingSize), p.Frame(0), typeCongestionMark, header)
	growth := len(marked) - p.Ends[0]
	p.Bytes = append(marked, rest...)
	for i := range p.Ends {
		p.Ends[i] += growth
	}
	return true
}
