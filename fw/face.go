package fw

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

// FaceID identifies a face. IDs are never reused.
type FaceID uint64

const (
	contentStoreFace FaceID = 254
	lastReservedFace FaceID = 255
)

// Link carries a face's outgoing frames.
type Link interface {
	// Send must not block or call into the engine, except for CountDrop. It may change the frame's
	// headers, and must copy whatever it keeps.
	Send(frame *ndn.Frame)
}

// Face is a point-to-point connection to an application or another forwarder.
type Face struct {
	// LocalFields lets the other end see IncomingFaceID and set NextHopFaceID.
	LocalFields bool
	// Shared marks a face that asks for many consumers. It may have four times Limits.PendingPerFace.
	Shared bool
	// Reliable says that the link paces itself, queues what it cannot send yet, and mends its own
	// losses. Asking again because a reply is late would only fetch a second copy. The host sets it.
	Reliable bool
	// LossAt is when a reliable link last had to give up on packets, as when its connection broke.
	// What was sent until then may never be answered. The host sets it.
	LossAt   time.Duration
	Counters PacketCounters

	engine       *Engine
	id           FaceID
	link         Link
	local        bool
	removed      bool
	routes       int
	pendingLoad  int
	checks       *checkQueue // nil until it has sent Data that needs a check
	lastRound    uint64      // the delivery round in which it last got Data
	lastDelivery int         // the index in Engine.deliveries of its latest copy in that round
}

// AddFace creates a face. A local face leads to an application on this machine.
func (e *Engine) AddFace(link Link, local bool) *Face {
	e.lastFace++
	face := &Face{engine: e, id: e.lastFace, link: link, local: local}
	e.faces[face.id] = face
	return face
}

// RemoveFace deletes a face and its routes. Sending on it afterwards does nothing.
func (e *Engine) RemoveFace(face *Face) {
	face.removed = true
	delete(e.faces, face.id)
	if face.routes > 0 {
		for _, entry := range e.fib.values() {
			e.RemoveRoute(entry.prefix, face)
			e.RemoveCopy(entry.prefix, face)
		}
	}
}

// Face returns the face with the given ID, or nil.
func (e *Engine) Face(id FaceID) *Face { return e.faces[id] }

// Faces returns all faces by ascending ID.
func (e *Engine) Faces() []*Face {
	return slices.SortedFunc(maps.Values(e.faces), func(a, b *Face) int { return cmp.Compare(a.id, b.id) })
}

// ID returns the face's ID.
func (f *Face) ID() FaceID { return f.id }

// Local reports whether the face leads to an application on this machine.
func (f *Face) Local() bool { return f.local }

func (f *Face) pendingLimit() int {
	if f.Shared {
		return 4 * f.engine.limits.PendingPerFace
	}
	return f.engine.limits.PendingPerFace
}

// delivery is one copy of the Data in hand that has gone to a face.
type delivery struct {
	token []byte
	// previous is the index of the copy that went to the same face before, or noDelivery.
	previous int
}

const noDelivery = -1

// claimDelivery reports whether the face still needs a copy of the Data in hand for this PIT token,
// and notes that it now gets one. A downstream that sends tokens may give Data to the one Interest
// that the token names, so each token needs a copy of its own. Interests without one share a copy.
func (f *Face) claimDelivery(token []byte) bool {
	e := f.engine
	if f.lastRound != e.deliveryRound {
		f.lastRound = e.deliveryRound
		f.lastDelivery = noDelivery
	}
	for at := f.lastDelivery; at != noDelivery; at = e.deliveries[at].previous {
		if bytes.Equal(e.deliveries[at].token, token) {
			return false
		}
	}
	e.deliveries = append(e.deliveries, delivery{token: token, previous: f.lastDelivery})
	f.lastDelivery = len(e.deliveries) - 1
	return true
}

// Removed reports whether the face is gone.
func (f *Face) Removed() bool { return f.removed }

// Link returns what the face was created with.
func (f *Face) Link() Link { return f.link }

// Send transmits a frame without touching any table. It is for Handlers; strategies use Pending.Forward.
func (f *Face) Send(frame ndn.Frame) {
	if f.removed {
		return
	}
	e := f.engine
	switch {
	case frame.Nack:
		f.Counters.OutNacks++
		e.counters.OutNacks++
	case ndn.IsInterest(frame.Payload):
		f.Counters.OutInterests++
		e.counters.OutInterests++
	default:
		f.Counters.OutData++
		e.counters.OutData++
	}
	if !f.LocalFields {
		frame.IncomingFaceID = 0
	}
	e.outFrame = frame
	f.link.Send(&e.outFrame)
}

func isLocalhost(name ndn.Name) bool { return name.HasPrefix(ndn.Name("\x08\x09localhost")) }

func isLocalhop(name ndn.Name) bool { return name.HasPrefix(ndn.Name("\x08\x08localhop")) }
