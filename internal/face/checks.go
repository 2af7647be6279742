package face

import (
	"os"
	"runtime"
	"time"

	"github.com/icdn-go/icdn/internal/verify"
)

// maxCheckingSpell is how long a worker goes on before it lets the sockets be read.
const maxCheckingSpell = 250 * time.Microsecond

// checkers do the engine's checks of signatures outside its lock, with one goroutine for each processor.
// The queues and their bounds are the engine's.
type checkers struct {
	hub *Hub
	// wanted holds a token while there is work. One is enough, since the engine notifies again when a
	// worker leaves some behind.
	wanted chan struct{}
	// The pipe is for yieldToSockets. Both ends are nil if it could not be opened.
	pipeOut, pipeIn *os.File
}

func (h *Hub) startCheckers() {
	c := &checkers{hub: h, wanted: make(chan struct{}, 1)}
	var err error
	c.pipeOut, c.pipeIn, err = os.Pipe()
	if err != nil {
		h.options.Log.Warn("other traffic may be delayed while signatures are checked", "cause", err)
	}
	verify.DeferChecks(h.engine, c.notify)
	for range runtime.GOMAXPROCS(0) {
		h.workers.Go(c.run)
	}
	h.workers.Go(func() {
		<-h.ctx.Done()
		_ = c.pipeOut.Close() // nothing in the pipe matters
		_ = c.pipeIn.Close()
	})
}

func (c *checkers) notify() {
	select {
	case c.wanted <- struct{}{}:
	default:
	}
}

func (c *checkers) run() {
	h := c.hub
	batch := verify.NewBatch(h.engine)
	var spare []*Endpoint
	for {
		select {
		case <-h.ctx.Done():
			return
		case <-c.wanted:
		}
		began := time.Now()
		for h.ctx.Err() == nil {
			h.lock()
			batch.Finish()
			taken := batch.Take()
			spare = h.unlock(spare)
			if !taken {
				break
			}
			if time.Since(began) > maxCheckingSpell {
				c.yieldToSockets()
				began = time.Now()
			}
			batch.Work()
		}
	}
}

// yieldToSockets lets the goroutines run whose sockets have become readable. While every processor is
// busy, Go's scheduler looks for those only every 10 ms, and runtime.Gosched does not make it look.
// Waiting for a pipe does, because the worker is then found in the same way.
func (c *checkers) yieldToSockets() {
	// An error means that there is no pipe, or that the hub is closing. Then the worker just goes on.
	go func() { _, _ = c.pipeIn.Write([]byte{0}) }()
	_, _ = c.pipeOut.Read(make([]byte, 1))
}
