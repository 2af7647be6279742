package tier

import (
	"testing"
	"time"
)

func TestHeldLeavesTheOtherBitsAlone(t *testing.T) {
	for waited, want := range map[time.Duration]time.Duration{
		-time.Second: 0, 0: 0, 40900 * time.Microsecond: 40 * time.Millisecond, time.Hour: maxHeld,
	} {
		tag := Waited | HeldTag(waited)
		held, stated := Held(tag)
		if held != want || !stated || uint16(tag) != Waited {
			t.Errorf("%v gives tag %#x, which says %v", waited, tag, held)
		}
	}
	if _, stated := Held(Waited | FromOrigin); stated {
		t.Error("a tag without the bits states a time")
	}
}

func TestAgeIsRoundedUpAndLeavesTheOtherBitsAlone(t *testing.T) {
	const freshness = 14 * time.Second
	for _, row := range []struct {
		age, want time.Duration
		stale     bool
	}{
		{0, 0, false},
		{999 * time.Millisecond, 0, false},
		{time.Second, time.Second, false},
		{1001 * time.Millisecond, 2 * time.Second, false},
		{freshness - 1, freshness, false},
		{freshness, freshness, true},
		{time.Hour, freshness, true},
	} {
		tag := AgeTag(row.age, freshness)
		if Age(tag, freshness) != row.want || IsStale(tag) != row.stale || tag&^AgeBits != 0 {
			t.Errorf("%v gives tag %#x, which says %v", row.age, tag, Age(tag, freshness))
		}
	}
	if !IsStale(AgeTag(0, 0)) {
		t.Error("Data without a freshness period is not stale in a cache")
	}
}
