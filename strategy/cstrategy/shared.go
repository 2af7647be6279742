package cstrategy

import (
	"time"

	"github.com/icdn-go/icdn/internal/cdn/failover"
)

// sharedFor is how long one loss is taken to show that the upstreams share a bottleneck.
const sharedFor = 30 * time.Second

// sharedLink stands for a bottleneck that several upstreams have in common, which is usually the node's
// own link. Each of them would measure the whole of it and fill it alone. So if a loss follows a time when
// together they were asked for more than the best of them has delivered, they are held to that rate.
type sharedLink struct {
	// asked is the rate of the Interests in flight on lossy links, in bytes a second.
	asked int
	// most is a little over the highest rate that any one upstream has lately delivered, or 0.
	most int
	// A loss before blameEnds is put down to exceeding most. Prefetch keeps to most before limitEnds.
	blameEnds, limitEnds time.Duration
}

func (l *sharedLink) exceeded() bool { return l.most > 0 && l.asked >= l.most }

func (l *sharedLink) add(now time.Duration, rate int) {
	l.asked += rate
	if l.exceeded() {
		l.blameEnds = now + failover.MaxTimeout
	}
}

func (l *sharedLink) noteLoss(now time.Duration) {
	if now < l.blameEnds {
		l.limitEnds = now + sharedFor
	}
}

func (l *sharedLink) full(now time.Duration) bool { return now < l.limitEnds && l.exceeded() }

// withHeadroom adds a quarter to a measured amount, which lets a figure that is too low correct itself.
func withHeadroom(amount int) int { return amount + amount/4 }
