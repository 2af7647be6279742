package face

import (
	"crypto/rand"
	"encoding/binary"

	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/internal/support/window"
)

// Reliability says whether a UDP face uses NDNLPv2's link reliability.
type Reliability int

const (
	// ReliableIfShared uses it once the other end has shown that it does. A face to another host
	// in the directory offers it.
	ReliableIfShared Reliability = iota
	// ReliableAlways uses it from the first packet.
	ReliableAlways
	// ReliableNever neither uses it nor acknowledges the other end's frames.
	ReliableNever
)

// maxReliableStrangers bounds the on-demand faces from unknown hosts that get reliability by asking,
// since each may hold megabytes of unfinished packets.
const maxReliableStrangers = 64

// SetReliability changes the face's setting. A stream only remembers it, being reliable by itself.
func (e *Endpoint) SetReliability(setting Reliability) {
	e.reliability = setting
	switch {
	case e.Encoder.MTU == 0:
	case setting == ReliableNever:
		e.stopReliability()
	case setting == ReliableAlways:
		e.startReliability()
		e.reliable.Activate()
	case e.toListedHost():
		e.startReliability()
	}
	e.markUnflushed()
}

// acceptReliability gives an on-demand face the hub's setting, without starting anything for a source
// that may be forged. It starts when that asks for an Ack.
func (e *Endpoint) acceptReliability() {
	if e.hub.options.Reliability == ReliableNever {
		e.reliability = ReliableNever
	}
}

// UsesReliability reports whether link reliability is set or has been agreed on.
func (e *Endpoint) UsesReliability() bool {
	return e.reliability == ReliableAlways || e.reliable != nil && e.reliable.Active()
}

// randomSequence leaves room to count up without wrapping.
func randomSequence() uint64 {
	var bytes [8]byte
	_, _ = rand.Read(bytes[:]) // It never fails.
	return binary.BigEndian.Uint64(bytes[:]) >> 2
}

func (e *Endpoint) startReliability() {
	if e.reliable != nil {
		return
	}
	e.Encoder.StartAt(randomSequence())
	e.reliable = link.NewReliable(&e.Encoder, randomSequence())
	e.reliableTimer = e.hub.engine.NewTimer(e.markUnflushed)
	e.abandoned = 0
	// The other end may begin to send frames again before this one has seen an Ack.
	e.reassembler.Reliable = true
}

func (e *Endpoint) stopReliability() {
	if e.reliable == nil {
		return
	}
	e.outbox.mu.Lock()
	e.reliable.Deactivate(&e.outbox.queue, e.hub.engine.Now())
	e.outbox.mu.Unlock()
	e.transmitReliably()
	e.reliableTimer.Stop()
	e.reliable = nil
	e.reassembler.Reliable = false
	if e.reliableByRequest {
		e.reliableByRequest = false
		e.hub.reliableStrangers--
	}
}

// receiveReliably returns false if nothing more is to be done with a datagram.
func (e *Endpoint) receiveReliably(wire []byte) bool {
	if e.reliable == nil && !e.startOnRequest(wire) {
		return true
	}
	e.markUnflushed()
	return e.reliable.Receive(wire, e.hub.engine.Now())
}

// startOnRequest starts link reliability if the datagram asks for an Ack and the face may have it.
func (e *Endpoint) startOnRequest(wire []byte) bool {
	h := e.hub
	if e.reliability == ReliableNever || !link.IsNumbered(wire) {
		return false
	}
	if e.persistency == OnDemand && !h.admission.knows(e.source) {
		if h.reliableStrangers >= maxReliableStrangers {
			return false
		}
		e.reliableByRequest = true
		h.reliableStrangers++
	}
	e.startReliability()
	return true
}

// transmitReliably moves what may be sent now to the outbox. The hub calls it at the end of a turn, so
// that one call serves a whole batch of packets and Acks.
func (e *Endpoint) transmitReliably() {
	h, box, r := e.hub, &e.outbox, e.reliable
	now := h.engine.Now()
	box.mu.Lock()
	before := len(box.queue.Bytes)
	r.Transmit(&box.queue, now)
	e.BytesOut += uint64(len(box.queue.Bytes) - before)
	box.mu.Unlock()

	if wakeAt := r.WakeAt(); wakeAt == window.Never {
		e.reliableTimer.Stop()
	} else {
		e.reliableTimer.Reset(wakeAt - now)
	}
	h.backlog.Add(int64(r.Queue.Bytes() - e.charged))
	e.charged = r.Queue.Bytes()
	if abandoned := r.Counts().Abandoned; abandoned != e.abandoned || e.Face.Reliable && !r.Active() {
		e.abandoned = abandoned
		e.noteLoss()
	}
	e.Face.Reliable = r.Active()
}
