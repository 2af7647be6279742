package face

import (
	"testing"
	"time"
)

func TestOnlyAFloodOfRefusalsMakesAFaceDeaf(t *testing.T) {
	for gap, want := range map[time.Duration]bool{time.Microsecond: true, time.Millisecond: false} {
		d, now := deafness{}, time.Second
		for range 1000 {
			now += gap
			d.noteRefusal(now)
		}
		if deaf := now < d.until; deaf != want || d.until > now+floodTime {
			t.Errorf("with a refusal every %v, it is deaf until %v at %v", gap, d.until, now)
		}
	}
}
