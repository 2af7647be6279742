package experiment

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/simnet"
)

// leadIn is the time before the workload's second 0. Nodes start at random within its first half, so
// that their heartbeats and epochs are not in step.
const leadIn = 2 * time.Second

// runner plays one workload on one world.
type runner struct {
	*world
	meter    *meter
	started  int
	finished int
	err      error
}

// play runs to the end of the last download. It calls progress with the number of downloads that have
// ended since the last call.
func (w *world) play(ctx context.Context, seed uint64, progress func(int)) (*Result, error) {
	defer w.fabric.close()
	if err := w.build(); err != nil {
		return nil, err
	}
	r := &runner{world: w, meter: newMeter(w)}
	boots := rand.New(rand.NewPCG(seed, 2))
	for site, node := range w.nodes {
		if node != nil {
			defer node.Stop()
			w.net.At(time.Duration(boots.Int64N(int64(leadIn/2))), func() { r.boot(site) })
		}
	}
	for _, o := range w.outages {
		w.net.At(leadIn+o.From, func() { r.setDown(o, true) })
		if o.Until > 0 {
			w.net.At(leadIn+o.Until, func() { r.setDown(o, false) })
		}
	}
	w.net.At(leadIn+w.workload.countFrom, r.meter.begin)
	w.net.At(leadIn+w.workload.requests[0].at, r.startNext)
	done := func() bool { return r.finished == len(w.workload.requests) || r.err != nil }
	for !done() && ctx.Err() == nil {
		before := r.finished
		w.fabric.run(time.Second, done)
		r.meter.sample()
		progress(r.finished - before)
	}
	if err := cmp.Or(r.err, ctx.Err()); err != nil {
		return nil, err
	}
	return r.meter.result(), nil
}

func (r *runner) boot(site int) {
	if err := r.nodes[site].Start(); err != nil {
		r.err = fmt.Errorf("node %s: %w", r.topology.Sites[site].Name, err)
	}
}

func (r *runner) setDown(o outage, down bool) {
	if o.link >= 0 {
		r.wires[o.link][0].Down, r.wires[o.link][1].Down = down, down
		return
	}
	if node := r.nodes[o.site]; node != nil {
		node.Inspect(func(n *core.Node) { r.meter.keep(o.site, n) })
		if node.Stop(); !down {
			r.boot(o.site)
		}
	}
}

func (r *runner) startNext() {
	request := r.workload.requests[r.started]
	if r.started++; r.started < len(r.workload.requests) {
		r.net.At(leadIn+r.workload.requests[r.started].at, r.startNext)
	}
	host, err := r.consumer(request.edge)
	if err != nil {
		r.err = err
		return
	}
	d := &simnet.Download{Name: r.workload.name(request.content), Count: request.segments, Window: r.Window, Pace: r.Pace}
	counted := request.at >= r.workload.countFrom
	if counted {
		d.OnData = r.meter.onData
	}
	d.OnEnd = func() {
		r.finished++
		if r.idle[request.edge] = append(r.idle[request.edge], host); counted {
			r.meter.onDownload(request, d)
		}
	}
	d.Start(host, r.hosts[request.edge])
}
