// Package cachepolicy holds what cache policies share. Each policy is a package below it.
package cachepolicy

import "github.com/icdn-go/icdn/fw"

// Queue is a list of slots from oldest to newest. The zero value is empty.
type Queue struct {
	oldest, newest fw.Slot
}

// Oldest returns the slot that was pushed longest ago, or 0 if the queue is empty.
func (q *Queue) Oldest() fw.Slot { return q.oldest }

// Links threads any number of Queues through one pointer-free slice. A slot may be in one of them
// at a time. Every operation takes constant time. The zero value is ready for use.
type Links struct {
	links []struct{ older, newer fw.Slot }
}

// Push appends a slot that is in no queue as the newest of q.
func (l *Links) Push(q *Queue, slot fw.Slot) {
	l.links = Cover(l.links, slot)
	l.links[slot].older, l.links[slot].newer = q.newest, 0
	if q.newest == 0 {
		q.oldest = slot
	} else {
		l.links[q.newest].newer = slot
	}
	q.newest = slot
}

// Remove takes a slot out of q, which must hold it.
func (l *Links) Remove(q *Queue, slot fw.Slot) {
	link := l.links[slot]
	if link.older == 0 {
		q.oldest = link.newer
	} else {
		l.links[link.older].newer = link.newer
	}
	if link.newer == 0 {
		q.newest = link.older
	} else {
		l.links[link.newer].older = link.older
	}
}

// Newer returns the slot after this one in its queue, or 0.
func (l *Links) Newer(slot fw.Slot) fw.Slot { return l.links[slot].newer }

// Cover extends records with zero values until records[slot] exists.
func Cover[T any](records []T, slot fw.Slot) []T {
	if missing := int(slot) + 1 - len(records); missing > 0 {
		return append(records, make([]T, missing)...)
	}
	return records
}
