// Package daemon runs one node on real sockets.
package daemon

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"runtime/debug"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/address"
	"github.com/icdn-go/icdn/internal/config"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/mgmt"
	"github.com/icdn-go/icdn/ndn"
)

// Daemon is a running node. Its methods are safe for concurrent use.
type Daemon struct {
	// settings and directory are those in force. The directory is nil on a plain forwarder.
	settings       atomic.Pointer[config.Config]
	directory      atomic.Pointer[directory.Directory]
	draining       atomic.Bool
	stopWatching   func()
	addedListeners []string

	plugins    core.Plugins
	log        *slog.Logger
	node       *core.Node
	hub        *face.Hub
	management *mgmt.Server
	attachment *attachment
	services   *services // nil on a plain forwarder

	admin        *http.Server
	adminAddress string
}

// Version returns the build's version.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

func (d *Daemon) config() *config.Config { return d.settings.Load() }

// Start takes charge of a config, opens the node's sockets and returns once it is forwarding.
func Start(c *config.Config, plugins core.Plugins, log *slog.Logger) (*Daemon, error) {
	options := c.Core(plugins)
	options.Log = log
	_, _ = rand.Read(options.Seed[:]) // never fails
	node, err := core.New(options)
	if err != nil {
		return nil, err
	}
	d := &Daemon{plugins: plugins, log: log, node: node, stopWatching: c.Close}
	d.settings.Store(c)
	d.directory.Store(c.Directory)
	d.hub = face.NewHub(node.Engine, face.Options{
		MaxFaces: c.Limits.Faces, SendQueue: int(c.Limits.SendQueue), SendQueues: int(c.Limits.SendQueues),
		MTU: c.MTU, IdleTimeout: c.IdleTimeout, WebOrigins: c.WebOrigins, Log: log,
	})
	// All of this is one turn of the lock, so that no packet meets a half-made node.
	d.hub.Do(func() {
		d.management = mgmt.Serve(node.Engine, d.hub, plugins, "icdnd "+Version())
		if err = d.listen(); err == nil {
			err = errors.Join(d.setStaticFaces(&config.Config{}, c), node.Start(d.hub))
		}
		if err == nil && c.Directory != nil {
			d.services = d.newServices()
		}
		if err == nil && c.Attach != "" {
			d.attach()
		}
	})
	if err == nil && d.services != nil {
		err = d.serveHTTP()
	}
	if err == nil {
		err = d.serveAdmin()
	}
	if err != nil {
		d.Close()
		return nil, err
	}
	d.stopWatching = d.watchDirectory(c)
	return d, nil
}

// Close stops the node at once.
func (d *Daemon) Close() {
	d.stopWatching()
	if d.admin != nil {
		_ = d.admin.Close() // its only error is a listener's, which holds nothing
	}
	if d.services != nil {
		d.services.close()
	}
	d.hub.Close()
}

// listen opens the node's own address in the directory first, so that packets to neighbours leave from it.
func (d *Daemon) listen() error {
	c := d.config()
	var own address.Address
	covers := func(uri string) bool {
		a := config.Address(uri)
		return a.Scheme == own.Scheme && a.Port == own.Port
	}
	if c.Directory != nil && !c.Relayed {
		own = config.Address(c.Directory.Node(c.Name).Address)
		if !slices.ContainsFunc(c.Listen, covers) {
			if err := d.hub.Listen(own); err != nil {
				return c.Errorf("name", "cannot listen on %s, this node's address in the directory: %w; behind NAT, add that port to `listen`", own, err)
			}
		}
	}
	for _, first := range []bool{true, false} {
		for i, uri := range c.Listen {
			if covers(uri) != first {
				continue
			}
			if err := d.hub.Listen(config.Address(uri)); err != nil {
				return c.Errorf(fmt.Sprintf("listen[%d]", i), "cannot listen on %s: %w", uri, err)
			}
		}
	}
	if len(c.Listen) == 0 && c.Attach == "" {
		return d.listenByDefault()
	}
	return nil
}

