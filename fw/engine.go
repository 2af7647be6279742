// Package fw is an NDN forwarding engine with NFD's behaviour, and the interfaces through which
// strategies and cache policies plug into it.
//
// The engine owns no socket, goroutine or clock. Its host hands in time with Advance and packets
// with Receive; packets leave through each face's Link, and NextDeadline says when to call Advance
// again. Nothing here is safe for concurrent use. Times are durations since the engine's start.
package fw

import (
	"cmp"
	"errors"
	"hash/maphash"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

// Config describes an engine. Only Strategy and Policy are required.
type Config struct {
	// Strategy is the first choice for "/", and takes over from a strategy that panics.
	Strategy StrategyType
	// Policy is the first cache policy, and takes over from one that panics.
	Policy PolicyType
	Cache  CacheConfig
	Limits Limits
	// Regions are the names under which this forwarder's producers are reached: a forwarding hint
	// that is a prefix of one has done its work and is removed.
	Regions []ndn.Name
	// Seed starts the random numbers. Equal seeds and inputs give equal outputs.
	Seed [32]byte
	// Log receives plug-ins' messages and panics. Nil discards them.
	Log *slog.Logger
}

// Limits bound the engine's tables. A zero field takes the default given here.
type Limits struct {
	// Pending Interests in all (262,144) and from one face (65,536). An Interest counts once, and
	// once more for each full 256 bytes. One too many gets a Congestion Nack.
	Pending, PendingPerFace int
	// Originated is the number of pending Interests that strategies made themselves (8,192).
	Originated int
	// Lifetime caps how long an Interest stays pending (1 hour).
	Lifetime time.Duration
}

// Engine is one forwarder.
type Engine struct {
	limits  Limits
	regions []ndn.Name
	log     *slog.Logger
	rand    *rand.Rand
	seed    maphash.Seed
	host    Host
	checker checker

	now      time.Duration
	timers   wheel
	faces    map[FaceID]*Face
	lastFace FaceID
	handlers []handler

	fib        prefixTable[*fibEntry]
	strategies prefixTable[*Context]
	fallback   StrategyType
	pit        pit
	deadNonces deadNonceList
	store      store
	counters   Counters

	// Scratch space for the packet in hand, so that nothing is allocated for it.
	interest      ndn.Interest
	data          ndn.Data
	hashes        nameHashes
	otherHashes   nameHashes
	outFrame      ndn.Frame
	rewritten     []byte
	shortened     []byte
	matches       []*Pending
	hit           Hit
	arrival       Arrival
	deliveryRound uint64
	deliveries    []delivery
}

// Host is what an engine's owner adds to it. Strategies reach it through Context.Host.
type Host interface {
	// Resolve may replace the FIB's answer for a name, to supply routes that are found on demand.
	Resolve(name ndn.Name, fromFIB Route) Route
	// Resolving reports that Resolve does not know its answer yet. The engine then holds the
	// Interest back from the strategy, and asks again every millisecond or two.
	Resolving(name ndn.Name) bool
	// Accepts judges Data that was asked for. What it refuses counts as a NoRoute Nack from its sender.
	Accepts(data *ndn.Data) bool
}

// New returns an engine without faces or routes, at time 0.
func New(config Config) (*Engine, error) {
	if config.Strategy.New == nil || config.Policy.New == nil {
		return nil, errors.New("an engine needs a strategy and a cache policy")
	}
	e := &Engine{
		limits: Limits{
			Pending:        cmp.Or(config.Limits.Pending, 1<<18),
			PendingPerFace: cmp.Or(config.Limits.PendingPerFace, 1<<16),
			Originated:     cmp.Or(config.Limits.Originated, 1<<13),
			Lifetime:       cmp.Or(config.Limits.Lifetime, time.Hour),
		},
		regions:  config.Regions,
		log:      cmp.Or(config.Log, slog.New(slog.DiscardHandler)),
		rand:     rand.New(rand.NewChaCha8(config.Seed)),
		seed:     maphash.MakeSeed(),
		faces:    map[FaceID]*Face{},
		lastFace: lastReservedFace,
		fallback: config.Strategy,
	}
	e.store = store{engine: e, config: config.Cache, fallback: config.Policy, slots: make([]slot, 1)}
	if err := errors.Join(e.SetCachePolicy(config.Policy, nil), e.SetStrategy(nil, config.Strategy, nil)); err != nil {
		return nil, err
	}
	return e, nil
}

// SetHost attaches the host. Strategies and policies that need one are set after this.
func (e *Engine) SetHost(host Host) {
	e.host = host
	e.checker.verifier, _ = host.(verify.Verifier)
}

// Host returns what was given to SetHost, or nil.
func (e *Engine) Host() Host { return e.host }

// Now returns the time last given to Advance.
func (e *Engine) Now() time.Duration { return e.now }

// Rand returns the engine's seeded random numbers.
func (e *Engine) Rand() *rand.Rand { return e.rand }

// Advance moves time forward and runs the timers that are due.
func (e *Engine) Advance(now time.Duration) {
	e.now = max(e.now, now)
	for timer := e.timers.popDue(e.now); timer != nil; timer = e.timers.popDue(e.now) {
		if timer.pending != nil {
			e.onPendingTimer(timer.pending)
		} else {
			timer.fire()
		}
	}
	e.pit.recycle()
}

// NextDeadline returns when Advance is next needed, if at all. Any other call may change it.
func (e *Engine) NextDeadline() (at time.Duration, ok bool) { return e.timers.next() }

// Receive processes one whole frame. The engine may alter the payload, and keeps no reference to it.
// It must not be called from a Link, a Handler or a plug-in.
func (e *Engine) Receive(from *Face, frame *ndn.Frame) {
	switch {
	case from.removed || len(frame.Payload) == 0:
	case len(frame.Payload) > ndn.MaxPacketSize:
		e.CountDrop(DropMalformed)
	case !ndn.IsInterest(frame.Payload):
		if frame.Nack || e.data.Decode(frame.Payload) != nil {
			e.CountDrop(DropMalformed)
			break
		}
		from.Counters.InData++
		e.counters.InData++
		e.onData(from, frame, &e.data)
	case e.interest.Decode(frame.Payload) != nil || e.interest.Validate() != nil:
		e.CountDrop(DropMalformed)
	case frame.Nack:
		from.Counters.InNacks++
		e.counters.InNacks++
		e.onNack(from, frame, &e.interest)
	default:
		from.Counters.InInterests++
		e.counters.InInterests++
		e.onInterest(from, frame, &e.interest)
	}
	e.pit.recycle()
}

// Handler serves a protocol that ends at this forwarder. Exactly one of interest and data is set.
// The arguments are valid only during the call. It replies with Face.Send.
type Handler func(from *Face, frame *ndn.Frame, interest *ndn.Interest, data *ndn.Data)

type handler struct {
	prefix ndn.Name
	serve  Handler
}

// Handle gives all Interests and Data under prefix to serve, past the PIT and the content store.
// Scopes still apply.
func (e *Engine) Handle(prefix ndn.Name, serve Handler) {
	e.handlers = append(e.handlers, handler{prefix.Clone(), serve})
}

func (e *Engine) handlerFor(name ndn.Name) Handler {
	for i := range e.handlers {
		if name.HasPrefix(e.handlers[i].prefix) {
			return e.handlers[i].serve
		}
	}
	return nil
}
