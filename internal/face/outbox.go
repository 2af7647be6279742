package face

import (
	"sync"
	"time"

	"github.com/icdn-go/icdn/internal/core/link"
)

const (
	// maxKeptBuffer is the largest send buffer that a face keeps between batches.
	maxKeptBuffer     = 512 << 10
	kernelQueuePeriod = 5 * time.Millisecond
	// Below smallBatch bytes, latency matters more than throughput.
	smallBatch = 2 << 10
)

// transport writes batches to a connection. One call at a time is made. A failed connection is the
// reader's to notice, so writes report no error.
type transport interface {
	// tryWrite writes without waiting for the other end, and returns the number of bytes dealt with.
	tryWrite(batch *link.Batch) int
	// write writes from the given byte on, however long it takes.
	write(batch *link.Batch, from int)
	// kernelQueue returns the bytes that the kernel has yet to send, or 0 if it cannot tell.
	kernelQueue() int
}

// outbox is a face's send queue. Whoever filled it writes it out, with no hand-over between
// goroutines unless the other end is slow. It has its own lock.
type outbox struct {
	hub *Hub

	mu        sync.Mutex
	transport transport // nil while there is no connection
	queue     link.Batch
	writing   bool
	stalled   bool // the writer is waiting for the other end
	charged   int  // this outbox's part of Hub.backlog
	inFlight  int
	inKernel  int

	// These belong to whoever set writing.
	batch     link.Batch
	sampledAt time.Time
}

// connect sets the transport. Without one, what has been queued is dropped.
func (o *outbox) connect(t transport) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.transport = t; t == nil {
		o.queue = link.Batch{}
	}
}

// chargeLocked counts the bytes that pile up behind a slow receiver towards the bound on all queues.
func (o *outbox) chargeLocked(bytes int) {
	if o.stalled {
		o.charged += bytes
		o.hub.backlog.Add(int64(bytes))
	}
}

func (o *outbox) flush() {
	o.mu.Lock()
	if o.writing {
		o.mu.Unlock()
		return
	}
	for t := o.takeLocked(); t != nil; t = o.takeLocked() {
		o.mu.Unlock()
		var inKernel, written int
		if len(o.batch.Bytes) < smallBatch {
			written, inKernel = t.tryWrite(&o.batch), o.sampleKernelQueue(t)
		} else { // sampled first, or a batch would be taken for a queue
			inKernel, written = o.sampleKernelQueue(t), t.tryWrite(&o.batch)
		}
		o.mu.Lock()
		if o.inKernel = inKernel; written < len(o.batch.Bytes) {
			o.stalled, o.inFlight = true, len(o.batch.Bytes)-written
			o.chargeLocked(o.inFlight + len(o.queue.Bytes))
			go o.drain(t, written)
			break
		}
	}
	o.mu.Unlock()
}

// takeLocked moves the queue to the batch and returns where to write it, or nil if that is all for now.
func (o *outbox) takeLocked() transport {
	if o.batch.Reset(); cap(o.batch.Bytes) > maxKeptBuffer {
		o.batch = link.Batch{}
	}
	if o.writing, o.inFlight = o.transport != nil && len(o.queue.Bytes) > 0, 0; !o.writing {
		return nil
	}
	o.batch, o.queue = o.queue, o.batch
	o.inFlight = len(o.batch.Bytes)
	return o.transport
}

func (o *outbox) sampleKernelQueue(t transport) int {
	if time.Since(o.sampledAt) < kernelQueuePeriod {
		return o.inKernel
	}
	o.sampledAt = time.Now()
	return t.kernelQueue()
}

// drain waits for a slow receiver. It ends when the queue is empty or the connection is closed.
func (o *outbox) drain(t transport, from int) {
	for t != nil {
		t.write(&o.batch, from)
		inKernel := o.sampleKernelQueue(t)
		o.mu.Lock()
		t, from, o.inKernel = o.takeLocked(), 0, inKernel
		o.chargeLocked(o.inFlight - o.charged)
		o.stalled = t != nil
		o.mu.Unlock()
	}
}
