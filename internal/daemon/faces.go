package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/support/address"
)

// listen opens the node's own UDP address first, so that packets to neighbours leave from it. It opens
// a tls:// one last, since that can join a tcp:// listener on the same port. The lock must not be held.
func (d *Daemon) listen(listeners *face.Listeners) error {
	c := d.config()
	var own address.Address
	covers := func(uri string) bool {
		a := config.Address(uri)
		return a.Scheme == own.Scheme && a.Port == own.Port
	}
	if c.Directory != nil && !c.Relayed {
		own = config.Address(c.Directory.Node(c.Name).Address)
	}
	listenOnOwn := func() error {
		if own.Scheme == "" || slices.ContainsFunc(c.Listen, covers) {
			return nil
		}
		if err := listeners.Open(own); err != nil {
			return c.Errorf("name", "cannot listen on %s, this node's address in the directory: %w; behind NAT, add that port to `listen`", own, err)
		}
		return nil
	}
	steps := []func() error{listenOnOwn, func() error { return d.listenAsConfigured(listeners, covers) }}
	if own.Scheme == "tls" {
		slices.Reverse(steps)
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// listenAsConfigured begins with the addresses that stand for the node's own.
func (d *Daemon) listenAsConfigured(listeners *face.Listeners, covers func(uri string) bool) error {
	c := d.config()
	for _, first := range []bool{true, false} {
		for i, uri := range c.Listen {
			if covers(uri) != first {
				continue
			}
			if err := openConfigured(listeners, c, i); err != nil {
				return err
			}
		}
	}
	if len(c.Listen) == 0 && c.Attach == "" {
		return d.listenByDefault(listeners)
	}
	return nil
}

// openConfigured opens one address of the config's `listen`.
func openConfigured(listeners *face.Listeners, c *config.Config, index int) error {
	uri := c.Listen[index]
	if err := listeners.Open(config.Address(uri)); err != nil {
		return c.Errorf(fmt.Sprintf("listen[%d]", index), "cannot listen on %s: %w", uri, err)
	}
	return nil
}

func (d *Daemon) listenByDefault(listeners *face.Listeners) error {
	sockets := address.DefaultSockets()
	if systemErr := listeners.Open(sockets[0]); systemErr != nil {
		if err := listeners.Open(sockets[1]); err != nil {
			return fmt.Errorf("cannot listen on %s (%w) or %s (%w); set `listen` in a config file", sockets[0], systemErr, sockets[1], err)
		}
	}
	for _, uri := range []string{"udp4://127.0.0.1:6363", "tcp4://127.0.0.1:6363", "udp6://[::1]:6363", "tcp6://[::1]:6363"} {
		if slices.Contains(listeners.Channels(), uri) {
			continue
		}
		if err := listeners.Open(config.Address(uri)); err != nil && strings.Contains(uri, "4://") {
			d.log.Warn("not listening on the default port", "address", uri, "cause", err)
		}
	}
	return nil
}

var errTooManyRoutes = errors.New("routes: the RIB has no room for so many")

// setStaticFaces moves from one config's faces and routes to another's, for which the RIB must have room.
// It needs the lock. The faces look up their hosts and connect in the background.
func (d *Daemon) setStaticFaces(old, next *config.Config) {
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
		delete(unused, e)
		if e.Encoder.MTU != 0 {
			e.Encoder.MTU = cmp.Or(static.MTU, e.DefaultMTU())
			e.SetReliability(reliabilityOf(cmp.Or(static.Reliability, next.Reliability)))
		}
	}
	for _, route := range next.Routes {
		e := d.hub.Open(config.Address(route.Face))
		delete(unused, e)
		_ = d.management.AddStaticRoute(route.Prefix, e.Face, route.Cost) // The config has checked the prefix.
	}
	for e := range unused {
		if !e.Held() {
			e.SetPersistency(face.OnDemand)
		}
	}
}

func reliabilityOf(setting *bool) face.Reliability {
	switch {
	case setting == nil:
		return face.ReliableIfShared
	case *setting:
		return face.ReliableAlways
	}
	return face.ReliableNever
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
