package daemon

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/daemon/logging"
	"github.com/icdn-go/icdn/internal/face/gate"
	"github.com/icdn-go/icdn/internal/web/front"
	"github.com/icdn-go/icdn/internal/web/front/certs"
	"github.com/icdn-go/icdn/internal/web/gateway"
	"github.com/icdn-go/icdn/internal/web/idns"
	"github.com/icdn-go/icdn/internal/web/inproc"
	"github.com/icdn-go/icdn/internal/web/mesh"
	"github.com/icdn-go/icdn/internal/web/purge"
)

// invalidationWait is how long a request that changes an object waits for the nodes to drop it.
const invalidationWait = time.Second

// services are what a node of a CDN runs beside its forwarder.
type services struct {
	node    *inproc.Node
	mesh    *mesh.Mesh
	gateway *gateway.Gateway
	purges  *purge.Service
	ctx     context.Context // ends at close
	cancel  context.CancelFunc

	server       *front.Server
	certificates certs.Store
	connections  gate.Gate
	longHeaders  atomic.Uint64
	httpAddress  string
	accessLog    *accessLog // nil if there is none

	dns           []*dns.Server
	dnsNotAllowed atomic.Uint64
}

func (d *Daemon) newServices() *services {
	c, s := d.config(), &services{}
	s.connections.Most = int64(cmp.Or(c.Limits.HTTPConnections, 4096))
	s.connections.Admits = func(ip netip.Addr) bool { return d.config().Allow.HTTP.Admits(ip) }
	node := &inproc.Node{
		Hub: d.hub, Engine: d.node.Engine, View: d.node.View, Name: c.Name, Log: d.log, HTTPLog: logging.ForHTTP(d.log),
		Directory: d.directory.Load, Key: func() ed25519.PrivateKey { return d.config().Key },
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.node, s.mesh, s.ctx, s.cancel = node, mesh.New(node), ctx, cancel
	s.gateway = gateway.New(node, s.mesh, gateway.Options{
		Memory: int64(cmp.Or(c.Limits.HTTPMemory, c.Cache.Size/8+8<<20)), Spool: int64(c.Limits.Spool), OriginTimeout: c.Limits.OriginTimeout,
		Trusts: func(ip netip.Addr) bool { return d.config().TrustedProxies.Lists(ip) },
		Invalidate: func(caller context.Context, scope gateway.Scope, except string) {
			waiting, done := context.WithTimeout(caller, invalidationWait)
			defer done()
			s.purges.Invalidate(waiting, scope, except)
		},
		Purge: func(caller context.Context, scope gateway.Scope) {
			waiting, done := context.WithTimeout(caller, invalidationWait)
			go func() {
				defer done()
				s.purges.Purge(ctx, scope)
			}()
			<-waiting.Done()
		},
	})
	s.purges = purge.New(node, s.mesh, s.gateway.Purge)
	go s.purges.Run(ctx)
	idns.Publish(s.mesh, d.gatewayState)
	return s
}

func (s *services) close() {
	s.cancel()
	if s.server != nil {
		_ = s.server.Close()
	}
	for _, server := range s.dns {
		_ = server.Shutdown() // it fails only if the server has stopped
	}
	s.gateway.Close()
	s.mesh.Close()
	if s.accessLog != nil {
		s.accessLog.close()
	}
}

// drain finishes this node's clients' requests, and then other nodes'.
func (s *services) drain(ctx context.Context) {
	if s.server != nil {
		_ = s.server.Shutdown(ctx) // what is left at the deadline is cut off by close
	}
	s.mesh.Drain(ctx)
}

// Scope reads a name or a URL.
func (d *Daemon) Scope(ctx context.Context, nameOrURL string) (gateway.Scope, error) {
	if d.services == nil {
		return gateway.ScopeOf(nameOrURL, func(string) *directory.Origin { return nil })
	}
	node := d.services.node
	scope, err := gateway.ScopeOf(nameOrURL, func(host string) *directory.Origin { return node.Site(ctx, host) })
	node.Origin(ctx, scope.Prefix) // so that Locate knows it
	return scope, err
}

// Explain says how a URL is cached. It returns nil for a name, and for a URL that is not a web site's.
func (d *Daemon) Explain(ctx context.Context, nameOrURL string) (*gateway.Explanation, error) {
	if d.services == nil || !gateway.IsURL(nameOrURL) {
		return nil, nil
	}
	return d.services.gateway.Explain(ctx, nameOrURL)
}

// Purge removes a scope from every node of the CDN, or from a plain forwarder.
func (d *Daemon) Purge(ctx context.Context, scope gateway.Scope) purge.Report {
	if d.services != nil {
		return d.services.purges.Purge(ctx, scope)
	}
	purge.Erase(d.hub, d.node.Engine, scope.Prefix)
	return purge.Report{Prefix: scope.Prefix, Confirmed: []string{d.Status().Name}, Unreached: []string{}}
}
