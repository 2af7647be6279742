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
