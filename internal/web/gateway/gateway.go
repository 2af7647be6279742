// Package gateway puts web sites behind the CDN. The ingress serves HTTP clients from NDN Data; the
// egress fetches from web servers and publishes what may be shared. docs/http.md describes the design.
package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/support/sizedlru"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/internal/web/inproc"
	"github.com/icdn-go/icdn/internal/web/mesh"
	"github.com/icdn-go/icdn/ndn"
)

// Options are the gateway's settings. A zero field takes the default given here.
type Options struct {
	// Memory bounds the verified chunks that are kept; a quarter as much again goes to each table of headers.
	Memory int64
	// Spool bounds the temporary files for bodies that cannot be fetched in ranges (8 GiB).
	Spool int64
	// OriginTimeout is how long a web server may be silent (30 s).
	OriginTimeout time.Duration
	// Broadcast tells every node to drop a scope.
	Broadcast func(context.Context, Scope)
}

// Gateway is one node's ingress and egress. As an http.Handler it is the ingress.
type Gateway struct {
	Options
	// Hits, Misses and Failures count the ingress's requests.
	Hits, Misses, Failures atomic.Uint64

	ctx      context.Context // ends at Close
	cancel   context.CancelFunc
	node     *inproc.Node
	mesh     *mesh.Mesh
	consumer *inproc.Consumer
	debugLog *log.Logger
	// label names this node in Via and Cache-Status.
	label          string
	via, hitStatus []string

	manifests   *httpcache.Table
	chunks      chunkStore
	egress      *egress
	inlineLoads atomic.Int32 // first chunks that are arriving with their manifests
	lent        atomic.Int64 // chunks that are being written to clients without a copy
}

// New must be called inside the node's Do.
func New(node *inproc.Node, between *mesh.Mesh, options Options) *Gateway {
	options.Spool = cmp.Or(options.Spool, 8<<30)
	options.OriginTimeout = cmp.Or(options.OriginTimeout, 30*time.Second)
	g := &Gateway{
		Options: options, node: node, mesh: between, consumer: inproc.NewConsumer(node), label: "icdn-" + url.QueryEscape(node.Name),
		manifests: httpcache.NewTable(options.Memory / 4),
		chunks:    chunkStore{kept: sizedlru.New[chunkID, *chunk](options.Memory, nil), loading: map[loadID]*load{}},
	}
	g.via, g.hitStatus = []string{"1.1 " + g.label}, []string{g.label + "; hit"}
	g.debugLog = node.HTTPLog
	g.ctx, g.cancel = context.WithCancel(context.Background())
	g.egress = newEgress(g)
	return g
}

// Close stops all fetching and removes the temporary files.
func (g *Gateway) Close() {
	g.cancel()
	g.Purge(Scope{})
	g.egress.origins.CloseIdleConnections()
}

// Purge drops what the gateway holds of a scope, and returns the number of stored replies among that.
func (g *Gateway) Purge(scope Scope) int {
	if !scope.Exact { // a version's bytes never change, so downloads of an invalidated one may finish
		g.egress.dropObjects(scope.Covers)
		g.chunks.drop(scope.Covers)
	}
	return g.manifests.Purge(scope.Covers) + g.egress.manifests.Purge(scope.Covers)
}

// failure is an error with the status that a client is to get.
type failure struct {
	status int
	text   string
}

func (f *failure) Error() string { return f.text }

func statusFor(err error) int {
	known, isFailure := errors.AsType[*failure](err)
	network, isNetwork := errors.AsType[net.Error](err)
	switch {
	case isFailure:
		return known.status
	case isNetwork && network.Timeout(), errors.Is(err, client.ErrTimeout), errors.Is(err, httpcache.ErrNotCached):
		return http.StatusGatewayTimeout
	}
	return http.StatusBadGateway
}

// chunk is up to 2 MiB of a body, verified.
type chunk struct {
	bytes  []byte
	digest [32]byte
	last   bool
	// arrived is when it came from another node, and ahead how many more chunks would keep that path busy.
	arrived time.Time
	ahead   int
}

type chunkID struct {
	body  string
	index int
}

// loadID keeps the ingress's load of a chunk apart from the egress's, for which it may be waiting.
type loadID struct {
	chunkID
	egress bool
}

type load struct {
	done  chan struct{}
	chunk *chunk
	err   error
}

// maxLoads bounds the chunks that the ingress, and the egress, have on their way.
const maxLoads = 1024

// chunkStore keeps recent chunks, and loads each missing one once however many want it.
type chunkStore struct {
	mu      sync.Mutex
	kept    *sizedlru.Map[chunkID, *chunk]
	loading map[loadID]*load
}

func (s *chunkStore) peek(id chunkID) *chunk {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.kept.Get(id)
}

func (s *chunkStore) underWay(id loadID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.loading[id] != nil
}

func (s *chunkStore) put(id chunkID, c *chunk) {
	const overhead = 256
	s.mu.Lock()
	defer s.mu.Unlock()
	s.kept.Put(id, c, int64(cap(c.bytes)+len(id.body)+overhead))
}

func (s *chunkStore) drop(doomed func(ndn.Name) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.kept.RemoveIf(func(id chunkID, _ *chunk) bool { return doomed(ndn.Name(id.body)) })
}

var finished = func() chan struct{} { done := make(chan struct{}); close(done); return done }()

// start returns the load of a chunk, which may be over already, and whether it is a new one that calls fetch.
func (s *chunkStore) start(id loadID, fetch func() (*chunk, error)) (l *load, started bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.kept.Get(id.chunkID); c != nil {
		return &load{done: finished, chunk: c}, false
	} else if l := s.loading[id]; l != nil {
		return l, false
	} else if len(s.loading) >= maxLoads && (!id.egress || len(s.loading) >= 2*maxLoads) {
		return &load{done: finished, err: &failure{http.StatusServiceUnavailable, fmt.Sprintf("%d chunks are being fetched already", maxLoads)}}, false
	}
	l = &load{done: make(chan struct{})}
	s.loading[id] = l
	go func() {
		if l.chunk, l.err = fetch(); l.err == nil {
			s.put(id.chunkID, l.chunk)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.loading, id)
		close(l.done)
	}()
	return l, true
}

func (l *load) wait(ctx context.Context) (*chunk, error) {
	select {
	case <-l.done:
		return l.chunk, l.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func addValues(to, from http.Header) {
	for name, values := range from {
		to[name] = slices.Concat(to[name], values)
	}
}
