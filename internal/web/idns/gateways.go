package idns

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/internal/web/inproc"
	"github.com/icdn-go/icdn/internal/web/mesh"
	"github.com/icdn-go/icdn/ndn"
)

const (
	statePath    = "/gateway"
	pollInterval = time.Second
	// A gateway that has not answered for deadAfter is not named.
	deadAfter = 3 * time.Second
	// A node without a gateway is asked this seldom whether it has got one.
	idleInterval = 5 * time.Second
	maxState     = 64 << 10
)

// State is what a node tells the responders, as JSON over the mesh.
type State struct {
	// Serving is false without a gateway, and while the node starts or drains.
	Serving  bool       `json:"serving"`
	Listener netip.Addr `json:"listener"`
	// Connections are the open ones, of Most, which is 0 without a gateway.
	Connections int64      `json:"connections"`
	Most        int64      `json:"most"`
	Hot         []ndn.Name `json:"hot"`
}

// Publish answers the responders' polls.
func Publish(between *mesh.Mesh, state func() State) {
	between.Routes.HandleFunc("GET "+statePath, func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(state()) // fails only if the caller has gone
	})
}

// Gateway is a node that can take web clients.
type Gateway struct {
	State
	Name      string
	Addresses []netip.Addr
	Subnets   []netip.Prefix
}

// addressesOf returns the directory's choice, else the listener's address, else the node's own.
func addressesOf(node *directory.Node, listener netip.Addr) []netip.Addr {
	listed, _ := address.Parse(node.Address, "tls", "udp", "tcp") // the directory has checked it
	own, isIP := listed.Endpoint()
	switch {
	case len(node.Gateway) > 0:
		return node.Gateway
	case listener.IsGlobalUnicast() || listener.IsLoopback() && own.Addr().IsLoopback():
		return []netip.Addr{listener}
	case isIP:
		return []netip.Addr{own.Addr()}
	}
	return nil
}

// follower polls every node of the directory, since heartbeats do not leave a partition.
type follower struct {
	node *inproc.Node
	mesh *mesh.Mesh

	mu     sync.Mutex
	polled map[string]*polled
}

type polled struct {
	State
	heard time.Time
	busy  bool
}

// Follow returns a function that lists the live gateways. It keeps the list current until ctx ends.
func Follow(ctx context.Context, node *inproc.Node, between *mesh.Mesh) func() []Gateway {
	f := &follower{node: node, mesh: between}
	var live atomic.Pointer[[]Gateway]
	live.Store(&[]Gateway{})
	go func() {
		ticker := time.NewTicker(pollInterval / 4)
		defer ticker.Stop()
		for ; ctx.Err() == nil; <-ticker.C {
			live.Store(new(f.round(ctx)))
		}
	}()
	return func() []Gateway { return *live.Load() }
}

// round starts the polls that are due, and returns the gateways that are live.
func (f *follower) round(ctx context.Context) (live []Gateway) {
	f.mu.Lock()
	defer f.mu.Unlock()
	before := f.polled
	f.polled = map[string]*polled{}
	for _, node := range f.node.Directory().Nodes {
		p := cmp.Or(before[node.Name], &polled{})
		age := time.Since(p.heard)
		if f.polled[node.Name] = p; !p.busy && (age >= idleInterval || age >= pollInterval && p.Most > 0) {
			p.busy = true
			go f.poll(ctx, node.Name, p)
		}
		if p.Serving && age < deadAfter {
			live = append(live, Gateway{p.State, node.Name, addressesOf(&node, p.Listener), node.Subnets})
		}
	}
	return live
}

func (f *follower) poll(ctx context.Context, name string, p *polled) {
	ctx, cancel := context.WithTimeout(ctx, deadAfter-pollInterval)
	defer cancel()
	var state State
	err := f.mesh.Call(ctx, http.MethodGet, name, statePath, nil, func(body io.Reader) error {
		return json.NewDecoder(io.LimitReader(body, maxState)).Decode(&state)
	})
	f.mu.Lock()
	defer f.mu.Unlock()
	if p.busy = false; err == nil {
		p.State, p.heard = state, time.Now()
	}
}
