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
	"os"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cli"
	"github.com/icdn-go/icdn/internal/core"
)

// Plugin adds a strategy or a cache policy to a build.
type Plugin struct {
	addTo func(*core.Plugins)
}

// Strategy offers a strategy under its type's name.
func Strategy(typ fw.StrategyType) Plugin {
	return Plugin{func(plugins *core.Plugins) { plugins.Strategies = append(plugins.Strategies, typ) }}
}

// CachePolicy offers a cache policy under its type's name.
func CachePolicy(typ fw.PolicyType) Plugin {
	return Plugin{func(plugins *core.Plugins) { plugins.Policies = append(plugins.Policies, typ) }}
}

// Main runs the command line with the built-in plug-ins and these, and exits.
func Main(extra ...Plugin) {
	var added core.Plugins
	for _, plugin := range extra {
		plugin.addTo(&added)
	}
	os.Exit(cli.Run(added))
}
