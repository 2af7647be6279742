package cstrategy

import (
	"math"
	"testing"
	"time"
)

const ms = time.Millisecond

func TestBandwidthFromTrains(t *testing.T) {
	const size, rtt = 1000, 200 * ms
	for title, row := range map[string]struct {
		replies           int
		sendGap, replyGap time.Duration
		// stall delays the third reply and all after it.
		stall time.Duration
		rate  float64
		known bool
	}{
		"one burst shows the narrowest link":   {16, 0, 8 * ms, 0, 125_000, true},
		"a short burst is not enough":          {8, 0, 8 * ms, 0, 125_000, false},
		"a paced reader shows a lower bound":   {16, 8 * ms, 8 * ms, 0, 125_000, false},
		"a stall does not make a link thin":    {16, 0, ms, 500 * ms, 1_000_000, true},
		"Interests sent one by one show none":  {16, 300 * ms, 300 * ms, 0, 0, false},
		"replies in one batch show a fast one": {16, 0, 0, 0, 6e9, true},
	} {
		var b bandwidth
		for i := range time.Duration(row.replies) {
			arrival := rtt + i*row.replyGap
			if i >= 2 {
				arrival += row.stall
			}
			b.add(i*row.sendGap, arrival, size)
		}
		if math.Abs(b.rate-row.rate) > row.rate/100 || b.known() != row.known {
			t.Errorf("%s: %.0f bytes a second, known %v", title, b.rate, b.known())
		}
		if b.burstTime(2*holdTime) != 0 {
			t.Errorf("%s: the figure does not expire", title)
		}
	}
}

func TestUpstreamsAreHeldTogetherOnlyAfterAnOverrun(t *testing.T) {
	for title, row := range map[string]struct {
		asked          int
		lossAt, lookAt time.Duration
		full           bool
	}{
		"no loss":                     {2000, 0, time.Second, false},
		"a loss after an overrun":     {2000, 100 * ms, time.Second, true},
		"a loss below the best rate":  {500, 100 * ms, time.Second, false},
		"a loss long after":           {2000, 5 * time.Second, 6 * time.Second, false},
		"the limit lapses in the end": {2000, 100 * ms, 2 * sharedFor, false},
	} {
		link := sharedLink{most: 1000}
		link.add(0, row.asked)
		if row.lossAt > 0 {
			link.noteLoss(row.lossAt)
		}
		link.add(row.lookAt, 1000)
		if link.full(row.lookAt) != row.full {
			t.Errorf("%s: full is %v", title, !row.full)
		}
	}
}
