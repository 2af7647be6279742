package mgmt

import (
	"errors"
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/client/nfdproto"
	"github.com/icdn-go/icdn/ndn"
)

const maxRoutes = 1 << 20

type route struct {
	face                *fw.Face
	origin, cost, flags uint64
	expiresAt           time.Duration
	expiry              *fw.Timer // nil if it never expires
}

type ribEntry struct {
	prefix    ndn.Name
	routes    []route
	installed []fw.NextHop
}

// rib holds registered routes and keeps the FIB in step. A child-inherit route also serves longer
// prefixes, down to one that has a capture route.
type rib struct {
	engine  *fw.Engine
	entries []*ribEntry // in canonical order, so that a prefix's descendants follow it
	perFace map[*fw.Face]int
	size    int
}

func (t *rib) find(prefix ndn.Name) (int, bool) {
	return slices.BinarySearchFunc(t.entries, prefix, func(e *ribEntry, name ndn.Name) int { return e.prefix.Compare(name) })
}

// add inserts or replaces a route. A lifetime below 0 is unlimited.
func (t *rib) add(prefix ndn.Name, r route, lifetime time.Duration) error {
	if t.size >= maxRoutes {
		return errors.New("the RIB is full")
	}
	at, found := t.find(prefix)
	if !found {
		t.entries = slices.Insert(t.entries, at, &ribEntry{prefix: prefix})
	}
	if lifetime >= 0 {
		r.expiresAt, r.expiry = t.engine.Now()+lifetime, t.engine.NewTimer(func() { t.remove(prefix, r.face, r.origin) })
		r.expiry.Reset(lifetime)
	}
	entry := t.entries[at]
	t.drop(entry, func(old route) bool { return old.face == r.face && old.origin == r.origin })
	if entry.routes = append(entry.routes, r); t.perFace == nil {
		t.perFace = map[*fw.Face]int{}
	}
	t.perFace[r.face]++
	t.size++
	t.install(at)
	return nil
}

func (t *rib) drop(entry *ribEntry, doomed func(route) bool) {
	entry.routes = slices.DeleteFunc(entry.routes, func(r route) bool {
		if !doomed(r) {
			return false
		}
		if r.expiry != nil {
			r.expiry.Stop()
		}
		if t.perFace[r.face]--; t.perFace[r.face] == 0 {
			delete(t.perFace, r.face)
		}
		t.size--
		return true
	})
}

func (t *rib) remove(prefix ndn.Name, face *fw.Face, origin uint64) {
	if at, found := t.find(prefix); found {
		t.drop(t.entries[at], func(r route) bool { return r.face == face && r.origin == origin })
		if t.install(at); len(t.entries[at].routes) == 0 {
			t.entries = slices.Delete(t.entries, at, at+1)
		}
	}
}

func (t *rib) removeFace(face *fw.Face) {
	for at := 0; t.perFace[face] > 0; at++ {
		before := t.size
		if t.drop(t.entries[at], func(r route) bool { return r.face == face }); t.size < before {
			t.install(at)
		}
		if t.perFace[face] == 0 {
			t.entries = slices.DeleteFunc(t.entries, func(e *ribEntry) bool { return len(e.routes) == 0 })
		}
	}
}

// install brings the FIB up to date for an entry and its descendants.
func (t *rib) install(at int) {
	root := t.entries[at].prefix
	for ; at < len(t.entries) && t.entries[at].prefix.HasPrefix(root); at++ {
		entry := t.entries[at]
		hops := t.nextHops(entry)
		for _, old := range entry.installed {
			if hopTo(hops, old.Face) < 0 {
				t.engine.RemoveRoute(entry.prefix, old.Face)
			}
		}
		for _, hop := range hops {
			_ = t.engine.AddRoute(entry.prefix, hop.Face, hop.Cost) // the prefix's length has been checked
		}
		entry.installed = hops
	}
}

func hopTo(hops []fw.NextHop, face *fw.Face) int {
	return slices.IndexFunc(hops, func(hop fw.NextHop) bool { return hop.Face == face })
}

// nextHops gives each face the cost of its cheapest route at the longest prefix that has one.
func (t *rib) nextHops(entry *ribEntry) (hops []fw.NextHop) {
	captured := len(entry.routes) == 0
	for prefix, more := entry.prefix, true; more && !captured; prefix, _ = prefix.Split() {
		more = len(prefix) > 0
		at, found := t.find(prefix)
		if !found {
			continue
		}
		nearer := len(hops)
		for _, r := range t.entries[at].routes {
			captured = captured || r.flags&nfdproto.Capture != 0
			switch i := hopTo(hops, r.face); {
			case t.entries[at] != entry && r.flags&nfdproto.ChildInherit == 0:
			case i < 0:
				hops = append(hops, fw.NextHop{Face: r.face, Cost: r.cost})
			case i >= nearer:
				hops[i].Cost = min(hops[i].Cost, r.cost)
			}
		}
	}
	return hops
}
