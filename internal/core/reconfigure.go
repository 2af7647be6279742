package core

import (
	"errors"
	"maps"
	"slices"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

// One call of ResizeCache evicts about this much at most.
const (
	shrinkBytes   = 1 << 20
	shrinkPackets = 1024
)

// Reconfigure follows the cache policy and the strategies of options that Check has passed. Plug-ins whose
// settings are the same stay as they are.
//
// A plug-in may still refuse to start. The old choices are then in force again, although the strategies
// that had been replaced by then have forgotten what they had measured.
func (n *Node) Reconfigure(options Options) error {
	next := n.options
	next.Policy = options.Policy
	next.Strategies = options.Strategies
	oldPolicy, oldStrategies := n.options.choices()
	policy, strategies := next.choices()

	// The cache policy comes last, since going back to the old one would lose its order of eviction.
	inForce := n.Engine.Strategies()
	replaced, err := n.setStrategies(strategies, oldStrategies)
	if err == nil && policy.String() != oldPolicy.String() {
		err = n.setPolicy(policy)
	}
	if err != nil {
		return errors.Join(err, n.restoreStrategies(replaced, inForce))
	}
	for uri := range oldStrategies {
		if _, stays := strategies[uri]; !stays {
			_ = n.Engine.UnsetStrategy(ndn.MustParseName(uri)) // It fails only for "/", which always stays.
		}
	}
	n.options = next
	return nil
}

// setStrategies sets those that differ from before. It returns the prefixes that it has set, also after an error.
func (n *Node) setStrategies(strategies, before map[string]Choice) (set []ndn.Name, err error) {
	for _, uri := range slices.Sorted(maps.Keys(strategies)) {
		if strategies[uri].String() == before[uri].String() {
			continue
		}
		if err := n.setStrategy(uri, strategies[uri]); err != nil {
			return set, &KeyError{"strategies." + uri, err}
		}
		set = append(set, ndn.MustParseName(uri))
	}
	return set, nil
}

// restoreStrategies gives prefixes the choices that they had in an earlier table, from the config or from management.
func (n *Node) restoreStrategies(prefixes []ndn.Name, table []fw.StrategyChoice) error {
	var problems []error
	for _, prefix := range prefixes {
		at := slices.IndexFunc(table, func(choice fw.StrategyChoice) bool { return choice.Prefix.Equal(prefix) })
		if at < 0 {
			problems = append(problems, n.Engine.UnsetStrategy(prefix))
		} else {
			problems = append(problems, n.Engine.SetStrategy(prefix, table[at].Type, table[at].Params))
		}
	}
	return errors.Join(problems...)
}

// ResizeCache takes one short step towards a size, and reports whether that was the last. The caller can
// forward packets between the steps.
func (n *Node) ResizeCache(wanted fw.CacheConfig) (done bool) {
	held := n.Engine.Counters()
	step := wanted
	step.Bytes = max(wanted.Bytes, held.CacheBytes-shrinkBytes)
	if wanted.Packets > 0 {
		step.Packets = max(wanted.Packets, held.CachePackets-shrinkPackets)
	}
	n.Engine.SetCache(step)
	return step == wanted
}
