package face

import (
	"sync"
	"time"

	"github.com/icdn-go/icdn/internal/core/link"
)

const (
	// maxKeptBuffer is the largest send buffer that a face keeps between batches.
	maxKeptBuffer = 512 << 10
	pollPeriod    = 5 * time.Millisecond
	// Below smallBatch bytes, latency matters more than throughput.
	smallBatch = 2 << 10
)

// transport writes batches to a connection. One call at a time is made. A failed connection is the
// reader's to notice, so writes report no error.
type transport interface {
	// tryWrite writes what it can without waiting for the other end, and reports whether that was all.
	tryWrite(batch *link.Batch) bool
	// finishWrite writes what tryWrite left, however long it takes.
	finishWrite(batch *link.Batch)
	// poll looks at the socket, and adapts its settings. It is called every few milliseconds while there is traffic.
	poll() socketState
}

// socketState is what the kernel says of a socket. What it cannot tell is 0.
type socketState struct {
	// unsent counts the bytes that wait to be sent, not those in flight.
	unsent int
	// batchSize is how much to give the socket at a time: enough to keep it busy, and so little that
	// what is urgent does not wait behind it.
	batchSize int
}

// outbox is a face's send queue. Whoever filled it writes it out, with no hand-over between
// goroutines unless the other end is slow. It has its own lock.
type outbox struct {
	hub *Hub

	mu        sync.Mutex
	transport transport // nil while there is no connection
	// A face uses one of these: turns if it is a stream to another host, and else queue.
	queue   link.Batch
	turns   *link.Queue
	writing bool
	stalled bool // the writer is waiting for the other end
	charged int  // this outbox's part of Hub.backlog
	// inHand is the size of the batch being written.
	inHand int
	socket socketState

	// These belong to whoever set writing.
	batch    link.Batch
	polledAt time.Time
}

// connect sets the transport. Without one, what has been queued is dropped.
func (o *outbox) connect(t transport) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.transport = t
	if t != nil {
		return
	}
	o.queue = link.Batch{}
	if o.turns != nil {
		o.turns.Clear()
	}
}

// waitingLocked returns the bytes that the socket has not taken yet.
func (o *outbox) waitingLocked() int {
	if o.turns != nil {
		return o.turns.Bytes() + o.inHand
	}
	return len(o.queue.Bytes) + o.inHand
}

// chargeLocked counts the bytes that pile up behind a slow receiver towards the bound on all queues.
func (o *outbox) chargeLocked() {
	due := 0
	if o.stalled {
		due = o.waitingLocked()
	}
	if due != o.charged {
		o.hub.backlog.Add(int64(due - o.charged))
		o.charged = due
	}
}

func (o *outbox) flush() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.writing {
		return
	}
	for t := o.takeLocked(); t != nil; t = o.takeLocked() {
		if !o.tryWriteLocked(t) {
			o.stalled = true
			o.chargeLocked()
			go o.drain(t)
			return
		}
	}
}

// drain waits for a slow receiver. It ends when the queue is empty or the connection is closed.
func (o *outbox) drain(t transport) {
	for t != nil {
		t.finishWrite(&o.batch)
		o.mu.Lock()
		t = o.takeLocked()
		for t != nil && o.tryWriteLocked(t) {
			t = o.takeLocked()
		}
		o.stalled = t != nil
		o.chargeLocked()
		o.mu.Unlock()
	}
}

// takeLocked fills the batch from the queue and returns where to write it, or nil if that is all for now.
func (o *outbox) takeLocked() transport {
	o.batch.Reset()
	if cap(o.batch.Bytes) > maxKeptBuffer {
		o.batch = link.Batch{}
	}
	switch {
	case o.transport == nil:
	case o.turns != nil:
		o.turns.PopInto(&o.batch, o.socket.batchSize)
	default:
		o.batch, o.queue = o.queue, o.batch
	}
	o.inHand = len(o.batch.Bytes)
	o.writing = o.inHand > 0
	if !o.writing {
		return nil
	}
	return o.transport
}

// tryWriteLocked releases the lock while it writes the batch.
func (o *outbox) tryWriteLocked(t transport) (done bool) {
	socket := o.socket
	o.mu.Unlock()
	// The kernel's queue is measured before a large batch, which would be taken for one, and after a
	// small one, which is not to be delayed.
	small := len(o.batch.Bytes) < smallBatch
	if small {
		done = t.tryWrite(&o.batch)
	}
	if time.Since(o.polledAt) >= pollPeriod {
		o.polledAt = time.Now()
		socket = t.poll()
	}
	if !small {
		done = t.tryWrite(&o.batch)
	}
	o.mu.Lock()
	o.socket = socket
	return done
}
