package mgmt

import (
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/client/nfdproto"
	"github.com/icdn-go/icdn/ndn"
)

const (
	flagAdmit = 1
	flagServe = 2
	// eraseBatch packets go in one command, so that forwarding is not held up; nfdc asks again.
	eraseBatch     = 256
	maxChoices     = 4096
	strategyPrefix = nfdproto.Prefix + "\x08\x08strategy"
)

func cacheFlags(cache fw.CacheConfig) uint64 {
	return bit(!cache.NoAdmit, flagAdmit) | bit(!cache.NoServe, flagServe)
}

// cacheCapacity is in packets, as NFD counts. Without such a bound it is the most that the bytes allow.
func cacheCapacity(cache fw.CacheConfig) uint64 {
	if cache.Packets != 0 {
		return uint64(max(cache.Packets, 0))
	}
	return uint64(fw.CacheConfig{Bytes: cache.Bytes}.Holds(1))
}

func (s *Server) configureCache(r *request) {
	cache := s.engine.Cache()
	flags := masked(r, cacheFlags(cache))
	cache.NoAdmit, cache.NoServe = flags&flagAdmit == 0, flags&flagServe == 0
	if r.Has(nfdproto.Capacity) {
		if cache.Packets = int(min(r.Number(nfdproto.Capacity, 0), math.MaxInt32)); cache.Packets == 0 {
			cache.Packets = -1
		}
	}
	s.engine.SetCache(cache)
	r.succeed(nfdproto.Parameters{nfdproto.Capacity: cacheCapacity(cache), nfdproto.Flags: cacheFlags(cache)})
}

func (s *Server) eraseCache(r *request) {
	count := r.Number(nfdproto.Count, math.MaxUint64)
	if count == 0 {
		r.fail(400, nil, "Count must be positive")
		return
	}
	erased, more := s.engine.Erase(r.prefix(), int(min(count, eraseBatch)))
	body := nfdproto.Parameters{nfdproto.Name: r.prefix(), nfdproto.Count: uint64(erased)}
	if more && count > eraseBatch {
		body[nfdproto.Capacity] = uint64(eraseBatch)
	}
	r.succeed(body)
}

// strategyName returns /localhost/nfd/strategy/<name>/<version>[/key~value...].
func strategyName(choice fw.StrategyChoice) ndn.Name {
	name := ndn.Name(strategyPrefix).Append(ndn.Generic(choice.Type.Name), ndn.NumberComponent(ndn.TypeVersion, choice.Type.Version))
	for _, key := range slices.Sorted(maps.Keys(choice.Params)) {
		name = name.Append(ndn.Generic(key + "~" + choice.Params[key]))
	}
	return name
}

func (s *Server) setStrategy(r *request) {
	name := r.Parameters[nfdproto.Strategy].(ndn.Name)
	if !name.HasPrefix(ndn.Name(strategyPrefix)) {
		r.fail(404, nil, "A strategy's name starts with /localhost/nfd/strategy")
		return
	}
	label, rest := name[len(strategyPrefix):].Cut()
	typ, err := s.plugins.Strategy(string(label.Value()))
	if err != nil {
		r.fail(404, nil, "%v", err)
		return
	}
	params := fw.Params{}
	for component := range rest.Components() {
		version, isVersion := component.Version()
		key, value, isParam := strings.Cut(string(component.Value()), "~")
		switch {
		case isVersion && version != max(typ.Version, 1):
			r.fail(404, nil, "Strategy %s has only version %d", typ.Name, max(typ.Version, 1))
			return
		case !isVersion && !isParam:
			r.fail(409, nil, "Strategy parameter %s is not key~value", component)
			return
		case !isVersion:
			params[key] = value
		}
	}
	if r.prefix().Len() > fw.MaxPrefixLength {
		r.fail(414, nil, "Prefix has too many components (limit is %d)", fw.MaxPrefixLength)
	} else if len(s.engine.Strategies()) >= maxChoices && !s.engine.StrategyFor(r.prefix()).Prefix.Equal(r.prefix()) {
		r.fail(503, nil, "The strategy table is full")
	} else if err := s.engine.SetStrategy(r.prefix(), typ, params); err != nil {
		r.fail(409, nil, "%v", err)
	} else {
		r.succeed(nfdproto.Parameters{nfdproto.Name: r.prefix(), nfdproto.Strategy: strategyName(s.engine.StrategyFor(r.prefix()))})
	}
}

func (s *Server) unsetStrategy(r *request) {
	if err := s.engine.UnsetStrategy(r.prefix()); err != nil {
		r.fail(400, nil, "%v", err)
		return
	}
	r.succeed(nfdproto.Parameters{nfdproto.Name: r.prefix()})
}
