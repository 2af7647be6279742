package ring

import "testing"

func TestOrderSurvivesWrappingAndGrowth(t *testing.T) {
	var q Queue[int]
	pushed, popped := 0, 0
	for range 100 {
		for range 3 {
			q.Push(pushed)
			pushed++
		}
		for range 2 {
			if got := q.Pop(); got != popped {
				t.Fatalf("popped %d, want %d", got, popped)
			}
			popped++
		}
		if q.Len() != pushed-popped || *q.At(q.Len() - 1) != pushed-1 {
			t.Fatalf("holds %d items after %d pushes and %d pops", q.Len(), pushed, popped)
		}
	}
}
