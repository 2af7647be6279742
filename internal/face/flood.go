package face

import "time"

const (
	// A stream that has more Interests than this refused in one read is flooding.
	floodRefusals = 64
	// It is then not read for refusalPause each, which leaves the lock and the CPU to the others.
	refusalPause = 20 * time.Microsecond
)

func (h *Hub) slowDown(refused uint64) {
	if refused > floodRefusals {
		h.sleep(time.Duration(refused) * refusalPause)
	}
}

// floodTime is the time within which floodRefusals make a flood over UDP.
const floodTime = 10 * time.Millisecond

// deafness stands in for slowDown on an on-demand UDP face, whose socket others share: its Interests
// are discarded for a moment, which is far cheaper than a Nack each.
type deafness struct {
	refusals     int
	since, until time.Duration
}

func (d *deafness) noteRefusal(now time.Duration) {
	if now-d.since > floodTime {
		d.refusals, d.since = 0, now
	}
	if d.refusals++; d.refusals > floodRefusals {
		d.refusals, d.until = 0, now+floodTime
	}
}
