package simnet

import "time"

// Happening is something that happens to a frame.
type Happening int

// The happenings. On a reliable link a frame is Sent once, though it may be Lost several times.
const (
	Sent Happening = iota
	Arrived
	Lost
	Duplicated
	Corrupted
)

func (h Happening) String() string {
	return [...]string{"sent", "arrived", "lost", "duplicated", "corrupted"}[h]
}

// Observation tells of one happening.
type Observation struct {
	What     Happening
	From, To *Host
	Frame    []byte
	// Original is what a Corrupted frame was before.
	Original []byte
	SentAt   time.Duration
}

func (n *Network) observe(what Happening, p *packet) {
	if n.Observe != nil {
		n.Observe(Observation{What: what, From: p.from, To: p.to, Frame: p.frame, SentAt: p.sentAt})
	}
}
