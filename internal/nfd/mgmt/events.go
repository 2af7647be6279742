package mgmt

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/client/nfdproto"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/ndn"
)

const (
	typeFaceEvent = 192
	typeEventKind = 193

	keptEvents     = 1024
	maxSubscribers = 1024
	eventsPrefix   = nfdproto.Prefix + "\x08\x05faces\x08\x06events"
)

// eventStream is /localhost/nfd/faces/events. A subscriber asks first for the prefix, then for each
// next sequence number.
type eventStream struct {
	next     uint64
	recent   [keptEvents]record
	latestAt time.Duration
	waiting  []*request
}

func (e *eventStream) send(r *request, sequence uint64) {
	name := ndn.Name(eventsPrefix).Append(ndn.NumberComponent(ndn.TypeSequence, sequence))
	r.send(&ndn.Data{Name: name, Content: e.recent[sequence%keptEvents]})
}

func (s *Server) subscribe(r *request, rest ndn.Name) {
	stream, now := &s.events, s.engine.Now()
	sequence, specific := ndn.Component(rest).Number(ndn.TypeSequence)
	switch {
	case specific && sequence < stream.next:
		if stream.next-sequence <= keptEvents {
			stream.send(r, sequence)
		}
	case !specific && stream.next > 0 && now-stream.latestAt < replyFreshness:
		stream.send(r, stream.next-1)
	default:
		stream.waiting = slices.DeleteFunc(stream.waiting, func(old *request) bool { return old.deadline <= now || old.from.Removed() })
		if len(stream.waiting) < maxSubscribers {
			stream.waiting = append(stream.waiting, r)
		}
	}
}

func (s *Server) publishEvent(event face.Event, e *face.Endpoint) {
	stream, sequence := &s.events, s.events.next
	fields := record{}.number(typeEventKind, uint64(event)).faceIdentity(e).faceKind(e).number(nfdproto.Flags, faceFlags(e))
	stream.recent[sequence%keptEvents], stream.latestAt = record{}.bytes(typeFaceEvent, fields), s.engine.Now()
	stream.next++
	stream.waiting = slices.DeleteFunc(stream.waiting, func(r *request) bool {
		_, last := r.name.Split()
		wanted, specific := last.Number(ndn.TypeSequence)
		due := !specific || wanted == sequence
		if due && r.deadline > s.engine.Now() {
			stream.send(r, sequence)
		}
		return due
	})
}
