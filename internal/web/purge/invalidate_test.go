package purge

import (
	"sync"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/web/mesh/meshtest"
)

func TestAnOrderFollowsOnlyIfANodeHadACopy(t *testing.T) {
	t.Parallel()
	a, b, c := startApart(t)
	a.Invalidate(t.Context(), page(0), "b")
	a.awaitRepayment(t)
	if removals, _ := c.counts(); removals == 0 || b.calls.Load() != 0 || a.invalidations.digest() != 0 {
		t.Errorf("without a copy, c removed %d times, b got %d calls and a has %d orders", removals, b.calls.Load(), len(a.invalidations.wires()))
	}
	for number, holder := range []*testNode{a, c} {
		before := len(a.invalidations.wires())
		holder.store(page(number))
		a.Invalidate(t.Context(), page(number), "")
		a.awaitRepayment(t)
		if holder.holds(page(number)) || len(a.invalidations.wires()) == before {
			t.Errorf("%s keeps its copy, or no order has followed", holder.node.Name)
		}
	}
}

func TestTheIngressOfTwoNodesIsNotCalled(t *testing.T) {
	t.Parallel()
	network := meshtest.NewNetwork(t, "udp", "a", "b")
	a := startNode(t, network, "a", true)
	b := startNode(t, network, "b", true)
	a.store(page(1))
	a.Invalidate(t.Context(), page(1), "b")
	a.awaitRepayment(t)
	if a.holds(page(1)) || b.calls.Load() != 0 || a.invalidations.digest() != 0 {
		t.Errorf("the copy or an order is kept, or b got %d calls", b.calls.Load())
	}
}

func TestANodeThatDoesNotConfirmIsNotWaitedForAndCatchesUp(t *testing.T) {
	t.Parallel()
	a, b, c := startApart(t)
	c.cutOff.Store(true)
	const count = 300
	for number := range count {
		c.store(page(number))
		a.Invalidate(t.Context(), page(number), "")
		// A call for each would be a wait for each. Only the first and the retries call c.
		if number >= 10 && c.calls.Load() >= int64(number) {
			t.Fatalf("c got %d calls", c.calls.Load())
		}
	}
	c.cutOff.Store(false)
	a.awaitRepayment(t)
	for number := range count {
		if c.holds(page(number)) {
			t.Fatal("c still holds page", number)
		}
	}
	for _, node := range []*testNode{b, c} {
		if _, wipes := node.counts(); wipes != 0 {
			t.Errorf("%s was wiped", node.node.Name)
		}
	}
}

func TestAnOverflowWipesOnlyTheNodeThatIsOwed(t *testing.T) {
	t.Parallel()
	a, b, c := startApart(t)
	b.store(page(1))
	c.store(page(1))
	a.overflow("c")
	a.awaitRepayment(t)
	if !b.holds(page(1)) || c.holds(page(1)) {
		t.Errorf("b holds its page: %v; c does: %v", b.holds(page(1)), c.holds(page(1)))
	}
}

func TestANodeIgnoresChangesFromBeforeItsStart(t *testing.T) {
	t.Parallel()
	a, _, c := startApart(t)
	c.store(page(1))
	c.store(page(2))
	before := c.started.Add(-time.Hour)
	eventually(t, "c to confirm", func() bool {
		_, err := a.notify(t.Context(), "c", []change{{page(1), before}, {page(2), time.Now()}}, before)
		return err == nil
	})
	if !c.holds(page(1)) || c.holds(page(2)) {
		t.Errorf("c holds the page that changed earlier: %v; the other: %v", c.holds(page(1)), c.holds(page(2)))
	}
}

func TestANodeWithoutNoticesGetsOrders(t *testing.T) {
	t.Parallel()
	network := meshtest.NewNetwork(t, "udp", "a", "old")
	a := startNode(t, network, "a", true)
	old := startNode(t, network, "old", false)
	old.store(page(1))
	a.Invalidate(t.Context(), page(1), "")
	a.awaitRepayment(t)
	if old.holds(page(1)) {
		t.Error("it keeps its copy")
	}
}

// The issuer is gone by the time that c starts, so c has only its neighbour's history.
func TestAFloodOfInvalidationsHidesNoPurgeAndWipesNoNode(t *testing.T) {
	t.Parallel()
	network := meshtest.NewNetwork(t, "udp", "a", "b", "c")
	a := startNode(t, network, "a", true)
	b := startNode(t, network, "b", true)
	purged := page(-1)
	unrelated := page(-2)
	b.store(unrelated)
	eventually(t, "b to confirm a purge", func() bool { return len(a.Purge(t.Context(), purged).Confirmed) == 2 })
	var posts sync.WaitGroup
	for number := range maxOrders + 100 {
		a.store(page(number))
		posts.Go(func() { a.Invalidate(t.Context(), page(number), "") })
	}
	posts.Wait()
	eventually(t, "b's history to fill", func() bool { return len(b.invalidations.wires()) == maxOrders })
	a.stop()

	c := startNode(t, network, "c", true)
	eventually(t, "c to catch up", func() bool { return len(c.invalidations.wires()) == maxOrders })
	removals, wipes := c.counts()
	if c.purges.digest() != b.purges.digest() || removals != len(b.purges.wires()) || wipes != 0 || !b.holds(unrelated) {
		t.Errorf("c has %d purges, and made %d removals and %d wipes", len(c.purges.wires()), removals, wipes)
	}
}

func TestAFullListOfPurgesWipesOnlyANodeThatRanThroughThem(t *testing.T) {
	t.Parallel()
	for offset, want := range map[time.Duration]int{-time.Hour: 0, time.Minute: 1} {
		a := startNode(t, meshtest.NewNetwork(t, "udp", "a"), "a", true)
		var wires [][]byte
		for number := range maxOrders {
			wires = append(wires, a.sign(order{Scope: page(number), Issued: a.started.Add(offset)}))
		}
		err := a.applyUnknown(wires)
		if _, wipes := a.counts(); wipes != want || err != nil {
			t.Errorf("purges from %v after its start gave %d wipes: %v", offset, wipes, err)
		}
	}
}
