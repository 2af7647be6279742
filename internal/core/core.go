package core

import (
	"cmp"
	"crypto/ed25519"
	"fmt"
	"log/slog"

	"github.com/icdn-go/icdn/cachepolicy/lru"
	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
	"github.com/icdn-go/icdn/strategy/bestroute"
)

// pendingPerFace is the default in a CDN. It is well below a plain forwarder's, so that one consumer's
// flood cannot fill the node's own share at its origin.
const pendingPerFace = 1 << 14

// Options describe a node.
type Options struct {
	Name string
	// Directory is nil for a plain forwarder, which needs no Key.
	Directory *directory.Directory
	Key       ed25519.PrivateKey
	Cache     fw.CacheConfig
	// Policy defaults to hotcold with a directory, else lru.
	Policy Choice
	// Strategies are by prefix URI, and add to the defaults.
	Strategies map[string]Choice
	Limits     fw.Limits
	Regions    []ndn.Name
	Plugins    Plugins
	Seed       [32]byte
	Log        *slog.Logger
}

// Node is an engine and, in a CDN, its view.
type Node struct {
	Engine *fw.Engine
	View   *View // nil on a plain forwarder

	options Options
}

// KeyError is a mistake in the setting that a config file holds under Key.
type KeyError struct {
	Key string
	Err error
}

func (e *KeyError) Error() string { return fmt.Sprintf("%s: %v", e.Key, e.Err) }

// New returns a node that is ready for faces. Start completes it.
func New(options Options) (*Node, error) {
	if options.Directory != nil {
		options.Limits.PendingPerFace = cmp.Or(options.Limits.PendingPerFace, pendingPerFace)
	}
	engine, err := fw.New(fw.Config{
		Strategy: bestroute.Type(), Policy: lru.Type(), Cache: options.Cache, Limits: options.Limits,
		Regions: options.Regions, Seed: options.Seed, Log: options.Log,
	})
	return &Node{Engine: engine, options: options}, err
}

// Start joins the CDN, if there is a directory, and sets the cache policy and the strategies.
func (n *Node) Start(network partition.Network) error {
	o := &n.options
	if o.Directory != nil {
		config := partition.Config{Name: o.Name, Key: o.Key, Directory: o.Directory, Network: network, Log: o.Log}
		view, err := partition.Join(n.Engine, config)
		if err != nil {
			return &KeyError{"name", err}
		}
		n.View = &View{view, n.Engine.Host().(controls)}
	}
	policy, strategies := o.choices()
	if err := n.setPolicy(policy); err != nil {
		return err
	}
	_, err := n.setStrategies(strategies, nil)
	return err
}

// choices returns the cache policy and the strategies with their defaults, which are NFD's. In a CDN
// c-strategy governs "/": origins are found on demand, and it hands other names to best-route.
func (o *Options) choices() (policy Choice, strategies map[string]Choice) {
	policy = o.Policy
	strategies = map[string]Choice{"/": {Name: "best-route"}, "/localhost": {Name: "multicast"}, "/ndn/broadcast": {Name: "multicast"}}
	if o.Directory != nil {
		policy.Name, strategies["/"] = cmp.Or(policy.Name, "hotcold"), Choice{Name: "c-strategy"}
	}
	policy.Name = cmp.Or(policy.Name, "lru")
	for uri, choice := range o.Strategies {
		if prefix, err := ndn.ParseName(uri); err == nil {
			uri = prefix.String()
		}
		strategies[uri] = choice
	}
	return policy, strategies
}

func (n *Node) setPolicy(choice Choice) error {
	typ, err := n.options.Plugins.Policy(choice.Name)
	if err == nil {
		err = n.Engine.SetCachePolicy(typ, choice.Params)
	}
	if err != nil {
		return &KeyError{"cache.policy", err}
	}
	return nil
}

func (n *Node) setStrategy(uri string, choice Choice) error {
	prefix, err := ndn.ParseName(uri)
	if err != nil {
		return err
	}
	typ, err := n.options.Plugins.Strategy(choice.Name)
	if err != nil {
		return err
	}
	return n.Engine.SetStrategy(prefix, typ, choice.Params)
}

// Check builds a node without a network, since only a plug-in can judge its parameters.
func Check(options Options) error {
	node, err := New(options)
	if err != nil {
		return err
	}
	return node.Start(noNetwork{node.Engine})
}

type noNetwork struct{ engine *fw.Engine }

func (n noNetwork) Dial(string) *fw.Face { return n.engine.AddFace(n, false) }
func (noNetwork) Hangup(*fw.Face)        {}
func (noNetwork) Send(*ndn.Frame)        {}
