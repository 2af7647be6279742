package hotcold

import (
	"time"

	"github.com/icdn-go/icdn/cachepolicy"
	"github.com/icdn-go/icdn/fw"
)

const (
	alarmTick    = 16 * time.Millisecond
	alarmBuckets = 4096
)

// alarms is a timing wheel with one alarm for each slot. An alarm rings at most one tick late.
// One that is further off than a turn of the wheel, 65 s, is looked at once a turn.
type alarms struct {
	buckets []cachepolicy.Queue
	links   cachepolicy.Links
	due     []int64 // by slot: the tick, or 0
	cursor  int64
}

func (a *alarms) set(slot fw.Slot, at time.Duration) {
	if a.buckets == nil {
		a.buckets = make([]cachepolicy.Queue, alarmBuckets)
	}
	a.clear(slot)
	a.due[slot] = max(int64((at+alarmTick-1)/alarmTick), a.cursor+1)
	a.links.Push(&a.buckets[a.due[slot]%alarmBuckets], slot)
}

func (a *alarms) clear(slot fw.Slot) {
	if a.due = cachepolicy.Cover(a.due, slot); a.due[slot] != 0 {
		a.links.Remove(&a.buckets[a.due[slot]%alarmBuckets], slot)
		a.due[slot] = 0
	}
}

// ring calls fire for each alarm that is due; fire must clear it or set it anew.
func (a *alarms) ring(now time.Duration, fire func(fw.Slot)) {
	target := int64(now / alarmTick)
	a.cursor = max(a.cursor, target-alarmBuckets)
	for a.cursor < target && a.buckets != nil {
		a.cursor++
		for slot := a.buckets[a.cursor%alarmBuckets].Oldest(); slot != 0; {
			next := a.links.Newer(slot)
			if a.due[slot] <= target {
				fire(slot)
			}
			slot = next
		}
	}
}
