package fw

import (
	"slices"

	"github.com/icdn-go/icdn/ndn"
)

// Prefix returns the prefix that a strategy was chosen for.
func (c *Context) Prefix() ndn.Name { return c.prefix }

// onceInForce puts off work that must not happen if the plug-in's New goes on to fail.
func (c *Context) onceInForce(work func()) { c.NewTimer(work).Reset(0) }

// Handle lets a plug-in speak a protocol of its own, as Engine.Handle does. It lasts from the
// engine's next timer tick until the plug-in is replaced.
func (c *Context) Handle(prefix ndn.Name, serve Handler) {
	e, prefix := c.engine, prefix.Clone()
	forget := func() {
		e.handlers = slices.DeleteFunc(e.handlers, func(h handler) bool { return h.prefix.Equal(prefix) })
	}
	c.onceInForce(func() {
		forget()
		e.Handle(prefix, func(from *Face, frame *ndn.Frame, interest *ndn.Interest, data *ndn.Data) {
			if c.retired {
				forget()
			}
			c.Run(func() { serve(from, frame, interest, data) })
		})
	})
}

// CacheWatcher hears what enters and leaves the content store. It must not call Evict.
type CacheWatcher interface {
	// Cached reports a packet under the strategy's prefix. It is valid only during the call.
	Cached(slot Slot, data *ndn.Data)
	// Evicted reports that any packet has left, for whatever reason.
	Evicted(slot Slot)
}

type cacheWatch struct {
	CacheWatcher
	context *Context
}

// WatchCache tells a watcher of every stored packet at the engine's next timer tick, and then of
// each change until the strategy is replaced.
func (c *Context) WatchCache(watcher CacheWatcher) {
	c.onceInForce(func() {
		s, watch := &c.engine.store, cacheWatch{watcher, c}
		s.watches = append(slices.DeleteFunc(s.watches, func(w cacheWatch) bool { return w.context.retired }), watch)
		s.each(func(id Slot, data *ndn.Data) { watch.cached(id, data) })
	})
}

func (w cacheWatch) cached(id Slot, data *ndn.Data) {
	if data.Name.HasPrefix(w.context.prefix) {
		w.context.Run(func() { w.Cached(id, data) })
	}
}

// Evict removes a packet from the content store, if the slot holds one. It is for timers and Handlers.
func (c *Context) Evict(slot Slot) {
	if s := &c.engine.store; int(slot) < len(s.slots) && s.slots[slot].block != 0 {
		s.dropPacket(slot)
		s.prune(slot)
	}
}
