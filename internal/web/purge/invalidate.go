package purge

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/icdn-go/icdn/internal/web/gateway"
)

const (
	// Up to maxBatches batches of up to batchSize invalidations are under way, and maxQueued more wait.
	// An invalidation never waits for a batch to fill.
	maxBatches = 8
	batchSize  = 256
	maxQueued  = 4096
	// roundTimeout is how long a batch waits for a node. One that takes longer is owed the batch.
	roundTimeout = time.Second
)

// invalidation is one call of Invalidate.
type invalidation struct {
	change
	except   string
	heldHere bool
	done     chan struct{}
}

// Invalidate removes a scope from this node and from every other but except, which sees to that by itself
// and may be "". It returns when the nodes that answer have done so, or when ctx ends. The work then goes
// on for as long as Run does.
func (s *Service) Invalidate(ctx context.Context, scope gateway.Scope, except string) {
	job := &invalidation{change: change{scope, time.Now()}, except: except, done: make(chan struct{})}
	job.heldHere = s.apply(scope)
	others := without(s.everyone(), s.node.Name, except)
	if len(others) == 0 {
		return
	}
	if !s.enqueue(ctx, job) {
		for _, node := range others {
			s.debts.add(node, []change{job.change})
		}
		return
	}
	select {
	case <-job.done:
	case <-ctx.Done():
	}
}

// enqueue returns false if the queue stays full until ctx ends.
func (s *Service) enqueue(ctx context.Context, job *invalidation) bool {
	select {
	case s.queue <- job:
		return true
	default: // Room is looked for first, since ctx may have ended already.
	}
	select {
	case s.queue <- job:
		return true
	case <-ctx.Done():
		return false
	}
}

// spreadQueued spreads one batch after another, until ctx ends.
func (s *Service) spreadQueued(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case first := <-s.queue:
			batch := s.fillBatch(first)
			s.followWithOrders(ctx, s.notifyAll(ctx, batch))
			for _, job := range batch {
				close(job.done)
			}
		}
	}
}

func (s *Service) fillBatch(first *invalidation) []*invalidation {
	batch := []*invalidation{first}
	for len(batch) < batchSize {
		select {
		case next := <-s.queue:
			batch = append(batch, next)
		default:
			return batch
		}
	}
	return batch
}

// notifyAll is a batch's first round. It returns the changes of which some node may have had a copy.
func (s *Service) notifyAll(ctx context.Context, batch []*invalidation) []change {
	var mu sync.Mutex
	held := changeSet{}
	for _, job := range batch {
		if job.heldHere {
			held.add(job.change)
		}
	}
	changesFor := func(node string) (changes []change) {
		for _, job := range batch {
			if job.except != node {
				changes = append(changes, job.change)
			}
		}
		return changes
	}
	s.round(ctx, changesFor, func(ctx context.Context, node string, changes []change) error {
		heldThere, err := s.notify(ctx, node, changes, time.Time{})
		if errors.Is(err, errFirstRelease) {
			heldThere = changes
			err = s.notifyFirstRelease(ctx, node, changes, time.Time{})
		}
		mu.Lock()
		defer mu.Unlock()
		held.add(heldThere...)
		return err
	})
	return held.list()
}

// followWithOrders is the second round, for changes of which a node had a copy. Another node may have
// fetched that copy after it had dropped its own.
func (s *Service) followWithOrders(ctx context.Context, changes []change) {
	if len(changes) == 0 {
		return
	}
	wires := s.ordersFor(changes)
	_ = s.applyAll(wires) // It refuses them only if this node has left the directory.
	body := encode(wires)
	s.round(ctx, func(string) []change { return changes }, func(ctx context.Context, node string, _ []change) error {
		return s.call(ctx, http.MethodPost, node, againPath, body, nil)
	})
}

// round tells every other node of its changes. A node that fails, or has failed before and is not worth
// waiting for, is owed them.
func (s *Service) round(ctx context.Context, changesFor func(node string) []change, tell func(context.Context, string, []change) error) {
	callEach(without(s.everyone(), s.node.Name), func(node string) error {
		changes := changesFor(node)
		if len(changes) == 0 {
			return nil
		}
		if !s.isWorthWaitingFor(node) {
			s.debts.add(node, changes)
			return nil
		}
		ctx, cancel := context.WithTimeout(ctx, roundTimeout)
		defer cancel()
		err := tell(ctx, node, changes)
		if err != nil {
			s.debts.add(node, changes)
			s.noteFailure(node)
		}
		return err
	})
}
