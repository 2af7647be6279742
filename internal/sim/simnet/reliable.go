package simnet

import "time"

const (
	// breakAfter is how long a frame may go undelivered before its connection is replaced, as on a TLS link.
	breakAfter = 5 * time.Second
	// A lost frame is sent again after a round trip and resendMargin, doubled each time up to maxResendWait.
	resendMargin  = 10 * time.Millisecond
	maxResendWait = time.Second
)

// stream is one direction of a reliable link.
type stream struct {
	from, to *Host
	reverse  *stream
	// connection counts the breaks. Frames of an earlier connection are discarded.
	connection      int
	sent, delivered uint64
	// early holds, by number, the frames that have overtaken one that is missing.
	early map[uint64]*packet
}

// streamPlace is a packet's place in its stream.
type streamPlace struct {
	stream     *stream
	connection int
	number     uint64
	resends    int
}

// MakeReliable joins two hosts by a reliable link, before either has started. Their frames cross the same
// wires as before, but arrive whole, once and in order, since a lost one is sent again and holds up those
// behind it. When one has not arrived for 5 s, or a forwarder restarts, the connection breaks: all that is
// on its way in either direction is discarded, and forwarders set their face's LossAt.
//
// Acknowledgements are not simulated, and there is no congestion control.
func (n *Network) MakeReliable(a, b *Host) {
	forth := &stream{from: a, to: b, early: map[uint64]*packet{}}
	back := &stream{from: b, to: a, early: map[uint64]*packet{}, reverse: forth}
	forth.reverse = back
	a.streams = append(a.streams, forth)
	b.streams = append(b.streams, back)
}

// ReliableTo reports whether the host has a reliable link to another.
func (h *Host) ReliableTo(to *Host) bool { return h.streamTo(to) != nil }

func (h *Host) streamTo(to *Host) *stream {
	for _, s := range h.streams {
		if s.to == to {
			return s
		}
	}
	return nil
}

func (h *Host) resetConnections() {
	for _, s := range h.streams {
		s.breakConnection()
	}
}

func (s *stream) nextPlace() streamPlace {
	place := streamPlace{stream: s, connection: s.connection, number: s.sent}
	s.sent++
	return place
}

func (s *stream) breakConnection() {
	directions := []*stream{s, s.reverse}
	for _, direction := range directions {
		direction.connection++
		direction.delivered = direction.sent
		clear(direction.early)
	}
	for _, direction := range directions {
		if direction.from.onBreak != nil {
			direction.from.onBreak(direction.to)
		}
	}
}

func (p *packet) reliable() bool { return p.place.stream != nil }

func (p *packet) outlivedConnection() bool { return p.place.connection != p.place.stream.connection }

func (n *Network) deliverInOrder(p *packet) {
	if p.outlivedConnection() {
		n.recycle(p)
		return
	}
	s := p.place.stream
	if p.place.number != s.delivered {
		s.early[p.place.number] = p
		return
	}
	for p != nil && s.to.Deliver != nil {
		delete(s.early, s.delivered)
		s.delivered++
		n.deliver(p)
		p = s.early[s.delivered]
	}
}

func (n *Network) resendLater(p *packet) {
	roundTrip := 2 * n.Distance(p.from.Site, p.to.Site)
	wait := min((roundTrip+resendMargin)<<min(p.place.resends, 8), maxResendWait)
	p.place.resends++
	n.At(n.now+wait, func() {
		senderStopped := p.from.Deliver == nil
		switch {
		case p.outlivedConnection() || senderStopped:
			n.recycle(p)
		case n.now-p.sentAt >= breakAfter:
			p.place.stream.breakConnection()
			n.recycle(p)
		default:
			n.launch(p)
		}
	})
}
