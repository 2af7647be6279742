// Package rtt estimates round-trip times as RFC 6298 does.
package rtt

import "time"

// Estimator smooths samples. The zero value has none.
type Estimator struct {
	Mean, Variation time.Duration
	Samples         int
}

// Add takes a sample. The first eight count equally, so that one odd sample does not set the mean for long.
func (e *Estimator) Add(sample time.Duration) {
	if e.Samples++; e.Samples == 1 {
		e.Mean, e.Variation = sample, sample/2
		return
	}
	e.Variation += ((sample - e.Mean).Abs() - e.Variation) / 4
	e.Mean += (sample - e.Mean) / time.Duration(min(e.Samples, 8))
}

// Timeout returns the mean plus four variations, at least floor, or initial if there is no sample.
func (e *Estimator) Timeout(initial, floor time.Duration) time.Duration {
	if e.Samples == 0 {
		return initial
	}
	return max(e.Mean+4*e.Variation, floor)
}

// Stalled returns how long a reply may take on a link that mends its own losses and has the given least
// RTT. Such a link can hold everything back for three round trips.
func Stalled(least time.Duration) time.Duration { return 4*least + 10*time.Millisecond }
