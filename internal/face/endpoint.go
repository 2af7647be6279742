package face

import (
	"bytes"
	"net"
	"net/netip"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/ndn"
)

// Persistency says what ends a face. The values are those of NFD's management protocol.
type Persistency uint64

const (
	// Persistent faces last until their connection fails.
	Persistent Persistency = iota
	// OnDemand faces were opened by the other end; over UDP they also end when idle.
	OnDemand
	// Permanent faces reconnect.
	Permanent
)

func (p Persistency) String() string { return [...]string{"persistent", "on-demand", "permanent"}[p] }

// Endpoint is a face with its connection.
type Endpoint struct {
	Face          *fw.Face
	Remote, Local string
	// Marker may be changed, as may the Encoder's MTU on a datagram face.
	Marker            link.Marker
	Encoder           link.Encoder
	BytesIn, BytesOut uint64

	hub         *Hub
	persistency Persistency
	accepted    bool       // opened by the other end
	dialledAs   string     // its key in Hub.dialled
	source      netip.Addr // of an accepted face over IP
	stranger    *stranger
	deafness    deafness
	holders     int
	pinned      bool // configured by the operator, so it outlives its holders
	up          bool
	unflushed   bool
	outbox      outbox
	reassembler link.Reassembler
	tcp         *stream   // the present connection of a TCP or TLS face
	nodeLink    *nodeLink // set on a TLS face

	// These are for a UDP face.
	socket            *udpSocket
	remote            netip.AddrPort
	ownSocket         *net.UDPConn // receives in place of socket, if it is set
	reliability       Reliability
	reliable          *link.Reliable
	reliableTimer     *fw.Timer
	reliableByRequest bool   // it counts in Hub.reliableStrangers
	charged           int    // the reliable queue's part of Hub.backlog
	abandoned         uint64 // the reliable link's count when it was last looked at

	received    peakRate
	lastHeard   time.Duration
	idleTimeout time.Duration // 0 for never
	idleTimer   *fw.Timer
	onClose     func()
}

// EndpointOf returns a face's endpoint, or nil if it has none.
func EndpointOf(face *fw.Face) *Endpoint {
	if face == nil {
		return nil
	}
	endpoint, _ := face.Link().(*Endpoint)
	return endpoint
}

func (h *Hub) newEndpoint(remote, local string, isLocal bool, persistency Persistency) *Endpoint {
	e := &Endpoint{Remote: remote, Local: local, Marker: link.NewMarker(), hub: h, persistency: persistency}
	e.outbox.hub, e.reassembler.Limit = h, h.options.Reassembly
	e.Face = h.engine.AddFace(e, isLocal)
	e.idleTimer = h.engine.NewTimer(e.closeIfIdle)
	return e
}

// accept makes the face for a connection that the other end opened, or returns nil if it is refused.
func (h *Hub) accept(source netip.Addr, remote, local string, isLocal bool) *Endpoint {
	if !h.admission.admits(source) {
		h.engine.CountDrop(fw.DropNotAllowed)
		return nil
	}
	// Applications on this machine have room of their own, so that strangers cannot lock them out.
	if limit := h.options.MaxFaces; h.accepted >= limit && (!isLocal || h.accepted >= limit+limit/4) || h.ctx.Err() != nil {
		h.engine.CountDrop(fw.DropFaceLimit)
		return nil
	}
	e := h.newEndpoint(remote, local, isLocal, OnDemand)
	e.accepted, e.up, e.source = true, true, source
	h.accepted++
	return e
}

// receive runs one frame from the wire through the engine.
func (e *Endpoint) receive(wire []byte) {
	h := e.hub
	e.lastHeard = h.engine.Now()
	e.received.sample(e.BytesIn, e.lastHeard)
	e.BytesIn += uint64(len(wire))
	if e.Encoder.MTU != 0 && !e.receiveReliably(wire) {
		return
	}
	if e.stranger != nil && bytes.Contains(wire, e.stranger.challenge) {
		e.stranger = nil
		return
	}
	frame := &h.frame
	if !e.reassembler.Accept(wire, frame, h.engine) {
		return
	}
	isInterest := !frame.Nack && ndn.IsInterest(frame.Payload)
	if isInterest && e.lastHeard < e.deafness.until {
		h.engine.CountDrop(fw.DropPITFull)
		return
	}
	if isInterest && h.tagsNeedProof && e.nodeLink == nil {
		frame.Tag = 0
	}
	h.engine.Receive(e.Face, frame)
}

