package daemon_test

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/icdn-go/icdn/cachepolicy/fifo"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon"
	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/strategy/bestroute"
)

// settings are a config file's keys, each with its value in YAML.
type settings map[string]string

// rig is one node with a folder for its files.
type rig struct {
	*daemon.Daemon
	t       *testing.T
	folder  string
	plugins core.Plugins
	// pluginsRefuse keeps the strategy and the cache policy named "moody" from starting.
	pluginsRefuse atomic.Bool
}

func newRig(t *testing.T) *rig {
	folder, err := os.MkdirTemp("", "icdn") //nolint:usetesting // t.TempDir is too long for a socket's path.
	daemontest.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(folder) })
	r := &rig{t: t, folder: folder}

	refusal := errors.New("the plug-in refuses")
	strategy := fw.StrategyType{Name: "moody", New: func(c *fw.Context) (fw.Strategy, error) {
		if r.pluginsRefuse.Load() {
			return nil, refusal
		}
		return bestroute.Type().New(c)
	}}
	policy := fw.PolicyType{Name: "moody", New: func(c *fw.Context) (fw.CachePolicy, error) {
		if r.pluginsRefuse.Load() {
			return nil, refusal
		}
		return fifo.Type().New(c)
	}}
	r.plugins, err = core.Builtins().With(core.Plugins{Strategies: []fw.StrategyType{strategy}, Policies: []fw.PolicyType{policy}})
	daemontest.Must(t, err)
	return r
}

func (r *rig) path(name string) string { return filepath.Join(r.folder, name) }

func (r *rig) write(name, text string) {
	daemontest.Must(r.t, os.WriteFile(r.path(name), []byte(text), 0o600))
}

// writeDirectory writes NAME.key, and NAME.yaml with a node "a" that has that key, followed by more YAML.
func (r *rig) writeDirectory(name, address, more string) {
	public, err := keyfile.Generate(r.path(name + ".key"))
	daemontest.Must(r.t, err)
	r.write(name+".yaml", fmt.Sprintf("nodes:\n  - {name: a, address: %q, public_key: %q}\n%s", address, public, more))
}

func (r *rig) load(s settings) (*config.Config, error) {
	var text strings.Builder
	for _, key := range slices.Sorted(maps.Keys(s)) {
		fmt.Fprintf(&text, "%s: %s\n", key, s[key])
	}
	r.write("node.yaml", text.String())
	return config.Load(r.path("node.yaml"), r.plugins)
}

func (r *rig) mustLoad(s settings) *config.Config {
	r.t.Helper()
	loaded, err := r.load(s)
	daemontest.Must(r.t, err)
	return loaded
}

// start leaves it to the caller to close the node.
func (r *rig) start(s settings) {
	r.t.Helper()
	var err error
	r.Daemon, err = daemon.Start(r.mustLoad(s), r.plugins, slog.New(slog.DiscardHandler))
	daemontest.Must(r.t, err)
}

func list(items ...string) string { return `["` + strings.Join(items, `", "`) + `"]` }
