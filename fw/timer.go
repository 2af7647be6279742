package fw

import (
	"math/bits"
	"time"
)

const (
	tick       = time.Millisecond
	wheelSlots = 4096
	dueList    = wheelSlots // the extra list whose timers are being run
)

// Timer calls a function once, from Advance. Its resolution is a millisecond and it is never early.
type Timer struct {
	engine  *Engine
	fire    func()
	pending *Pending // set instead of fire on a PIT entry's timer

	armed      bool
	list       int32
	tick       int64
	next, prev *Timer
}

// NewTimer returns a stopped timer. Keep and Reset it to avoid allocating.
func (e *Engine) NewTimer(fire func()) *Timer { return &Timer{engine: e, fire: fire} }

// Reset makes the timer fire after the given time, in place of any earlier request.
func (t *Timer) Reset(after time.Duration) { t.engine.timers.schedule(t, t.engine.now+after) }

// Stop cancels the timer if it is running.
func (t *Timer) Stop() { t.engine.timers.unlink(t) }

// Running reports whether the timer has been set and has not fired since.
func (t *Timer) Running() bool { return t.armed }

// wheel is a hashed timing wheel: setting and stopping a timer cost the same however many there are.
type wheel struct {
	lists    [wheelSlots + 1]*Timer
	occupied [wheelSlots/64 + 1]uint64
	cursor   int64 // every tick up to this one has been taken off the wheel
	size     int
	earliest int64 // no slot between the cursor and this tick holds a timer
}

func (w *wheel) schedule(t *Timer, at time.Duration) {
	due := max(int64((at+tick-1)/tick), w.cursor+1)
	if t.armed && t.tick == due {
		return
	}
	w.unlink(t)
	t.tick, w.earliest = due, min(w.earliest, w.cursor+1+(due-w.cursor-1)%wheelSlots)
	w.link(t, int32(due%wheelSlots))
}

func (w *wheel) link(t *Timer, list int32) {
	t.armed, t.list, t.prev, t.next = true, list, nil, w.lists[list]
	if t.next != nil {
		t.next.prev = t
	}
	w.lists[list] = t
	w.occupied[list/64] |= 1 << (list % 64)
	w.size++
}

func (w *wheel) unlink(t *Timer) {
	if !t.armed {
		return
	}
	if t.next != nil {
		t.next.prev = t.prev
	}
	if t.prev != nil {
		t.prev.next = t.next
	} else if w.lists[t.list] = t.next; t.next == nil {
		w.occupied[t.list/64] &^= 1 << (t.list % 64)
	}
	t.armed, t.next, t.prev = false, nil, nil
	w.size--
}

// nextTick returns the first tick after the cursor, and at most limit, whose slot holds a timer.
func (w *wheel) nextTick(limit int64) (int64, bool) {
	for at := max(w.cursor+1, w.earliest); at <= limit && w.size > 0; {
		slot := at % wheelSlots
		if word := w.occupied[slot/64] >> (slot % 64); word != 0 {
			at += int64(bits.TrailingZeros64(word))
			w.earliest = at
			return at, at <= limit
		}
		at += 64 - slot%64
	}
	return 0, false
}

// next may name a time at which nothing fires, when a timer is more than one turn of the wheel away.
func (w *wheel) next() (time.Duration, bool) {
	at, ok := w.nextTick(w.cursor + wheelSlots)
	return time.Duration(at) * tick, ok
}

// popDue removes and returns a timer that is due, or nil. Those of one tick come in the order they were set.
func (w *wheel) popDue(now time.Duration) *Timer {
	target := int64(now / tick)
	for w.lists[dueList] == nil {
		w.cursor = max(w.cursor, target-wheelSlots)
		at, ok := w.nextTick(target)
		if !ok {
			w.cursor = target
			return nil
		}
		w.cursor = at
		for t := w.lists[at%wheelSlots]; t != nil; {
			next := t.next
			if t.tick <= at {
				w.unlink(t)
				w.link(t, dueList)
			}
			t = next
		}
	}
	t := w.lists[dueList]
	w.unlink(t)
	return t
}
