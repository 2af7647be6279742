package webserver

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

const (
	// maxFailed bounds the servers that are remembered as failed. A further one is tried as if it worked.
	maxFailed     = 1024
	checkInterval = time.Second
	// forgetAfter ends the checks of a server that no request has wanted, which may have left the directory.
	forgetAfter = 10 * time.Minute
)

// health remembers which servers have failed, and checks each in the background until it is back.
type health struct {
	ctx    context.Context
	log    *slog.Logger
	check  func(context.Context, server) bool
	checks sync.WaitGroup

	mu     sync.Mutex
	failed map[server]*outage
}

type outage struct {
	lastWanted time.Time
	endChecks  context.CancelFunc
}

// newHealth returns a health whose checks end with ctx.
func newHealth(ctx context.Context, log *slog.Logger, check func(context.Context, server) bool) *health {
	return &health{ctx: ctx, log: log, check: check, failed: map[server]*outage{}}
}

// workingFirst returns the servers in the order in which to try them: those that have failed come last.
func (h *health) workingFirst(servers []server) []server {
	h.mu.Lock()
	defer h.mu.Unlock()
	var working, failed []server
	for _, s := range servers {
		if o := h.failed[s]; o != nil {
			o.lastWanted = time.Now()
			failed = append(failed, s)
		} else {
			working = append(working, s)
		}
	}
	return append(working, failed...)
}

func (h *health) markFailed(s server, cause error) {
	if h.add(s) {
		h.log.Warn("a web server has failed; skipping it until it answers", "server", s.String(), "host", s.host, "cause", cause)
	}
}

func (h *health) markWorking(s server) {
	if h.remove(s) {
		h.log.Info("a web server is back", "server", s.String(), "host", s.host)
	}
}

func (h *health) add(s server) (added bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.failed[s] != nil || len(h.failed) >= maxFailed || h.ctx.Err() != nil {
		return false
	}
	ctx, cancel := context.WithCancel(h.ctx)
	h.failed[s] = &outage{lastWanted: time.Now(), endChecks: cancel}
	h.checks.Go(func() { h.watch(ctx, s) })
	return true
}

func (h *health) remove(s server) (removed bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	o := h.failed[s]
	if o == nil {
		return false
	}
	o.endChecks()
	delete(h.failed, s)
	return true
}

func (h *health) unwanted(s server) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	o := h.failed[s]
	return o != nil && time.Since(o.lastWanted) > forgetAfter
}

// watch checks a server until its outage is removed.
func (h *health) watch(ctx context.Context, s server) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(checkInterval):
		}
		if h.unwanted(s) {
			h.remove(s)
		} else if h.check(ctx, s) {
			h.markWorking(s)
		}
	}
}

// wait returns when the checks have ended. The context must have ended before.
func (h *health) wait() {
	// Under the lock no check can be starting, and none starts afterwards.
	h.mu.Lock()
	clear(h.failed)
	h.mu.Unlock()
	h.checks.Wait()
}
