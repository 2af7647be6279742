package faults

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/simnet"
)

// fault is one way to abuse the network.
type fault struct {
	// begin notes what it does, and returns what ends it, if anything does.
	begin func() (undo func())
	// mayLast says that the fault may outlast the storm.
	mayLast bool
}

// storm schedules faults. Most pass before stormTime is over; heal ends the others.
func (t *trial) storm() (heal func()) {
	faults := []fault{
		{t.cutOneWay, true}, {t.cutFromOrigin, true}, {t.split, true}, {t.failLink, true}, {t.crash, true}, {t.narrowLink, true},
		{t.spoilLink, false}, {t.spoilLink, false}, {t.corruptLink, false}, {t.stepClock, false}, {t.changeDirectory, false},
	}
	d := t.stormDice
	end := t.Now() + stormTime
	var lasting []func()
	for range d.between(1, 12) {
		t.At(t.Now()+d.within(stormTime-time.Second), func() {
			chosen := pick(d, faults...)
			undo := chosen.begin()
			story := t.Story[len(t.Story)-1]
			switch {
			case undo == nil:
			case chosen.mayLast && d.oneIn(2):
				lasting = append(lasting, undo)
			default:
				t.At(t.Now()+d.within(end-t.Now()), func() {
					t.note("end of: %s", story)
					undo()
				})
			}
		})
	}
	return func() {
		for _, undo := range lasting {
			undo()
		}
	}
}

// cutWhere stops the frames of each pair of hosts that the function selects.
func (t *trial) cutWhere(selected func(from, to *simnet.Host) bool) (undo func()) {
	var pairs [][2]*simnet.Host
	for _, from := range t.hosts {
		for _, to := range t.hosts {
			if selected(from, to) {
				pairs = append(pairs, [2]*simnet.Host{from, to})
			}
		}
	}
	change := func(by int) {
		for _, pair := range pairs {
			t.cuts[pair] += by
		}
	}
	change(1)
	return func() { change(-1) }
}

func (t *trial) cutOneWay() func() {
	a := pick(t.stormDice, t.hosts...)
	b := pick(t.stormDice, t.hosts...)
	t.note("cut from %s to %s", nameOf(a), nameOf(b))
	return t.cutWhere(func(from, to *simnet.Host) bool { return from == a && to == b })
}

func (t *trial) cutFromOrigin() func() {
	node := pick(t.stormDice, t.nodes...).Host
	origin := pick(t.stormDice, t.origins...)
	t.note("cut between %s and %s", nameOf(node), nameOf(origin))
	return t.cutWhere(func(from, to *simnet.Host) bool { return from == node && to == origin || from == origin && to == node })
}

func (t *trial) split() func() {
	apart := map[*simnet.Host]bool{}
	var names []string
	for _, host := range t.hosts {
		if t.stormDice.oneIn(3) {
			apart[host] = true
			names = append(names, nameOf(host))
		}
	}
	t.note("split off %v", names)
	return t.cutWhere(func(from, to *simnet.Host) bool { return apart[from] != apart[to] })
}

// failLink cuts every pair of hosts whose path takes one link. Routing does not reconverge.
func (t *trial) failLink() func() {
	failed := pick(t.stormDice, t.links...)
	t.note("link %s fails", failed.name)
	return t.cutWhere(func(from, to *simnet.Host) bool {
		return t.Crosses(from.Site, to.Site, failed.wires[0]) || t.Crosses(from.Site, to.Site, failed.wires[1])
	})
}

func (t *trial) crash() func() {
	node := pick(t.stormDice, t.nodes...)
	t.note("%s crashes", node.Options.Name)
	node.Stop()
	return func() {
		if node.Node != nil {
			return
		}
		if err := node.Start(); err != nil {
			t.fail(Soundness, nil, "%s does not start again: %v", node.Options.Name, err)
		}
	}
}

func (l link) change(edit func(*simnet.Wire)) {
	edit(l.wires[0])
	edit(l.wires[1])
}

func (t *trial) narrowLink() func() {
	l := pick(t.stormDice, t.links...)
	set := func(bandwidth float64, queue int) {
		l.change(func(w *simnet.Wire) {
			w.Bandwidth = bandwidth
			w.Queue = queue
		})
	}
	bandwidth := pick(t.stormDice, 5e5, 1e6, 5e6)
	queue := pick(t.stormDice, 5, 10, 20, 100)
	t.note("link %s narrows to %g Mbit/s and a queue of %d", l.name, bandwidth/1e6, queue)
	set(bandwidth, queue)
	return func() { set(wideBandwidth, longQueue) }
}

func (t *trial) spoilLink() func() {
	l := pick(t.stormDice, t.links...)
	set := func(loss, duplication float64, jitter time.Duration) {
		l.change(func(w *simnet.Wire) {
			w.Loss = loss
			w.Duplication = duplication
			w.Jitter = jitter
		})
	}
	loss := 0.3 * t.stormDice.Float64()
	duplication := 0.3 * t.stormDice.Float64()
	jitter := t.stormDice.within(200 * time.Millisecond)
	t.note("link %s has loss %.2f, duplication %.2f and jitter %v", l.name, loss, duplication, jitter)
	set(loss, duplication, jitter)
	return func() { set(0, 0, 0) }
}

func (t *trial) corruptLink() func() {
	l := pick(t.stormDice, t.links...)
	set := func(share float64) {
		l.change(func(w *simnet.Wire) { w.Corruption = share })
	}
	share := 0.1 * t.stormDice.Float64()
	t.note("link %s corrupts %.3f of its frames", l.name, share)
	set(share)
	return func() { set(0) }
}

func (t *trial) stepClock() func() {
	node := pick(t.stormDice, t.nodes...)
	by := pick(t.stormDice, -time.Second, time.Second, 10*time.Second, time.Hour)
	t.note("%s's clock steps by %v", node.Options.Name, by)
	t.clocksLost += max(-by, 0)
	node.StepClock(by)
	return nil
}

// changeDirectory reaches each node at another time, so that they disagree for a while. A node that it
// removes keeps the directory that it had, as the daemon does.
func (t *trial) changeDirectory() func() {
	forwarder := pick(t.stormDice, t.nodes...)
	name := forwarder.Options.Name
	d := *t.directory
	d.RPs = t.stormDice.between(1, 2)
	d.Nodes = slices.DeleteFunc(slices.Clone(d.Nodes), func(n directory.Node) bool { return n.Name == name })
	if len(d.Nodes) > 0 && t.stormDice.oneIn(3) {
		t.note("%s leaves the directory", name)
	} else {
		node := *forwarder.Options.Directory.Node(name)
		node.Weight = float64(t.stormDice.IntN(5))
		node.Partitions = choosePartitions(t.stormDice)
		t.note("%s gets weight %g and partitions %v", name, node.Weight, node.Partitions)
		d.Nodes = append(d.Nodes, node)
	}
	if err := d.Check(); err != nil {
		t.fail(Soundness, nil, "the new directory is not valid: %v", err)
	}
	t.directory = &d
	for _, node := range t.nodes {
		t.At(t.Now()+t.stormDice.within(time.Second), func() { t.updateDirectory(node) })
	}
	return nil
}

func (t *trial) updateDirectory(node *simnet.Forwarder) {
	if t.directory.Node(node.Options.Name) == nil {
		return
	}
	node.Options.Directory = t.directory
	node.Inspect(func(n *core.Node) {
		if err := n.View.SetDirectory(t.directory); err != nil {
			t.fail(Soundness, nil, "%s refuses the new directory: %v", node.Options.Name, err)
		}
	})
}
