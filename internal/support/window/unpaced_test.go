package window

import (
	"testing"
	"time"
)

var unpacedConfig = Config{Least: 4000, First: 4000, Most: 1 << 24}

// exchange sends a burst of 1,000-byte requests whether or not they are due, and answers them together.
func exchange(w *Window, now *time.Duration, count int, rtt, held time.Duration) {
	tickets := make([]Ticket, count)
	for i := range tickets {
		tickets[i] = w.Send(*now, 1000)
	}
	*now += rtt + held
	for _, ticket := range tickets {
		w.Delivered(*now, ticket, Reply{Size: 1000, Held: held})
	}
}

func TestTheWindowCoversTheTimeThatRepliesAreHeld(t *testing.T) {
	w, now := New(unpacedConfig), time.Second
	exchange(w, &now, 1, 10*ms, 0)
	for range 20 {
		exchange(w, &now, 100, 10*ms, 90*ms)
	}
	if w.LeastRTT() != 10*ms || w.Limit() < 100_000 {
		t.Errorf("least RTT %v, limit %d with 100,000 bytes delivered at a time", w.LeastRTT(), w.Limit())
	}
}

func TestRequestsThatCannotWaitDoNotKeepTheWindowEmptying(t *testing.T) {
	w, now := New(unpacedConfig), time.Second
	exchange(w, &now, 16, 10*ms, 0)
	for range 20 {
		exchange(w, &now, 16, 100*ms, 0)
	}
	if w.LeastRTT() != 100*ms || w.Limit() <= unpacedConfig.Least {
		t.Errorf("least RTT %v, limit %d", w.LeastRTT(), w.Limit())
	}
}

func TestSetFirstCountsUntilThePathIsFilled(t *testing.T) {
	w, now := New(unpacedConfig), time.Second
	w.SetFirst(500_000)
	if w.Limit() != 500_000 {
		t.Errorf("the limit is %d", w.Limit())
	}
	for range 10 {
		exchange(w, &now, 10, 10*ms, 0)
	}
	w.SetFirst(900_000)
	if w.Limit() > 50_000 {
		t.Errorf("the limit is %d on a path that holds 10,000", w.Limit())
	}
}
