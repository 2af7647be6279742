package face

import (
	"cmp"
	"context"
	"hash/maphash"
	"io"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

// Options are a hub's settings. A zero field takes the default given here.
type Options struct {
	// MaxFaces bounds the faces that others can open (4,096).
	MaxFaces int
	// SendQueue bounds the bytes that wait on one face (8 MiB), and SendQueues on all (256 MiB).
	SendQueue, SendQueues int
	// Reassembly bounds a face's unfinished packets (8).
	Reassembly int
	// StrangerRate bounds the bytes a second that unknown UDP sources in one subnet can draw (1 MiB).
	StrangerRate int
	// MTU is that of UDP faces (see Endpoint.DefaultMTU).
	MTU int
	// Reliability is the first setting of every UDP face.
	Reliability Reliability
	// IdleTimeout closes a silent on-demand UDP face (10 minutes).
	IdleTimeout time.Duration
	// WebOrigins are the web pages whose WebSocket connections from this machine count as local.
	WebOrigins []string
	Log        *slog.Logger
}

// Event is a change in a face. The values are those of NFD's notifications.
type Event uint64

// The events.
const (
	Created Event = iota + 1
	Destroyed
	Up
	Down
)

// Hub owns an engine and its sockets.
type Hub struct {
	options Options
	started time.Time
	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu          sync.Mutex
	engine      *fw.Engine
	timer       *time.Timer
	timerDue    time.Duration // 0 if the timer is not set
	unflushed   []*Endpoint
	frame       ndn.Frame
	accepted    int
	produced    int          // bytes queued since the lock was taken
	backlog     atomic.Int64 // bytes waiting for slow receivers
	dialled     map[string]*Endpoint
	sockets     []*udpSocket
	readers     *udpReaders
	listeners   []io.Closer
	streamPorts []streamPort
	channels    []string
	watchers    []func(Event, *Endpoint)

	identity atomic.Pointer[Identity] // nil on a plain forwarder
	// tagsNeedProof is set on a node that the others reach by TLS, so that no other Interest is a neighbour's.
	tagsNeedProof     bool
	handshakes        int
	refusals          map[netip.Addr]string // the cause last logged for each source
	reliableStrangers int
	ownSockets        int
	warnedOfBBR       atomic.Bool

	admission  Admission
	allowances [allowances]allowance
	seed       maphash.Seed
}

// NewHub takes charge of an engine whose time is 0. It needs no lock.
func NewHub(engine *fw.Engine, options Options) *Hub {
	options.MaxFaces = cmp.Or(options.MaxFaces, 4096)
	options.SendQueue = cmp.Or(options.SendQueue, 8<<20)
	options.SendQueues = cmp.Or(options.SendQueues, 256<<20)
	options.StrangerRate = cmp.Or(options.StrangerRate, 1<<20)
	options.IdleTimeout = cmp.Or(options.IdleTimeout, 10*time.Minute)
	options.Log = cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	h := &Hub{options: options, engine: engine, started: time.Now(), dialled: map[string]*Endpoint{}, timer: time.NewTimer(time.Hour)}
	h.seed = maphash.MakeSeed()
	h.readers = newUDPReaders()
	h.ctx, h.cancel = context.WithCancel(context.Background())
	h.workers.Go(h.runTimers)
	h.startCheckers()
	return h
}

// Do runs work with the lock held and the engine's clock current, then sends what it produced. If work
// or a timer panics, the lock is released before the panic goes on: net/http recovers from a handler's
// panic, and the node must outlive it.
func (h *Hub) Do(work func()) {
	h.mu.Lock()
	defer h.unlock(nil)
	h.beginTurn()
	work()
}

// lock is for the goroutines of the packet path. Nothing recovers their panics, so they need no defer.
func (h *Hub) lock() {
	h.mu.Lock()
	h.beginTurn()
}

func (h *Hub) beginTurn() {
	h.produced = 0
	h.engine.Advance(time.Since(h.started))
}

// unlock releases the lock and flushes the faces that were written to. It takes and returns a
// spare slice of the caller's, so as not to allocate.
func (h *Hub) unlock(spare []*Endpoint) []*Endpoint {
	for _, endpoint := range h.unflushed {
		if endpoint.reliable != nil {
			endpoint.transmitReliably()
		}
	}
	if due, ok := h.engine.NextDeadline(); ok && (h.timerDue == 0 || due < h.timerDue) {
		h.timerDue = due
		h.timer.Reset(due - h.engine.Now())
	}
	written := h.unflushed
	h.unflushed = spare[:0]
	for _, endpoint := range written {
		endpoint.unflushed = false
	}
	h.mu.Unlock()
	for i, endpoint := range written {
		endpoint.outbox.flush()
		written[i] = nil
	}
	return written
}

func (h *Hub) runTimers() {
	var spare []*Endpoint
	for {
		select {
		case <-h.ctx.Done():
			return
		case <-h.timer.C:
			h.lock()
			h.timerDue = 0
			spare = h.unlock(spare)
		}
	}
}

// Started returns the wall-clock time of the engine's time 0. It needs no lock.
func (h *Hub) Started() time.Time { return h.started }

// Channels returns the URIs that the hub listens on.
func (h *Hub) Channels() []string { return h.channels }

// Endpoints returns all faces by ascending ID.
func (h *Hub) Endpoints() (endpoints []*Endpoint) {
	for _, face := range h.engine.Faces() {
		if endpoint := EndpointOf(face); endpoint != nil {
			endpoints = append(endpoints, endpoint)
		}
	}
	return endpoints
}

// Unsent returns the bytes that wait for slow receivers. It needs no lock.
func (h *Hub) Unsent() int { return int(h.backlog.Load()) }

// Watch calls notify, with the lock held, for every event.
func (h *Hub) Watch(notify func(Event, *Endpoint)) { h.watchers = append(h.watchers, notify) }

func (h *Hub) emit(event Event, endpoint *Endpoint) {
	for _, notify := range h.watchers {
		notify(event, endpoint)
	}
}

// Close closes every socket and waits for the hub's goroutines. The lock must not be held.
func (h *Hub) Close() {
	h.Do(func() {
		h.cancel()
		for _, endpoint := range h.Endpoints() {
			endpoint.Close()
		}
	})
	for _, listener := range h.listeners {
		_ = listener.Close() // nothing is buffered in a listener
	}
	h.workers.Wait()
}
