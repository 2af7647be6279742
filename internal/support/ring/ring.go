// Package ring is a first-in, first-out queue that reuses its memory.
package ring

// Queue grows as needed, so its user bounds it. The zero value is empty.
type Queue[T any] struct {
	items []T // its length is 0 or a power of two
	first int
	count int
}

// Len returns the number of items.
func (q *Queue[T]) Len() int { return q.count }

// At returns the item at a position below Len, 0 being the oldest. It is valid until the next Push.
func (q *Queue[T]) At(position int) *T { return &q.items[(q.first+position)&(len(q.items)-1)] }

// Push adds the newest item.
func (q *Queue[T]) Push(item T) {
	if q.count == len(q.items) {
		larger := make([]T, max(2*q.count, 4))
		moved := copy(larger, q.items[q.first:])
		copy(larger[moved:], q.items[:q.first])
		q.items = larger
		q.first = 0
	}
	*q.At(q.count) = item
	q.count++
}

// Pop removes and returns the oldest item. The queue must not be empty.
func (q *Queue[T]) Pop() T {
	var none T
	item := *q.At(0)
	*q.At(0) = none
	q.first = (q.first + 1) & (len(q.items) - 1)
	q.count--
	return item
}
