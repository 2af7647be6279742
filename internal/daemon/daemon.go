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

	"github.com/icdn-go/icdn/internal/address"
	"github.com/icdn-go/icdn/internal/config"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/mgmt"
	"github.com/icdn-go/icdn/ndn"
)

// Daemon is a running node. Its methods are safe for concurrent use.
type Daemon struct {
	config     *config.Config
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

// Start opens a node's sockets and returns once it is forwarding.
func Start(c *config.Config, plugins core.Plugins, log *slog.Logger) (*Daemon, error) {
	options := c.Core(plugins)
	options.Log = log
	_, _ = rand.Read(options.Seed[:]) // never fails
	node, err := core.New(options)
	if err != nil {
		return nil, err
	}
	d := &Daemon{config: c, log: log, node: node}
	d.hub = face.NewHub(node.Engine, face.Options{
		MaxFaces: c.Limits.Faces, SendQueue: int(c.Limits.SendQueue), SendQueues: int(c.Limits.SendQueues),
		MTU: c.MTU, IdleTimeout: c.IdleTimeout, WebOrigins: c.WebOrigins, Log: log,
	})
	// All of this is one turn of the lock, so that no packet meets a half-made node.
	d.hub.Do(func() {
		d.management = mgmt.Serve(node.Engine, d.hub, plugins, "icdnd "+Version())
		if err = d.listen(); err == nil {
			err = errors.Join(d.openStaticFaces(), node.Start(d.hub))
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
	return d, nil
}

// Close stops the node at once.
func (d *Daemon) Close() {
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
	c := d.config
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

func (d *Daemon) openStaticFaces() error {
	for _, static := range d.config.Faces {
		e := d.hub.Open(config.Address(static.Address))
		e.Encoder.MTU = cmp.Or(static.MTU, e.Encoder.MTU)
	}
	for _, route := range d.config.Routes {
		if err := d.management.AddStaticRoute(route.Prefix, d.hub.Open(config.Address(route.Face)).Face, route.Cost); err != nil {
			return err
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
	return d.config.Attach
}

// Ready reports whether the node knows which of its neighbours are up and, if it is attached to a
// forwarder, has registered there.
func (d *Daemon) Ready() (ready bool) {
	d.hub.Do(func() {
		ready = (d.node.View == nil || d.node.View.Ready()) && (d.attachment == nil || d.attachment.registered())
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
		status.Drops["http_connection_limit"] = s.refused.Load()
	}
	return status
}

// Locate explains where a name would be fetched from.
func (d *Daemon) Locate(name ndn.Name) (location core.Location) {
	d.hub.Do(func() { location = d.node.Locate(name) })
	return location
}
