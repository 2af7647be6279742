package fw

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

// Params are a plug-in's settings, from the config file or from key~value components of an NFD strategy name.
type Params map[string]string

// Context is one strategy's or cache policy's handle on its engine.
type Context struct {
	engine      *Engine
	params      Params
	knownParams []string
	paramErrors []error
	onPanic     func()
	retired     bool

	// For a strategy only.
	prefix      ndn.Name
	typ         StrategyType
	strategy    Strategy
	endWatchers []func(*Pending)
	pending     []*Pending
}

func (c *Context) key() ndn.Name { return c.prefix }

func (c *Context) choice() StrategyChoice {
	return StrategyChoice{Prefix: c.prefix, Type: c.typ, Params: c.params, Strategy: c.strategy}
}

// Now returns the time since the engine's start. Plug-ins must use no other clock.
func (c *Context) Now() time.Duration { return c.engine.now }

// Rand returns seeded random numbers. Plug-ins must use no others.
func (c *Context) Rand() *rand.Rand { return c.engine.rand }

// Log returns the node's logger.
func (c *Context) Log() *slog.Logger { return c.engine.log }

// Host returns what was given to Engine.SetHost, or nil.
func (c *Context) Host() Host { return c.engine.host }

// Cache returns the content store's present settings.
func (c *Context) Cache() CacheConfig { return c.engine.store.config }

// Lookup returns the route that an Interest for name would be given.
func (c *Context) Lookup(name ndn.Name) Route { return c.engine.Lookup(name) }

// Copies returns the faces that Engine.AddCopy recorded for exactly this prefix.
func (c *Context) Copies(prefix ndn.Name) []*Face {
	e := c.engine
	e.otherHashes.compute(e.seed, prefix)
	if entry := e.fib.get(e.otherHashes.whole()); entry != nil {
		return entry.copies
	}
	return nil
}

// NewTimer returns a stopped timer. It no longer fires once the plug-in has been replaced.
func (c *Context) NewTimer(fire func()) *Timer {
	return c.engine.NewTimer(func() { c.Run(fire) })
}

// Retired reports whether the plug-in has been replaced.
func (c *Context) Retired() bool { return c.retired }

// Run is how a host calls back into a plug-in: not at all once it is retired, and with a panic
// handled as in a trigger.
func (c *Context) Run(call func()) {
	if !c.retired {
		c.guard(call)
	}
}

// Param returns a setting, or fallback if it was not given. Ask for every setting in the plug-in's
// New: the engine then refuses those that are malformed and those that were never asked for.
// A time.Duration is written as "250ms" or, as in NFD, as a bare number of milliseconds.
func Param[T string | bool | int | float64 | time.Duration](c *Context, key string, fallback T) T {
	c.knownParams = append(c.knownParams, key)
	text, given := c.params[key]
	if !given {
		return fallback
	}
	var value any = text
	var err error
	var want string
	switch any(fallback).(type) {
	case bool:
		want = "true or false"
		value, err = strconv.ParseBool(text)
	case int:
		want = "a whole number"
		value, err = strconv.Atoi(text)
	case float64:
		want = "a number"
		value, err = strconv.ParseFloat(text, 64)
	case time.Duration:
		want = "a time such as 250ms"
		if value, err = time.ParseDuration(text); err != nil {
			value, err = time.ParseDuration(text + "ms")
		}
	}
	if err != nil {
		c.paramErrors = append(c.paramErrors, fmt.Errorf("parameter %s is %q, want %s", key, text, want))
		return fallback
	}
	return value.(T)
}

// construct runs a plug-in's New and checks its parameters.
func construct[T any](c *Context, build func(*Context) (T, error)) (plugin T, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
		c.retired = err != nil
	}()
	if plugin, err = build(c); err != nil {
		return plugin, err
	}
	known := "it takes none"
	if len(c.knownParams) > 0 {
		known = "it takes " + strings.Join(c.knownParams, ", ")
	}
	for _, key := range slices.Sorted(maps.Keys(c.params)) {
		if !slices.Contains(c.knownParams, key) {
			return plugin, fmt.Errorf("unknown parameter %q; %s", key, known)
		}
	}
	return plugin, errors.Join(c.paramErrors...)
}

// guard runs plug-in code. After a panic it replaces the plug-in with the fallback and returns false.
func (c *Context) guard(call func()) (ok bool) {
	defer func() {
		if !ok {
			c.recoverFrom(recover())
		}
	}()
	call()
	return true
}

func (c *Context) recoverFrom(cause any) {
	e := c.engine
	e.counters.PluginPanics++
	plugin := slog.String("cache_policy", e.store.policyType.Name)
	if c.strategy != nil {
		plugin = slog.Group("strategy", "name", c.typ.Name, "prefix", c.prefix.String())
	}
	e.log.Error("plug-in panicked; falling back", plugin, "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
	if !c.retired {
		c.onPanic()
	}
}

func (c *Context) adopt(p *Pending) {
	if p.owner, p.ownerIndex, p.stateInUse = c, len(c.pending), false; !p.held {
		p.wake = 0
	}
	c.pending = append(c.pending, p)
}

// WatchEnds is for the New of a strategy that keeps accounts of its pending Interests. The function is
// called once for each, however it ends, and also when it passes to another prefix's strategy. It must
// not send or express. It is no trigger, so that it still works in a strategy that another one wraps.
func (c *Context) WatchEnds(onEnd func(*Pending)) { c.endWatchers = append(c.endWatchers, onEnd) }

func (c *Context) notifyEnd(p *Pending) {
	for _, onEnd := range c.endWatchers {
		c.Run(func() { onEnd(p) })
	}
}

func (c *Context) release(p *Pending) {
	end := len(c.pending) - 1
	last := c.pending[end]
	c.pending[p.ownerIndex], last.ownerIndex = last, p.ownerIndex
	c.pending[end], c.pending = nil, c.pending[:end]
}

// ErrNotNeeded is Express's answer for Data that is cached or already asked for.
var ErrNotNeeded = errors.New("the Data is cached or pending")

var (
	errOriginatedLimit = errors.New("too many Interests are pending")
	errForeignName     = errors.New("another strategy governs the name")
)

// Express creates a pending Interest of the strategy's own, with a fresh nonce. The strategy then
// forwards it and gets its triggers as for any other; the Data is cached.
func (c *Context) Express(interest ndn.Interest) (*Pending, error) {
	e := c.engine
	e.otherHashes.computeFiled(e.seed, interest.Name)
	existing, crowded := e.pit.find(e.otherHashes.whole(), &interest)
	switch {
	case existing != nil || e.store.claim(e.otherHashes.whole(), &interest):
		return nil, ErrNotNeeded
	case crowded || e.pit.originated >= e.limits.Originated:
		e.CountDrop(DropOriginatedLimit)
		return nil, errOriginatedLimit
	case e.strategies.longest(e.otherHashes, nil) != c:
		return nil, errForeignName
	}
	interest.Nonce = e.rand.Uint32()
	p := e.pit.insert(e, e.otherHashes, &interest, c)
	p.wire = interest.Append(p.wire[:0])
	if err := errors.Join(p.interest.Decode(p.wire), p.interest.Validate()); err != nil {
		e.pit.remove(p)
		return nil, err
	}
	p.originated = true
	e.pit.originated++
	e.counters.Originated++
	p.expiry = e.now + p.lifetime()
	p.rearm()
	return p, nil
}
