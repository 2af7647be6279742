package fw

import (
	"cmp"
	"errors"
	"time"
)

// Suppression is NFD's exponential retransmission suppression: after an Interest is forwarded,
// repeats are held back for an interval that grows each time one is let through.
type Suppression struct {
	initial, limit time.Duration
	multiplier     float64
}

// NewSuppression reads the parameters retx-suppression-initial (10 ms), -max (250 ms) and -multiplier (2).
func NewSuppression(c *Context) (Suppression, error) {
	s := Suppression{
		initial:    Param(c, "retx-suppression-initial", 10*time.Millisecond),
		limit:      Param(c, "retx-suppression-max", 250*time.Millisecond),
		multiplier: Param(c, "retx-suppression-multiplier", 2.0),
	}
	if s.initial > 0 && s.limit >= s.initial && s.multiplier >= 1 {
		return s, nil
	}
	return s, errors.New("retx-suppression needs initial above 0, max at least initial, and multiplier at least 1")
}

// Allow reports whether p may be forwarded now, judged by its latest transmission to any upstream.
func (s Suppression) Allow(p *Pending) bool {
	if !p.Awaiting() {
		return true
	}
	var latest time.Duration
	for i := range p.out {
		latest = max(latest, p.out[i].SentAt)
	}
	return s.pass(&p.suppression, p.engine.now-latest)
}

// AllowTo is Allow with a separate interval for each upstream.
func (s Suppression) AllowTo(p *Pending, to *Face) bool {
	out := p.OutRecord(to)
	return out == nil || s.pass(&out.suppression, p.engine.now-out.SentAt)
}

func (s Suppression) pass(interval *time.Duration, elapsed time.Duration) bool {
	current := cmp.Or(*interval, s.initial)
	if elapsed < current {
		return false
	}
	*interval = time.Duration(min(float64(s.limit), float64(current)*s.multiplier))
	return true
}