func (d *Daemon) listenByDefault() error {
	sockets := address.DefaultSockets()
	if systemErr := d.hub.Listen(sockets[0]); systemErr != nil {
		if err := d.hub.Listen(sockets[1]); err != nil {
			return fmt.Errorf("cannot listen on %s (%w) or %s (%w); set `listen` in a config file", sockets[0], systemErr, sockets[1], err)
		}
	}
	for _, uri := range []string{"udp4://127.0.0.1:6363", "tcp4://127.0.0.1:6363", "udp6://[::1]:6363", "tcp6://[::1]:6363"} {
		if slices.Contains(d.hub.Channels(), uri) {
			continue
		}
		if err := d.hub.Listen(config.Address(uri)); err != nil && strings.Contains(uri, "4://") {
			d.log.Warn("not listening on the default port", "address", uri, "cause", err)
		}
	}
	return nil
}

// setStaticFaces moves from one config's faces and routes to another's.
func (d *Daemon) setStaticFaces(old, next *config.Config) error {
	unused := map[*face.Endpoint]bool{}
	for _, route := range old.Routes {
		if e := d.hub.Find(config.Address(route.Face)); e != nil {
			d.management.RemoveStaticRoute(route.Prefix, e.Face)
			unused[e] = true
		}
	}
	for _, static := range old.Faces {
		if e := d.hub.Find(config.Address(static.Address)); e != nil {
			unused[e] = true
		}
	}
	for _, static := range next.Faces {
		e := d.hub.Open(config.Address(static.Address))
		if delete(unused, e); e.Encoder.MTU != 0 {
			e.Encoder.MTU = cmp.Or(static.MTU, next.MTU, ndn.MaxPacketSize)
		}
	}
	for _, route := range next.Routes {
		e := d.hub.Open(config.Address(route.Face))
		delete(unused, e)
		if err := d.management.AddStaticRoute(route.Prefix, e.Face, route.Cost); err != nil {
			return err
		}
	}
	for e := range unused {
		if !e.Held() {
			e.SetPersistency(face.OnDemand)
		}
	}
	return nil
}

// Channels returns the URIs that the node listens on.
func (d *Daemon) Channels() (uris []string) {
	d.hub.Do(func() { uris = slices.Clone(d.hub.Channels()) })
	return uris
}

// ClientTransport returns the value of NDN_CLIENT_TRANSPORT for this node's applications, or "".
func (d *Daemon) ClientTransport() string {
	channels := d.Channels()
	for _, scheme := range []string{"unix", "tcp"} {
		if at := slices.IndexFunc(channels, func(uri string) bool { return strings.HasPrefix(uri, scheme) }); at >= 0 {
			return strings.NewReplacer("0.0.0.0", "127.0.0.1", "[::]", "[::1]").Replace(channels[at])
		}
	}
	return d.config().Attach
}

// Ready reports whether the node knows which of its neighbours are up and, if it is attached to a
// forwarder, has registered there. A draining node is not ready.
func (d *Daemon) Ready() (ready bool) {
	d.hub.Do(func() {
		ready = !d.draining.Load() && (d.node.View == nil || d.node.View.Ready()) && (d.attachment == nil || d.attachment.registered())
	})
	return ready
}

// Inspect calls look with the node held still.
func (d *Daemon) Inspect(look func(*core.Node)) { d.hub.Do(func() { look(d.node) }) }

// Status returns the node's present state.
func (d *Daemon) Status() (status core.Status) {
	d.hub.Do(func() { status = d.node.Status() })
	if s := d.services; s != nil {
		status.HTTP = core.HTTPStatus{Hits: s.gateway.Hits.Load(), Misses: s.gateway.Misses.Load(), Failures: s.gateway.Failures.Load()}
		status.Drops["http_connection_limit"] = s.connections.refused.Load()
	}
	return status
}

// Locate explains where a name would be fetched from.
func (d *Daemon) Locate(name ndn.Name) (location core.Location) {
	d.hub.Do(func() { location = d.node.Locate(name) })
	return location
}
