package daemon

import (
	"context"
	"time"
)

// leaveNotice is how long a draining node waits for what its neighbours sent before they heard.
const leaveNotice = 250 * time.Millisecond

// Drain tells the neighbours that the node is leaving, fails /readyz, and waits until the requests and
// Interests in hand are finished or ctx ends. Close follows it.
func (d *Daemon) Drain(ctx context.Context) {
	d.draining.Store(true)
	if d.services != nil {
		d.hub.Do(d.node.View.Leave)
		time.Sleep(leaveNotice)
		d.services.drain(ctx)
	}
	for pending := 1; ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
		if d.hub.Do(func() { pending = d.node.Engine.Counters().PITEntries + d.hub.Unsent() }); pending == 0 {
			return
		}
	}
}
