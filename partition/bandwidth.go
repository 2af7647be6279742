package partition

import (
	"time"

	"github.com/icdn-go/icdn/fw"
)

// bandwidthPeriod is how long measurements are gathered. A node reports the present period and the last.
const bandwidthPeriod = 30 * time.Second

// Bandwidth is what a node reports of its own link.
type Bandwidth struct {
	// Rate is the most that any upstream has lately delivered to it, in bytes a second, or 0 if unknown.
	Rate float64
	// Confirmed is true if the paths from several upstreams carry no more. One alone may be slow for its
	// own reasons, and then shows only that the link carries at least Rate.
	Confirmed bool
}

// bandwidthMeter gathers this node's measurements.
type bandwidthMeter struct {
	current, previous Bandwidth
	// firstSource is that of the current period's first confirmed rate, if there has been one.
	firstSource *Peer
	hasSource   bool
	periodEnds  time.Duration
}

// NoteBandwidth records a rate at which an upstream has delivered. It is Confirmed if the path from that
// upstream is known to carry no more.
func (v *View) NoteBandwidth(upstream *fw.Face, measured Bandwidth) {
	m := &v.bandwidth
	m.advance(v.engine.Now())
	m.current.Rate = max(m.current.Rate, measured.Rate)
	if !measured.Confirmed {
		return
	}
	// All origins count as one source, nil, since they may well lie behind one thin link.
	source := v.byFace[upstream]
	if !m.hasSource {
		m.firstSource = source
		m.hasSource = true
	}
	m.current.Confirmed = m.current.Confirmed || source != m.firstSource
}

// Bandwidth returns what the node last reported. Nodes of older releases report nothing.
func (p *Peer) Bandwidth() Bandwidth {
	if p != p.view.self {
		return p.bandwidth
	}
	m := &p.view.bandwidth
	m.advance(p.view.engine.Now())
	return Bandwidth{Rate: max(m.current.Rate, m.previous.Rate), Confirmed: m.current.Confirmed || m.previous.Confirmed}
}

func (m *bandwidthMeter) advance(now time.Duration) {
	if now < m.periodEnds {
		return
	}
	next := bandwidthMeter{periodEnds: now + bandwidthPeriod}
	if now < m.periodEnds+bandwidthPeriod {
		next.previous = m.current
	}
	*m = next
}

// encode gives at most two bytes: the rate in units of rateUnit, rounded up, above one bit
// for Confirmed.
func (b Bandwidth) encode() uint64 {
	number := uint64(min(b.Rate/rateUnit+1, maxRateUnits)) << 1
	if b.Confirmed {
		number |= 1
	}
	return number
}

const (
	rateUnit     = 32_000
	maxRateUnits = 1<<15 - 1
)

func decodeBandwidth(number uint64) Bandwidth {
	units := min(number>>1, maxRateUnits)
	return Bandwidth{Rate: float64(units) * rateUnit, Confirmed: units > 0 && number&1 != 0}
}
