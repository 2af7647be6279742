// Package purge removes contents from every node of a CDN.
//
// A purge is an order signed by the node that issued it. The issuer delivers it to every node, and
// keeps trying those that do not confirm. Each node also keeps the recent orders and tells their digest
// in its heartbeats, so a node that was cut off gets them from any neighbour.
package purge

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"github.com/icdn-go/icdn/internal/web/gateway"
	"github.com/icdn-go/icdn/internal/web/inproc"
	"github.com/icdn-go/icdn/internal/web/mesh"
	"github.com/icdn-go/icdn/ndn"
)

const (
	path        = "/purges"
	maxOrders   = 1024
	keepFor     = 24 * time.Hour
	callTimeout = 3 * time.Second
	syncPeriod  = 250 * time.Millisecond
	// retryEvery is in periods.
	retryEvery  = 8
	parallelism = 64
	eraseBatch  = 1024
)

// order is the content of a Data packet named /icdn/<issuer>/purge.
type order struct {
	gateway.Scope
	Issued time.Time `json:"issued"`

	wire []byte
}

// Report says how a purge went.
type Report struct {
	Prefix    ndn.Name `json:"prefix"`
	Confirmed []string `json:"confirmed"`
	// Unreached nodes apply the purge when they are back.
	Unreached []string `json:"unreached"`
}

// Service is one node's part. It is safe for concurrent use.
type Service struct {
	node   *inproc.Node
	mesh   *mesh.Mesh
	remove func(gateway.Scope)

	mu     sync.Mutex
	orders map[uint64]order // by the hash of the packet
	owed   map[string]bool  // nodes that have not confirmed one of this node's orders
}

// New returns a service that calls remove, beside erasing from the content store.
func New(node *inproc.Node, between *mesh.Mesh, remove func(gateway.Scope)) *Service {
	s := &Service{node: node, mesh: between, remove: remove, orders: map[uint64]order{}, owed: map[string]bool{}}
	between.Routes.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
		if err := s.receive(r.Body, r.URL.Query().Has("again")); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
		}
	})
	between.Routes.HandleFunc("GET "+path, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(s.encodeAll()) })
	return s
}

// Purge issues an order and waits for the nodes that answer.
func (s *Service) Purge(ctx context.Context, scope gateway.Scope) Report {
	content, _ := json.Marshal(order{Scope: scope, Issued: time.Now()}) // every field can be encoded
	name := ndn.Name{}.Append(ndn.Generic("icdn"), ndn.Generic(s.node.Name), ndn.Generic("purge"))
	body, _ := json.Marshal([][]byte{(&ndn.Data{Name: name, Content: content}).Append(nil, ndn.Signer{Key: s.node.Key()})})
	var everyone []string
	for _, node := range s.node.Directory().Nodes {
		everyone = append(everyone, node.Name)
	}
	// Twice, since a node that has applied it may fetch from one that has not yet.
	confirmed := s.deliver(ctx, s.deliver(ctx, everyone, path, body), path+"?again", body)
	report := Report{Prefix: scope.Prefix, Confirmed: confirmed, Unreached: slices.DeleteFunc(everyone, func(n string) bool { return slices.Contains(confirmed, n) })}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, node := range report.Unreached {
		s.owed[node] = true
	}
	return report
}

// deliver returns the nodes that confirmed.
func (s *Service) deliver(ctx context.Context, nodes []string, path string, body []byte) []string {
	var group errgroup.Group
	group.SetLimit(parallelism)
	confirmed := make([]string, len(nodes))
	for i, node := range nodes {
		group.Go(func() error {
			if s.call(ctx, http.MethodPost, node, path, body, func(io.Reader) error { return nil }) == nil {
				confirmed[i] = node
			}
			return nil
		})
	}
	_ = group.Wait() // none fails
	return slices.DeleteFunc(confirmed, func(node string) bool { return node == "" })
}

func (s *Service) call(ctx context.Context, method, node, path string, body []byte, read func(io.Reader) error) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return s.mesh.Call(ctx, method, node, path, body, read)
}

