package face

import (
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/ndn"
)

// A frame from the engine takes one of three ways to the socket:
//
//	a stream to another host      waits its turn in the outbox, and the kernel's TCP paces it
//	UDP with link reliability     waits its turn in link.Reliable, which paces it into the outbox
//	any other face                goes into the outbox in order

// Send implements fw.Link.
func (e *Endpoint) Send(frame *ndn.Frame) {
	if frame.Nack && frame.NackReason == ndn.NackCongestion && e.persistency == OnDemand && e.Encoder.MTU != 0 {
		e.deafness.noteRefusal(e.hub.engine.Now())
	}
	if e.stranger == nil || e.persistency != OnDemand || e.mayDraw(len(frame.Payload)) {
		e.enqueue(frame)
	}
}

func (e *Endpoint) enqueue(frame *ndn.Frame) {
	h, box := e.hub, &e.outbox
	box.mu.Lock()
	waiting, turns := box.waitingLocked(), e.turns()
	if e.reliable != nil {
		waiting += turns.Bytes()
	}
	marked := e.Marker.Due(waiting+box.socket.unsent, h.engine.Now())
	allFull := (box.stalled || e.charged > 0) && h.backlog.Load() >= int64(h.options.SendQueues)
	var added int
	switch {
	case turns != nil:
		// A queue that is filling fast would overflow before the marker's first interval is over.
		filling := e.Marker.Enabled && waiting > h.options.SendQueue/2
		added = e.enqueueInTurnLocked(frame, allFull, marked || filling)
	case waiting >= h.options.SendQueue || allFull:
		h.engine.CountDrop(fw.DropQueueFull)
	default:
		if marked {
			frame.CongestionMark = 1
		}
		added = e.encodeLocked(&box.queue, frame)
	}
	box.chargeLocked()
	box.mu.Unlock()
	h.produced += added
	e.markUnflushed()
}

// turns returns the queue in which the face's flows take turns, or nil. It needs the outbox's lock too.
func (e *Endpoint) turns() *link.Queue {
	if e.reliable != nil {
		return &e.reliable.Queue
	}
	return e.outbox.turns
}

// encodeLocked returns the number of bytes that it has appended.
func (e *Endpoint) encodeLocked(batch *link.Batch, frame *ndn.Frame) int {
	before := len(batch.Bytes)
	if !e.Encoder.Encode(batch, frame) {
		e.hub.engine.CountDrop(fw.DropMalformed)
	}
	added := len(batch.Bytes) - before
	e.BytesOut += uint64(added)
	return added
}

func (e *Endpoint) enqueueInTurnLocked(frame *ndn.Frame, allFull, marked bool) (added int) {
	h, box, turns := e.hub, &e.outbox, e.turns()
	flow := link.FlowOf(frame.Payload)
	if marked && !turns.MarkFirst(flow) {
		frame.CongestionMark = 1
	}
	bound := h.options.SendQueue
	if e.persistency != OnDemand || e.nodeLink != nil {
		bound *= 4 // Such a link carries many consumers' Data, each of which may overshoot.
	}
	if !turns.Admits(flow, bound) || allFull && flow != link.Urgent || len(box.queue.Bytes) >= h.options.SendQueue {
		h.engine.CountDrop(fw.DropQueueFull)
		return 0
	}
	if e.reliable != nil {
		before := len(box.queue.Bytes)
		e.reliable.Send(&box.queue, flow, frame, h.engine.Now())
		e.BytesOut += uint64(len(box.queue.Bytes) - before)
		return len(frame.Payload)
	}
	packet := turns.NewPacket(len(frame.Payload))
	added = e.encodeLocked(&packet.Batch, frame)
	turns.Push(flow, packet, h.engine.Now())
	return added
}

// markUnflushed has the face written to when the hub's lock is released.
func (e *Endpoint) markUnflushed() {
	if !e.unflushed {
		e.unflushed = true
		e.hub.unflushed = append(e.hub.unflushed, e)
	}
}

const (
	// A sender that asks for room is held back at the longer of these.
	leastBacklog = 32 << 10
	backlogTime  = 8 * time.Millisecond
)

// HasRoom reports whether a flow has only a few milliseconds' worth waiting on the face. If not, it
// calls wake once it has. Wake may be called with any lock held, so it must only signal.
func (e *Endpoint) HasRoom(flow link.Flow, wake func()) bool {
	box := &e.outbox
	box.mu.Lock()
	defer box.mu.Unlock()
	turns := e.turns()
	if turns == nil {
		return true
	}
	allowed := 2 * box.socket.batchSize
	if e.reliable != nil {
		_, rate := e.reliable.Path()
		allowed = int(rate * backlogTime.Seconds())
	}
	return turns.Below(flow, max(allowed, leastBacklog), wake)
}
