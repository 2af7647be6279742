package fw

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

// Strategy decides where Interests go. Embed BaseStrategy, write OnInterest, and override what else
// you need. Packets given to a trigger are valid only during the call. After a change of strategy,
// any trigger may be the first that a strategy sees of a Pending.
type Strategy interface {
	// OnInterest is called for every Interest that the cache cannot answer, retransmissions and
	// other consumers' requests for the same Data included.
	OnInterest(p *Pending, from *InRecord)
	// OnData is called before Data is cached and sent downstream. Then p ends, unless it lingers.
	OnData(p *Pending, arrival *Arrival)
	// OnNack is called when an upstream refuses p. If that leaves no upstream pending and no timer
	// set, p ends.
	OnNack(p *Pending, from *OutRecord)
	// OnCacheHit is called before cached Data is sent.
	OnCacheHit(hit *Hit)
	// OnTimer is called at the time asked for with Pending.WakeAfter.
	OnTimer(p *Pending)
	// OnExpire is called when p's lifetime is over without Data. Then p ends.
	OnExpire(p *Pending)

	embedsBaseStrategy()
}

// NextHopWatcher is a Strategy that wants to hear of new next hops for its pending Interests.
type NextHopWatcher interface {
	OnNewNextHop(p *Pending, hop NextHop)
}

// LoopWatcher is a Strategy that wants to hear of Interests that are dropped because their nonce has
// been seen before. Without it, each gets a Duplicate Nack.
type LoopWatcher interface {
	// OnLoop returns whether the sender is to get that Nack.
	OnLoop(from *Face, interest *ndn.Interest) (nack bool)
}

// BaseStrategy supplies a trigger that does nothing for all but OnInterest. Embedding it keeps a
// strategy compiling when triggers are added.
type BaseStrategy struct{}

// OnData does nothing.
func (BaseStrategy) OnData(*Pending, *Arrival) {}

// OnNack does nothing.
func (BaseStrategy) OnNack(*Pending, *OutRecord) {}

// OnCacheHit does nothing.
func (BaseStrategy) OnCacheHit(*Hit) {}

// OnTimer does nothing.
func (BaseStrategy) OnTimer(*Pending) {}

// OnExpire does nothing.
func (BaseStrategy) OnExpire(*Pending) {}

func (BaseStrategy) embedsBaseStrategy() {} //nolint:unused // it only makes strategies embed the type

// Arrival is Data that came from upstream.
type Arrival struct {
	Data *ndn.Data
	From *Face
	// Tag and Congested are from the frame's headers.
	Tag       uint64
	Congested bool
	// NoCache keeps the Data out of the content store. It starts as the frame asks; the strategy may set it.
	NoCache bool
	// ReplyTag may be set by the strategy. It goes to the downstreams whose Interests had a tag.
	ReplyTag uint64
	// Age may be set by the strategy, for Data that has been in another cache. It goes stale so much sooner.
	Age time.Duration
	// Ignore may be set by the strategy. The Interest then stays pending, and the Data is not cached.
	Ignore bool
}

// Hit is an Interest that the content store answers.
type Hit struct {
	Interest *ndn.Interest
	Data     *ndn.Data
	From     *Face
	// Tag is the Interest's.
	Tag uint64
	// Age is how long ago the Data was cached, plus its Arrival.Age.
	Age time.Duration
	// Prefetched is true on the first read of Data that only a strategy had asked for. StoredTag is
	// then the low 16 bits of the ReplyTag that it arrived with.
	Prefetched bool
	StoredTag  uint64
	// ReplyTag may be set by the strategy. It is sent if the Interest had a tag.
	ReplyTag uint64
}

// StrategyType names a strategy and makes one instance of it for each prefix that chooses it.
type StrategyType struct {
	Name string
	// Version appears in the strategy's NFD name. Zero means 1.
	Version uint64
	New     func(*Context) (Strategy, error)
}

// StrategyChoice is a row of the strategy table.
type StrategyChoice struct {
	Prefix   ndn.Name
	Type     StrategyType
	Params   Params
	Strategy Strategy
}

// SetStrategy chooses the strategy for a prefix. Pending Interests stay pending. After an error
// nothing has changed.
func (e *Engine) SetStrategy(prefix ndn.Name, typ StrategyType, params Params) error {
	hashes, err := e.hashPrefix(prefix)
	if err != nil {
		return err
	}
	typ.Version = max(typ.Version, 1)
	context := &Context{engine: e, prefix: prefix.Clone(), typ: typ, params: params}
	context.onPanic = func() {
		if err := e.SetStrategy(context.prefix, e.fallback, nil); err != nil {
			panic(err)
		}
	}
	if context.strategy, err = construct(context, typ.New); err != nil {
		return fmt.Errorf("strategy %s: %w", typ.Name, err)
	}
	before := e.strategies.values()
	if old := e.strategies.get(hashes.whole()); old != nil {
		old.retired = true
	}
	e.strategies.put(hashes, context)
	e.reassign(before)
	return nil
}

// UnsetStrategy lets a prefix inherit its strategy again.
func (e *Engine) UnsetStrategy(prefix ndn.Name) error {
	if len(prefix) == 0 {
		return errors.New("the strategy for / cannot be unset")
	}
	hashes, _ := e.hashPrefix(prefix) // one that is too long is not there
	if old := e.strategies.get(hashes.whole()); old != nil {
		before := e.strategies.values()
		old.retired = true
		e.strategies.remove(hashes)
		e.reassign(before)
	}
	return nil
}

// Strategies returns the strategy table in canonical order.
func (e *Engine) Strategies() []StrategyChoice {
	var choices []StrategyChoice
	for _, context := range e.strategies.values() {
		choices = append(choices, context.choice())
	}
	return choices
}

// StrategyFor returns the choice that governs a name.
func (e *Engine) StrategyFor(name ndn.Name) StrategyChoice {
	e.otherHashes.compute(e.seed, name)
	return e.strategies.longest(e.otherHashes, nil).choice()
}

// reassign hands each pending Interest of the given strategies to the one that now governs it.
func (e *Engine) reassign(contexts []*Context) {
	for _, context := range contexts {
		for _, p := range slices.Clone(context.pending) {
			if e.strategies.longest(p.hashes, nil) == p.owner {
				continue
			}
			// A panic in a watcher changes the strategy table, so the new owner is looked up afterwards.
			p.owner.notifyEnd(p)
			p.owner.release(p)
			e.strategies.longest(p.hashes, nil).adopt(p)
		}
	}
}
