package purge

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/icdn-go/icdn/partition"
)

// repaymentPeriod is the pause before a node that is owed changes is tried again.
const repaymentPeriod = 250 * time.Millisecond

// repay tells a node of the changes that it is owed, until there are no more or a call fails.
func (s *Service) repay(ctx context.Context, node string) {
	defer s.debts.endRepayment(node)
	if !s.isListed(node) {
		s.debts.forget(node)
		return
	}
	for {
		changes, lost := s.debts.peek(node, batchSize)
		if len(changes) == 0 && lost.IsZero() {
			return
		}
		held, err := s.notify(ctx, node, changes, lost)
		if errors.Is(err, errFirstRelease) {
			err = s.notifyFirstRelease(ctx, node, changes, lost)
		}
		if err != nil {
			s.noteFailure(node)
			return
		}
		s.debts.confirm(node, changes, lost)
		s.followWithOrders(ctx, held)
	}
}

// isWorthWaitingFor reports whether a round should call a node. A neighbour whose heartbeats are back is
// called at once, since it may already be serving clients.
func (s *Service) isWorthWaitingFor(node string) bool {
	standing := s.debts.standingOf(node)
	return standing == answering || standing == absent && s.hears(node)
}

func (s *Service) noteFailure(node string) {
	if s.hears(node) {
		s.debts.setStanding(node, failing)
	} else {
		s.debts.setStanding(node, absent)
	}
}

// hears reports whether a node is a neighbour that answers its heartbeats.
func (s *Service) hears(node string) (heard bool) {
	s.node.Do(func() {
		heard = slices.ContainsFunc(s.node.View.Peers(), func(peer *partition.Peer) bool {
			return peer.Node.Name == node && isHeard(peer)
		})
	})
	return heard
}
