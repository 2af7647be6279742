package daemon

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"io"
	"math"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/config"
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
	// settings and directory are those in force, for goroutines that do not hold the node's lock.
	settings  atomic.Pointer[config.Config]
	directory atomic.Pointer[directory.Directory]

	mesh    *mesh.Mesh
	gateway *gateway.Gateway
	purges  *purge.Service
	cancel  context.CancelFunc

	server      *http.Server
	connections atomic.Int64
	refused     atomic.Uint64
	httpAddress string
	accessLog   *gateway.AccessLog
	logFile     io.Closer
}

func (d *Daemon) newServices() *services {
	c, s := d.config, &services{}
	s.settings.Store(c)
	s.directory.Store(c.Directory)
	node := &inproc.Node{
		Hub: d.hub, Engine: d.node.Engine, View: d.node.View, Name: c.Name, Log: d.log,
		Directory: s.directory.Load, Key: func() ed25519.PrivateKey { return s.settings.Load().Key },
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.mesh, s.cancel = mesh.New(node), cancel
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
	if s.logFile != nil {
		_ = s.logFile.Close()
	}
}

func (d *Daemon) serveHTTP() error {
	c, s := d.config, d.services
	if c.HTTP+c.HTTPS == "" {
		return nil
	}
	var handler http.Handler = s.gateway
	if c.AccessLog != "off" {
		var out io.Writer = os.Stderr
		if c.AccessLog != "" {
			file, err := os.OpenFile(c.AccessLog, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o640)
			if err != nil {
				return c.Errorf("access_log", "%w", err)
			}
			out, s.logFile = file, file
		}
		s.accessLog = gateway.NewAccessLog(out)
		handler = s.accessLog.Wrap(handler)
	}
	s.server = &http.Server{
		Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute,
		MaxHeaderBytes: int(cmp.Or(c.Limits.HTTPHeaders, 64<<10)), ErrorLog: logging.ForHTTP(d.log),
		TLSConfig: &tls.Config{
			NextProtos:     []string{"h2", "http/1.1"},
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return s.settings.Load().Certificate, nil },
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
		s.httpAddress, listener = listener.Addr().String(), limitedListener{listener.(*net.TCPListener), s, int64(cmp.Or(c.Limits.HTTPConnections, 4096))}
		if setting[0] == "https" {
			listener = tls.NewListener(listener, s.server.TLSConfig)
		}
		go func() { _ = s.server.Serve(listener) }() // it returns when closed
	}
	return nil
}

// limitedListener closes connections beyond the limit at once, where netutil's would leave them waiting.
type limitedListener struct {
	*net.TCPListener
	services *services
	limit    int64
}

type countedConn struct {
	*net.TCPConn
	services *services
	closed   atomic.Bool
}

func (l limitedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptTCP()
		if err != nil {
			return nil, err
		}
		counted := &countedConn{TCPConn: conn, services: l.services}
		if l.services.connections.Add(1) <= l.limit {
			return counted, nil
		}
		l.services.refused.Add(1)
		_ = counted.Close()
	}
}

func (c *countedConn) Close() error {
	if !c.closed.Swap(true) {
		c.services.connections.Add(-1)
	}
	return c.TCPConn.Close()
}

// HTTPAddress returns the HOST:PORT of the gateway, or "" if there is none.
func (d *Daemon) HTTPAddress() string {
	if d.services == nil {
		return ""
	}
	return d.services.httpAddress
}

func (d *Daemon) scopeOf(ctx context.Context, nameOrURL string) (gateway.Scope, error) {
	if d.services == nil {
		return gateway.ScopeOf(nameOrURL, func(string) *directory.Origin { return nil })
	}
	known := d.services.directory.Load()
	scope, err := gateway.ScopeOf(nameOrURL, func(host string) *directory.Origin { return known.AwaitHost(ctx, host) })
	known.Await(ctx, scope.Prefix) // so that Locate knows it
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
