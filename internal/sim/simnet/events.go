package simnet

import "time"

// event is a packet's arrival at a site, or a call.
type event struct {
	at     time.Duration
	order  uint64
	packet *packet
	call   func()
}

func (e *event) before(other *event) bool {
	return e.at < other.at || e.at == other.at && e.order < other.order
}

// eventQueue is a binary heap; container/heap would allocate for every event.
type eventQueue struct {
	heap   []event
	pushed uint64
}

func (q *eventQueue) push(e event) {
	q.pushed++
	e.order = q.pushed
	q.heap = append(q.heap, e)
	i := len(q.heap) - 1
	for ; i > 0 && e.before(&q.heap[(i-1)/2]); i = (i - 1) / 2 {
		q.heap[i] = q.heap[(i-1)/2]
	}
	q.heap[i] = e
}

func (q *eventQueue) pop() event {
	size := len(q.heap) - 1
	first, last, i := q.heap[0], q.heap[size], 0
	for child := 1; child < size; i, child = child, 2*child+1 {
		if child+1 < size && q.heap[child+1].before(&q.heap[child]) {
			child++
		}
		if !q.heap[child].before(&last) {
			break
		}
		q.heap[i] = q.heap[child]
	}
	q.heap[i] = last
	q.heap = q.heap[:size]
	return first
}

// Now returns the virtual time.
func (n *Network) Now() time.Duration { return n.now }

// At schedules a call, for now if the time has passed.
func (n *Network) At(at time.Duration, call func()) {
	n.events.push(event{at: max(at, n.now), call: call})
}

// Next returns the time of the next event, if there is one.
func (n *Network) Next() (time.Duration, bool) {
	if len(n.events.heap) == 0 {
		return 0, false
	}
	return n.events.heap[0].at, true
}

// Run lets a length of virtual time pass.
func (n *Network) Run(duration time.Duration) { n.RunUntil(duration, func() bool { return false }) }

// RunUntil runs events until done holds or the limit has passed, and reports whether done holds.
func (n *Network) RunUntil(limit time.Duration, done func() bool) bool {
	end := n.now + limit
	for !done() {
		if at, ok := n.Next(); !ok || at > end {
			n.now = end
			return false
		}
		e := n.events.pop()
		if n.now = e.at; e.packet != nil {
			n.forward(e.packet)
		} else {
			e.call()
		}
	}
	return true
}
