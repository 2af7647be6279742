package daemon

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"math"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/gateway"
	"github.com/icdn-go/icdn/internal/inproc"
	"github.com/icdn-go/icdn/internal/logging"
	"github.com/icdn-go/icdn/internal/mesh"
	"github.com/icdn-go/icdn/internal/purge"
)

// invalidationWait is how long a request that changes an object waits for the nodes to drop it.
const invalidationWait = time.Second

// services are what a node of a CDN runs beside its forwarder.
type services struct {
	node    *inproc.Node
	mesh    *mesh.Mesh
	gateway *gateway.Gateway
	purges  *purge.Service
	cancel  context.CancelFunc

	server      *http.Server
	connections connectionLimit
	httpAddress string
	accessLog   *gateway.AccessLog
	logFile     atomic.Pointer[os.File]
}

func (d *Daemon) newServices() *services {
	c, s := d.config(), &services{}
	s.connections.most = int64(cmp.Or(c.Limits.HTTPConnections, 4096))
	node := &inproc.Node{
		Hub: d.hub, Engine: d.node.Engine, View: d.node.View, Name: c.Name, Log: d.log,
		Directory: d.directory.Load, Key: func() ed25519.PrivateKey { return d.config().Key },
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.node, s.mesh, s.cancel = node, mesh.New(node), cancel
	s.gateway = gateway.New(node, s.mesh, gateway.Options{
		Memory: int64(cmp.Or(c.Limits.HTTPMemory, c.Cache.Size/8+8<<20)), Spool: int64(c.Limits.Spool), OriginTimeout: c.Limits.OriginTimeout,
		Broadcast: func(caller context.Context, scope gateway.Scope) {
			waiting, done := context.WithTimeout(caller, invalidationWait)
			go func() {
				defer done()
				s.purges.Purge(ctx, scope)
			}()
			<-waiting.Done()
		},
	})
	s.purges = purge.New(node, s.mesh, func(scope gateway.Scope) { s.gateway.Purge(scope) })
	go s.purges.Run(ctx)
	return s
}

func (s *services) close() {
	s.cancel()
	if s.server != nil {
		_ = s.server.Close()
	}
	s.gateway.Close()
	s.mesh.Close()
	if s.accessLog != nil {
		s.accessLog.Flush()
	}
	if file := s.logFile.Load(); file != nil {
		_ = file.Close()
	}
}

// drain finishes this node's clients' requests, and then other nodes'.
func (s *services) drain(ctx context.Context) {
	if s.server != nil {
		_ = s.server.Shutdown(ctx) // what is left at the deadline is cut off by close
	}
	s.mesh.Drain(ctx)
}

// Write is the access log's output.
func (s *services) Write(lines []byte) (int, error) {
	return cmp.Or(s.logFile.Load(), os.Stderr).Write(lines)
}

func (s *services) openLog(path string) error {
	if path == "" || path == "off" {
		return nil
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o640)
	if err != nil {
		return err
	} else if old := s.logFile.Swap(file); old != nil {
		return old.Close()
	}
	return nil
}

// reopenLog lets the access log be rotated.
func (s *services) reopenLog(d *Daemon) {
	if s.accessLog != nil {
		if err := s.openLog(d.config().AccessLog); err != nil {
			d.log.Error("cannot reopen the access log", "cause", err)
		}
	}
}

func (d *Daemon) serveHTTP() error {
	c, s := d.config(), d.services
	if c.HTTP+c.HTTPS == "" {
		return nil
	}
	var handler http.Handler = s.gateway
	if c.AccessLog != "off" {
		if err := s.openLog(c.AccessLog); err != nil {
			return c.Errorf("access_log", "%w", err)
		}
		s.accessLog = gateway.NewAccessLog(s)
		handler = s.accessLog.Wrap(handler)
	}
	s.server = &http.Server{
		Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute,
		MaxHeaderBytes: int(cmp.Or(c.Limits.HTTPHeaders, 64<<10)), ErrorLog: logging.ForHTTP(d.log),
		TLSConfig: &tls.Config{
			NextProtos:     []string{"h2", "http/1.1"},
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return d.config().Certificate, nil },
		},
	}
	for _, setting := range [][2]string{{"https", c.HTTPS}, {"http", c.HTTP}} {
		if setting[1] == "" {
			continue
		}
		listener, err := net.Listen("tcp", setting[1])
		if err != nil {
			return c.Errorf(setting[0], "%w", err)
		}
		s.httpAddress, listener = listener.Addr().String(), limited(listener, &s.connections)
		if setting[0] == "https" {
			listener = tls.NewListener(listener, s.server.TLSConfig)
		}
		go func() { _ = s.server.Serve(listener) }() // it returns when closed
	}
	return nil
}

// HTTPAddress returns the HOST:PORT of the gateway, or "" if there is none.
func (d *Daemon) HTTPAddress() string {
	if d.services == nil {
		return ""
	}
	return d.services.httpAddress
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

// Purge removes a scope from every node of the CDN, or from a plain forwarder.
func (d *Daemon) Purge(ctx context.Context, scope gateway.Scope) purge.Report {
	if d.services != nil {
		return d.services.purges.Purge(ctx, scope)
	}
	d.hub.Do(func() { d.node.Engine.Erase(scope.Prefix, math.MaxInt) })
	return purge.Report{Prefix: scope.Prefix, Confirmed: []string{d.Status().Name}, Unreached: []string{}}
}
