package fw

import (
	"slices"
	"sort"

	"github.com/icdn-go/icdn/ndn"
)

// NextHop is a way towards the producer of a prefix.
type NextHop struct {
	Face *Face
	Cost uint64
}

// Route is the result of a FIB lookup. Its slices belong to the engine and must not be changed or kept.
type Route struct {
	Prefix ndn.Name
	// NextHops are in order of cost. There are none if nothing matched.
	NextHops []NextHop
	// Copies are faces behind which a cache is said to hold the prefix. They are hints, not routes:
	// only Engine.FIB and Context.Copies report them.
	Copies []*Face
	// Source is nil for the FIB's own routes. A Host may set it on those that it resolves.
	Source any
}

type fibEntry struct {
	prefix   ndn.Name
	nextHops []NextHop
	copies   []*Face
}

func (f *fibEntry) key() ndn.Name { return f.prefix }

func (f *fibEntry) hasNextHops() bool { return len(f.nextHops) > 0 }

// editFIB applies edit to the entry for prefix, which exists only while it holds something.
func (e *Engine) editFIB(prefix ndn.Name, face *Face, edit func(*fibEntry)) error {
	hashes, err := e.hashPrefix(prefix)
	if err != nil {
		return err
	}
	entry := e.fib.get(hashes.whole())
	if entry == nil {
		entry = &fibEntry{prefix: prefix.Clone()}
	}
	before := len(entry.nextHops) + len(entry.copies)
	edit(entry)
	after := len(entry.nextHops) + len(entry.copies)
	face.routes += after - before
	if after == 0 {
		e.fib.remove(hashes)
	} else {
		e.fib.put(hashes, entry)
	}
	return nil
}

func (f *fibEntry) removeNextHop(face *Face) (found bool) {
	before := len(f.nextHops)
	f.nextHops = slices.DeleteFunc(f.nextHops, func(hop NextHop) bool { return hop.Face == face })
	return len(f.nextHops) < before
}

// AddRoute adds a next hop to a prefix, or changes its cost.
func (e *Engine) AddRoute(prefix ndn.Name, face *Face, cost uint64) error {
	hop, known := NextHop{face, cost}, true
	err := e.editFIB(prefix, face, func(entry *fibEntry) {
		if face.removed || slices.Contains(entry.nextHops, hop) {
			return
		}
		known = entry.removeNextHop(face)
		at := sort.Search(len(entry.nextHops), func(i int) bool { return entry.nextHops[i].Cost > cost })
		entry.nextHops = slices.Insert(entry.nextHops, at, hop)
	})
	if !known {
		e.announceNextHop(prefix, hop)
	}
	return err
}

// RemoveRoute removes a next hop from a prefix, if it is there.
func (e *Engine) RemoveRoute(prefix ndn.Name, face *Face) {
	_ = e.editFIB(prefix, face, func(entry *fibEntry) { entry.removeNextHop(face) }) // too long to be there
}

// AddCopy records that a cache behind face holds prefix.
func (e *Engine) AddCopy(prefix ndn.Name, face *Face) error {
	return e.editFIB(prefix, face, func(entry *fibEntry) {
		if !face.removed && !slices.Contains(entry.copies, face) {
			entry.copies = append(entry.copies, face)
		}
	})
}

// RemoveCopy undoes AddCopy.
func (e *Engine) RemoveCopy(prefix ndn.Name, face *Face) {
	_ = e.editFIB(prefix, face, func(entry *fibEntry) { // too long to be there
		entry.copies = slices.DeleteFunc(entry.copies, func(f *Face) bool { return f == face })
	})
}

// FIB returns every entry in canonical order.
func (e *Engine) FIB() []Route {
	var routes []Route
	for _, entry := range e.fib.values() {
		routes = append(routes, Route{Prefix: entry.prefix, NextHops: entry.nextHops, Copies: entry.copies})
	}
	return routes
}

// Lookup returns the route that an Interest for name would be given.
func (e *Engine) Lookup(name ndn.Name) Route {
	e.otherHashes.compute(e.seed, name)
	return e.route(name, e.otherHashes)
}

func (e *Engine) route(name ndn.Name, hashes nameHashes) (route Route) {
	if entry := e.fib.longest(hashes, (*fibEntry).hasNextHops); entry != nil {
		route = Route{Prefix: entry.prefix, NextHops: entry.nextHops}
	}
	if e.host != nil {
		return e.host.Resolve(name, route)
	}
	return route
}

func (e *Engine) announceNextHop(prefix ndn.Name, hop NextHop) {
	for _, context := range e.strategies.values() {
		watcher, ok := context.strategy.(NextHopWatcher)
		if !ok {
			continue
		}
		for _, p := range slices.Clone(context.pending) {
			if p.owner == context && !p.satisfied && p.Route().Prefix.Equal(prefix) {
				context.guard(func() { watcher.OnNewNextHop(p, hop) })
				e.settle(p)
			}
		}
	}
}