// noteLoss tells the strategies that what was sent on the face until now may have been lost.
func (e *Endpoint) noteLoss() { e.Face.LossAt = e.hub.engine.Now() }

// setUp records whether the face has a connection, and announces a change.
func (e *Endpoint) setUp(up bool) {
	if e.up == up || e.Face.Removed() {
		return
	}
	e.up = up
	if up {
		e.hub.emit(Up, e)
	} else {
		e.hub.emit(Down, e)
	}
}

// disconnect drops what waits for a stream that has failed or could not be opened.
func (e *Endpoint) disconnect() {
	e.outbox.connect(nil)
	e.tcp = nil
	e.noteLoss()
	e.setUp(false)
}

// takeTurns is for a stream that leaves this host. It must precede the face's first packet.
func (e *Endpoint) takeTurns() {
	e.outbox.turns = &link.Queue{}
	e.Face.Reliable = true
}

// Persistency returns what ends the face.
func (e *Endpoint) Persistency() Persistency { return e.persistency }

// CanBecome reports whether SetPersistency may be called. A stream that the other end opened
// cannot be reopened from here.
func (e *Endpoint) CanBecome(p Persistency) bool {
	if e.holders > 0 {
		return p == Permanent
	}
	return p == e.persistency || p <= Permanent && (e.Encoder.MTU != 0 || !e.accepted)
}

// SetPersistency changes what ends the face.
func (e *Endpoint) SetPersistency(p Persistency) {
	e.pinned = p != OnDemand
	e.setPersistency(p, e.hub.options.IdleTimeout)
}

func (e *Endpoint) setPersistency(p Persistency, idleTimeout time.Duration) {
	e.persistency, e.idleTimeout = p, 0
	e.idleTimer.Stop()
	e.followPersistency()
	if e.nodeLink != nil {
		e.nodeLink.notify()
	}
	if p == OnDemand && (e.Encoder.MTU != 0 || !e.accepted) {
		e.idleTimeout, e.lastHeard = idleTimeout, e.hub.engine.Now()
		e.idleTimer.Reset(idleTimeout)
	}
}

// ExpiresIn returns how long until the face closes if it stays silent, and whether it ever does.
func (e *Endpoint) ExpiresIn() (time.Duration, bool) {
	return max(e.lastHeard+e.idleTimeout-e.hub.engine.Now(), 0), e.idleTimeout != 0
}

func (e *Endpoint) closeIfIdle() {
	if left, _ := e.ExpiresIn(); left > 0 {
		e.idleTimer.Reset(left)
	} else {
		e.Close()
	}
}

// Held reports whether the node itself needs the face, for a neighbour, an origin or `attach`.
func (e *Endpoint) Held() bool { return e.holders > 0 }

// Up reports whether the face has a connection.
func (e *Endpoint) Up() bool { return e.up }

// Close removes the face and closes its connection. A second call does nothing.
func (e *Endpoint) Close() {
	h := e.hub
	if e.Face.Removed() {
		return
	}
	if e.accepted {
		h.accepted--
	}
	if h.dialled[e.dialledAs] == e {
		delete(h.dialled, e.dialledAs)
	}
	e.idleTimer.Stop()
	e.stopReliability()
	for e.nodeLink != nil && len(e.nodeLink.reading) > 0 {
		e.nodeLink.current = nil // It is to end without an event of its own.
		e.disown(e.nodeLink.reading[0], nil)
	}
	e.outbox.connect(nil)
	if e.onClose != nil {
		e.onClose()
	}
	h.engine.RemoveFace(e.Face)
	h.emit(Destroyed, e)
}
