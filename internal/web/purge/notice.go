package purge

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/web/gateway"
	"github.com/icdn-go/icdn/internal/web/mesh"
)

// change is a scope that was invalidated at some time.
type change struct {
	scope gateway.Scope
	at    time.Time
}

// notice asks a node to remove scopes. It needs no signature, since the mesh proves who sends it and it
// is not passed on. Its times are ages, so the nodes' clocks need not agree.
type notice struct {
	Entries []noticeEntry `json:"entries"`
	// LostAge, if set, says that the sender has lost count of the changes up to that long ago.
	LostAge *time.Duration `json:"lost_age,omitempty"`
}

type noticeEntry struct {
	Scope gateway.Scope `json:"scope"`
	Age   time.Duration `json:"age"`
}

// noticeReply lists the positions of the entries of which the node had a copy.
type noticeReply struct {
	Held []int `json:"held"`
}

// serveNotice skips the changes from before this node's start, since it holds nothing that old.
func (s *Service) serveNotice(w http.ResponseWriter, r *http.Request) {
	var n notice
	if err := decode(r.Body, &n); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	uptime := time.Since(s.started)
	var reply noticeReply
	for i, entry := range n.Entries {
		if entry.Age < uptime && s.apply(entry.Scope) {
			reply.Held = append(reply.Held, i)
		}
	}
	if n.LostAge != nil && *n.LostAge < uptime {
		s.remove(gateway.Scope{}) // The content store is left alone: only web objects are invalidated.
	}
	_, _ = w.Write(encode(reply)) // If this fails, the sender tries again.
}

// errFirstRelease says that a node does not know notices.
var errFirstRelease = errors.New("the node takes only signed orders")

// notify sends a notice, and returns the changes of which the node had a copy. Unless lost is zero, the
// node is also told that changes up to that time are missing.
func (s *Service) notify(ctx context.Context, node string, changes []change, lost time.Time) (held []change, err error) {
	var n notice
	for _, c := range changes {
		n.Entries = append(n.Entries, noticeEntry{c.scope, time.Since(c.at)})
	}
	if !lost.IsZero() {
		n.LostAge = new(time.Since(lost))
	}
	var reply noticeReply
	err = s.call(ctx, http.MethodPost, node, noticesPath, encode(n), &reply)
	refusal, refused := errors.AsType[*mesh.StatusError](err)
	if refused && refusal.Code == http.StatusNotFound {
		return nil, errFirstRelease
	}
	for i, c := range changes {
		if slices.Contains(reply.Held, i) {
			held = append(held, c)
		}
	}
	return held, err
}

// notifyFirstRelease does with signed orders what notify does with a notice.
func (s *Service) notifyFirstRelease(ctx context.Context, node string, changes []change, lost time.Time) error {
	wires := s.ordersFor(changes)
	if !lost.IsZero() {
		// Such a node empties its caches when a list has maxOrders orders. One order for everything would
		// do that too, but the node could pass it on to others. This one covers nothing.
		harmless := s.sign(order{Scope: gateway.Scope{Exact: true}, Invalidated: lost})
		wires = slices.Repeat([][]byte{harmless}, maxOrders)
	}
	return s.call(ctx, http.MethodPost, node, againPath, encode(wires), nil)
}

func (s *Service) ordersFor(changes []change) (wires [][]byte) {
	for _, c := range changes {
		wires = append(wires, s.sign(order{Scope: c.scope, Invalidated: time.Now()}))
	}
	return wires
}