func (s *Service) encodeAll() []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	wires := [][]byte{}
	for _, o := range s.orders {
		wires = append(wires, o.wire)
	}
	encoded, _ := json.Marshal(wires) // bytes can be encoded
	return encoded
}

func (s *Service) verify(wire []byte) (o order, err error) {
	var data ndn.Data
	if err := data.Decode(wire); err != nil {
		return o, err
	}
	_, rest := data.Name.Cut()
	issuer, kind := rest.Cut()
	node := s.node.Directory().Node(string(issuer.Value()))
	if node == nil || kind.String() != "/purge" || !node.Signed(&data.Signature) {
		return o, errors.New("a purge is not signed by a node of the directory")
	}
	o.wire = wire
	return o, json.Unmarshal(data.Content, &o)
}

// receive applies the orders that are new here or, with again, all.
func (s *Service) receive(source io.Reader, again bool) error {
	var wires [][]byte
	refusal := json.NewDecoder(io.LimitReader(source, 2*maxOrders*ndn.MaxPacketSize)).Decode(&wires)
	fresh := 0
	for _, wire := range wires {
		s.mu.Lock()
		_, known := s.orders[xxhash.Sum64(wire)]
		s.mu.Unlock()
		if known && !again {
			continue
		}
		o, err := s.verify(wire)
		if err == nil {
			fresh++
			s.apply(o.Scope)
			s.keep(o)
		} else if len(wires) == 1 { // in a list, it may be from a node that has since left
			refusal = cmp.Or(refusal, err)
		}
	}
	if fresh >= maxOrders {
		s.apply(gateway.Scope{}) // more have been missed than anyone remembers
	}
	return refusal
}

func (s *Service) apply(scope gateway.Scope) {
	s.remove(scope)
	for more := !scope.Exact; more; {
		s.node.Do(func() { _, more = s.node.Engine.Erase(scope.Prefix, eraseBatch) })
	}
}

func (s *Service) keep(o order) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.orders[xxhash.Sum64(o.wire)] = o
	if len(s.orders) > maxOrders {
		oldest := slices.MinFunc(slices.Collect(maps.Values(s.orders)), func(a, b order) int { return a.Issued.Compare(b.Issued) })
		delete(s.orders, xxhash.Sum64(oldest.wire))
	}
}

// digest drops old orders, and sums up the rest.
func (s *Service) digest() (sum uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.orders, func(_ uint64, o order) bool { return time.Since(o.Issued) > keepFor })
	for hash := range s.orders {
		sum += hash
	}
	return sum
}

// Run catches up from neighbours and retries unconfirmed nodes until ctx ends.
func (s *Service) Run(ctx context.Context) {
	ticker := time.NewTicker(syncPeriod)
	defer ticker.Stop()
	synced := map[string]uint64{}
	var retrying sync.Mutex
	for period := 0; ; period++ {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		own, neighbour, theirs := s.digest(), "", uint64(0)
		s.node.Do(func() {
			s.node.View.SetPurges(own)
			for _, peer := range s.node.View.Peers() {
				digest := s.node.View.PurgesOf(peer)
				if _, silent := peer.Silent(); peer.Alive() && !silent && !slices.Contains([]uint64{0, own, synced[peer.Node.Name]}, digest) {
					neighbour, theirs = peer.Node.Name, digest
				}
			}
		})
		if neighbour != "" && s.call(ctx, http.MethodGet, neighbour, path, nil, func(body io.Reader) error { return s.receive(body, false) }) == nil {
			synced[neighbour] = theirs
		}
		if period%retryEvery == 0 && retrying.TryLock() {
			go func() {
				defer retrying.Unlock()
				s.retryOwed(ctx)
			}()
		}
	}
}

func (s *Service) retryOwed(ctx context.Context) {
	s.mu.Lock()
	owed := slices.Collect(maps.Keys(s.owed))
	if clear(s.owed); len(s.orders) == 0 {
		owed = nil
	}
	s.mu.Unlock()
	if len(owed) == 0 {
		return
	}
	confirmed := s.deliver(ctx, owed, path, s.encodeAll())
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, node := range owed {
		if !slices.Contains(confirmed, node) && s.node.Directory().Node(node) != nil {
			s.owed[node] = true
		}
	}
}
