// Package node is what a custom build of icdnd imports:
//
//	func main() {
//		node.Main(node.Strategy(random.Type()))
//	}
//
// The build has every command of the stock one, and its plug-ins can be chosen by name in the config,
// with nfdc, and in the testbed.
package node

import (
	"fmt"
	"os"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cli"
	"github.com/icdn-go/icdn/internal/core"
)

// Plugin adds a strategy or a cache policy to a build.
type Plugin struct {
	addTo func(*core.Plugins) error
}

// Strategy offers a strategy under its type's name.
func Strategy(typ fw.StrategyType) Plugin {
	return Plugin{func(plugins *core.Plugins) error {
		_, err := plugins.Strategy(typ.Name)
		plugins.Strategies = append(plugins.Strategies, typ)
		return checkType(typ.Name, err == nil, typ.New != nil)
	}}
}

// CachePolicy offers a cache policy under its type's name.
func CachePolicy(typ fw.PolicyType) Plugin {
	return Plugin{func(plugins *core.Plugins) error {
		_, err := plugins.Policy(typ.Name)
		plugins.Policies = append(plugins.Policies, typ)
		return checkType(typ.Name, err == nil, typ.New != nil)
	}}
}

func checkType(name string, taken, hasNew bool) error {
	if name == "" || taken || !hasNew {
		return fmt.Errorf("plug-in %q needs a name of its own and a New function", name)
	}
	return nil
}

// Main runs the command line with the built-in plug-ins and these, and exits.
func Main(extra ...Plugin) {
	plugins := core.Builtins()
	for _, plugin := range extra {
		if err := plugin.addTo(&plugins); err != nil {
			fmt.Fprintln(os.Stderr, "icdnd:", err)
			os.Exit(1)
		}
	}
	os.Exit(cli.Run(plugins))
}
