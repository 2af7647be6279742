// Package gateway puts web sites behind the CDN. docs/http.md describes the design.
//
// The ingress has the client, and the egress has the web server:
//
//	client → ingress.go → exchange.go → egress.go → share.go → web server
//	       ← reply.go ← download.go ← load.go ← NDN caches ← publish.go ← body.go ← fill.go
//
// A reply that may be shared becomes a manifest and a body in chunks. Any other is relayed, by pass.go.
package gateway

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"log"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/web/chunks"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/internal/web/inproc"
	"github.com/icdn-go/icdn/internal/web/mesh"
)

// Options are the gateway's settings. A zero field takes the default given here.
type Options struct {
	// Memory is limits.http_memory. Chunks and tables together take up to half as much again.
	Memory int64
	// Spool bounds the temporary file for the chunks that do not fit in memory (8 GiB).
	Spool int64
	// OriginTimeout is how long a web server may be silent (30 s).
	OriginTimeout time.Duration
	// Trusts reports whether a client that is not on loopback is a proxy of the site's.
	Trusts func(netip.Addr) bool
	// Purge makes every node drop a scope, from its content store too.
	Purge func(context.Context, Scope)
	// Invalidate makes every node but one, which may be "", drop an exact scope.
	Invalidate func(ctx context.Context, scope Scope, except string)
}

// Gateway is one node's ingress and egress. As an http.Handler it is the ingress.
type Gateway struct {
	// Hits, Misses and Failures count the ingress's requests.
	Hits, Misses, Failures atomic.Uint64

	options  Options
	ctx      context.Context // It ends at Close.
	cancel   context.CancelFunc
	node     *inproc.Node
	mesh     *mesh.Mesh
	consumer *inproc.Consumer
	debugLog *log.Logger
	// label names this node in Via and Cache-Status.
	label          string
	via, hitStatus []string

	keySeed   maphash.Seed
	manifests *httpcache.Table
	chunks    *chunks.Store
	egress    *egress
	// streamed bounds the chunks that may come from egresses as streams.
	streamed *semaphore.Weighted
	// downloads counts the clients that are being sent a body from chunks.
	downloads atomic.Int64
	// loads counts the chunks that the ingress is asking for, and inlineLoads those that come with their manifests.
	loads, inlineLoads atomic.Int32
}

// New must be called inside the node's Do.
func New(node *inproc.Node, between *mesh.Mesh, options Options) *Gateway {
	options.Spool = cmp.Or(options.Spool, 8<<30)
	options.OriginTimeout = cmp.Or(options.OriginTimeout, 30*time.Second)
	g := &Gateway{
		options: options, node: node, mesh: between, consumer: inproc.NewConsumer(node), debugLog: node.HTTPLog,
		label: "icdn-" + url.QueryEscape(node.Name), manifests: httpcache.NewTable(options.Memory / 2),
	}
	g.keySeed = maphash.MakeSeed()
	g.streamed = semaphore.NewWeighted(maxStreamed)
	g.via = []string{"1.1 " + g.label}
	g.hitStatus = []string{g.label + "; hit"}
	g.ctx, g.cancel = context.WithCancel(context.Background())
	g.egress = newEgress(g)
	g.chunks = chunks.NewStore(chunks.Options{
		Memory: g.memoryForChunks, Loading: options.Memory * 2 / 3, Spool: options.Spool,
		Evicted: g.egress.moveToContentStore, Log: node.Log,
	})
	return g
}

// transferMemory is about what a download or a fill takes besides its chunks, in goroutines and buffers.
const transferMemory = 64 << 10

// memoryForChunks is limits.http_memory, less what the transfers take, and the tables beyond half as much.
func (g *Gateway) memoryForChunks() int64 {
	memory := g.options.Memory
	tables := g.manifests.Used() + g.egress.manifests.Used() + g.egress.bodyBytes.Load()
	transfers := transferMemory * (g.downloads.Load() + g.egress.fills.Load())
	return max(min(memory, memory*3/2-tables)-transfers, memory/4)
}

// Close stops all fetching and removes the temporary file.
func (g *Gateway) Close() {
	g.cancel()
	g.egress.servers.Close()
	g.chunks.Close()
}

// failure is an error with the status that a client is to get.
type failure struct {
	status int
	text   string
}

func (f *failure) Error() string { return f.text }

func (f *failure) Timeout() bool { return f.status == http.StatusGatewayTimeout }

func statusFor(err error) int {
	known, isFailure := errors.AsType[*failure](err)
	crowd, isCrowd := errors.AsType[*httpcache.CrowdError](err)
	network, isNetwork := errors.AsType[net.Error](err)
	switch {
	case isFailure:
		return known.status
	case isCrowd:
		return crowd.Status
	case isNetwork && network.Timeout(), errors.Is(err, client.ErrTimeout), errors.Is(err, httpcache.ErrNotCached):
		return http.StatusGatewayTimeout
	}
	return http.StatusBadGateway
}

func isTimeout(err error) bool { return statusFor(err) == http.StatusGatewayTimeout }

// writeError sends a failure, in place of whatever headers have been set, with some others.
func writeError(w http.ResponseWriter, err error, prefix string, extra http.Header) {
	header := w.Header()
	clear(header)
	for name, values := range extra {
		header[name] = values
	}
	if crowd, ok := errors.AsType[*httpcache.CrowdError](err); ok && crowd.RetryAfter != "" {
		header.Set("Retry-After", crowd.RetryAfter)
	}
	http.Error(w, prefix+err.Error(), statusFor(err))
}
