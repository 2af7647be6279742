package daemon

import (
	"crypto/rand"
	"log/slog"
	"net/http"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/daemon/dirstore"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/face/gate"
	"github.com/icdn-go/icdn/internal/nfd/mgmt"
	"github.com/icdn-go/icdn/ndn"
)

// Daemon is a running node. Its methods are safe for concurrent use.
type Daemon struct {
	// settings and directory are those in force. The directory is nil on a plain forwarder.
	settings  atomic.Pointer[config.Config]
	directory atomic.Pointer[directory.Directory]
	// changing is held by a reload or the directory's store while it replaces them.
	changing     sync.Mutex
	draining     atomic.Bool
	stopWatching func()

	plugins    core.Plugins
	log        *slog.Logger
	node       *core.Node
	hub        *face.Hub
	management *mgmt.Server
	attachment *attachment
	services   *services // nil on a plain forwarder

	admin        *http.Server
	adminAddress string
	adminGate    gate.Gate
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
		Reassembly: c.Limits.Reassembly, StrangerRate: int(c.Limits.UDPStranger),
		MTU: c.MTU, Reliability: reliabilityOf(c.Reliability), IdleTimeout: c.IdleTimeout, WebOrigins: c.WebOrigins, Log: log,
	})
	err = d.startForwarding()
	if err == nil && d.services != nil {
		err = d.serveHTTP()
	}
	if err == nil && c.DNS != "" {
		err = d.serveDNS()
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

func (d *Daemon) startForwarding() (err error) {
	c := d.config()
	listeners := d.hub.NewListeners()
	if err := d.listen(listeners); err != nil {
		listeners.Abandon()
		return err
	}
	admission := admissionOf(c, c.Directory)
	// All of this is one turn of the lock, so that no packet meets a half-made node.
	d.hub.Do(func() {
		listeners.Serve()
		d.management = mgmt.Serve(d.node.Engine, d.hub, d.plugins, "icdnd "+Version())
		if c.Directory != nil {
			d.hub.SetIdentity(face.Identity{Name: c.Name, Key: c.Key, Directory: c.Directory})
		}
		d.hub.SetAdmission(admission)
		if !d.management.HasRoomForRoutes(len(c.Routes)) {
			err = errTooManyRoutes
			return
		}
		d.setStaticFaces(&config.Config{}, c)
		err = d.node.Start(d.hub)
		if err != nil {
			return
		}
		if c.Directory != nil {
			d.services = d.newServices()
		}
		if c.Attach != "" {
			d.attach()
		}
	})
	return err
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
	d.hub.Do(func() {
		status = d.node.Status()
		status.Links = d.links(status.Peers)
	})
	status.Drops["not_allowed"] += d.adminGate.NotAdmitted.Load()
	if s := d.services; s != nil {
		status.HTTP = core.HTTPStatus{Hits: s.gateway.Hits.Load(), Misses: s.gateway.Misses.Load(), Failures: s.gateway.Failures.Load()}
		status.Drops["http_connection_limit"] = s.connections.TooMany.Load()
		status.Drops["http_header_limit"] = s.longHeaders.Load()
		status.Drops["origin_lookup_limit"] = dirstore.RefusedLookups(d.directory.Load())
		status.Drops["not_allowed"] += s.connections.NotAdmitted.Load() + s.dnsNotAllowed.Load()
	}
	return status
}

// Locate explains where a name would be fetched from.
func (d *Daemon) Locate(name ndn.Name) (location core.Location) {
	d.hub.Do(func() { location = d.node.Locate(name) })
	return location
}
