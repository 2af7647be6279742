package core

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/icdn-go/icdn/cachepolicy/fifo"
	"github.com/icdn-go/icdn/cachepolicy/hotcold"
	"github.com/icdn-go/icdn/cachepolicy/lru"
	"github.com/icdn-go/icdn/cachepolicy/sieve"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/support/yamlfile"
	"github.com/icdn-go/icdn/strategy/asf"
	"github.com/icdn-go/icdn/strategy/bestroute"
	"github.com/icdn-go/icdn/strategy/cstrategy"
	"github.com/icdn-go/icdn/strategy/multicast"
	"github.com/icdn-go/icdn/strategy/nearestreplica"
	"github.com/icdn-go/icdn/strategy/routed"
	"github.com/icdn-go/icdn/strategy/swarm"
)

// Plugins are the strategies and cache policies that a build offers by name.
type Plugins struct {
	Strategies []fw.StrategyType
	Policies   []fw.PolicyType
}

// Builtins returns those of the stock build.
func Builtins() Plugins {
	return Plugins{
		Strategies: []fw.StrategyType{
			cstrategy.Type(), bestroute.Type(), asf.Type(), multicast.Type(), routed.Type(), nearestreplica.Type(), swarm.Type(),
		},
		Policies: []fw.PolicyType{hotcold.Type(), lru.Type(), fifo.Type(), sieve.Type()},
	}
}

// With returns these plug-ins followed by more. Each of those needs a name that is not taken yet.
func (p Plugins) With(more Plugins) (Plugins, error) {
	all := Plugins{Strategies: slices.Clone(p.Strategies), Policies: slices.Clone(p.Policies)}
	const problem = "plug-in %q needs a name of its own and a New function"
	for _, typ := range more.Strategies {
		_, unknown := all.Strategy(typ.Name)
		if typ.Name == "" || unknown == nil || typ.New == nil {
			return Plugins{}, fmt.Errorf(problem, typ.Name)
		}
		all.Strategies = append(all.Strategies, typ)
	}
	for _, typ := range more.Policies {
		_, unknown := all.Policy(typ.Name)
		if typ.Name == "" || unknown == nil || typ.New == nil {
			return Plugins{}, fmt.Errorf(problem, typ.Name)
		}
		all.Policies = append(all.Policies, typ)
	}
	return all, nil
}

func strategyName(t fw.StrategyType) string { return t.Name }

func policyName(t fw.PolicyType) string { return t.Name }

// Strategy finds a strategy by name, in any letter case.
func (p Plugins) Strategy(name string) (fw.StrategyType, error) {
	return find(p.Strategies, strategyName, "strategy", name)
}

// Policy finds a cache policy by name, in any letter case.
func (p Plugins) Policy(name string) (fw.PolicyType, error) {
	return find(p.Policies, policyName, "cache policy", name)
}

func find[T any](plugins []T, nameOf func(T) string, kind, name string) (found T, err error) {
	var known []string
	for _, plugin := range plugins {
		if strings.EqualFold(nameOf(plugin), name) {
			return plugin, nil
		}
		known = append(known, nameOf(plugin))
	}
	return found, fmt.Errorf("no %s is named %q; %s", kind, name, yamlfile.Suggest(name, known))
}

// Choice is a plug-in's name with its parameters. In YAML it is either "name key=value ..." or
// {name: ..., params: {...}}.
type Choice struct {
	Name   string    `yaml:"name"`
	Params fw.Params `yaml:"params"`
}

// UnmarshalText parses "name key=value ...".
func (c *Choice) UnmarshalText(text []byte) error {
	words := strings.Fields(string(text))
	if len(words) == 0 {
		return errors.New("want a name")
	}
	*c = Choice{Name: words[0], Params: fw.Params{}}
	for _, word := range words[1:] {
		key, value, ok := strings.Cut(word, "=")
		if !ok {
			return fmt.Errorf("parameter %q is not key=value", word)
		}
		c.Params[key] = value
	}
	return nil
}

// MarshalText returns the one-line form.
func (c Choice) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

func (c Choice) String() string {
	text := c.Name
	for _, key := range slices.Sorted(maps.Keys(c.Params)) {
		text += " " + key + "=" + c.Params[key]
	}
	return text
}
