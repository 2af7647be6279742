package face

import (
	"runtime"

	"github.com/icdn-go/icdn/fw"
)

// startCheckers has the engine's checks of signatures done outside its lock, by one goroutine for each
// processor. The queues and their bounds are the engine's.
func (h *Hub) startCheckers() {
	// One token is enough: the engine notifies again when a worker leaves work behind.
	wanted := make(chan struct{}, 1)
	h.engine.DeferChecks(func() {
		select {
		case wanted <- struct{}{}:
		default:
		}
	})
	for range runtime.GOMAXPROCS(0) {
		h.workers.Go(func() { h.runChecker(wanted) })
	}
}

func (h *Hub) runChecker(wanted <-chan struct{}) {
	var batch fw.CheckBatch
	var spare []*Endpoint
	for {
		select {
		case <-h.ctx.Done():
			return
		case <-wanted:
		}
		for taken := true; taken && h.ctx.Err() == nil; {
			h.lock()
			h.engine.FinishChecks(&batch)
			taken = h.engine.TakeChecks(&batch)
			spare = h.unlock(spare)
			batch.Work()
		}
	}
}
