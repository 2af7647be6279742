package faults

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/simnet"
)

// storm schedules downloads and faults. Most faults pass before it ends; heal ends the others.
func (t *trial) storm() (heal func()) {
	for range 5 + t.rand.IntN(15) {
		t.At(t.Now()+t.within(stormTime), func() { t.startDownload(pick(t, t.nodes)) })
	}
	var lasting []func()
	end := t.Now() + stormTime
	for range 1 + t.rand.IntN(10) {
		t.At(t.Now()+t.within(stormTime-time.Second), func() {
			kind := t.rand.IntN(8)
			undo := []func() func(){t.cutOneWay, t.cutBothWays, t.crash, t.split, t.spoilLink, t.spoilLink, t.stepClock, t.changeDirectory}[kind]()
			if kind <= 3 && t.rand.IntN(2) == 0 {
				lasting = append(lasting, undo)
			} else if undo != nil {
				story := t.Story[len(t.Story)-1]
				t.At(t.Now()+t.within(end-t.Now()), func() { t.note("end of: %s", story); undo() })
			}
		})
	}
	return func() {
		for _, undo := range lasting {
			undo()
		}
	}
}

func (t *trial) cut(pairs ...[2]*simnet.Host) (undo func()) {
	change := func(by int) {
		for _, pair := range pairs {
			t.cuts[pair] += by
		}
	}
	change(1)
	return func() { change(-1) }
}

func (t *trial) cutOneWay() func() {
	from, to := pick(t, t.hosts), pick(t, t.hosts)
	t.note("cut from %s to %s", from.Address, to.Address)
	return t.cut([2]*simnet.Host{from, to})
}

func (t *trial) cutBothWays() func() {
	a, b := pick(t, t.nodes).Host, pick(t, t.origins).Host
	t.note("cut between %s and %s", a.Address, b.Address)
	return t.cut([2]*simnet.Host{a, b}, [2]*simnet.Host{b, a})
}

func (t *trial) split() func() {
	side := slices.DeleteFunc(slices.Clone(t.hosts), func(*simnet.Host) bool { return t.rand.IntN(3) > 0 })
	var pairs [][2]*simnet.Host
	var names []string
	for _, a := range side {
		names = append(names, a.Address)
		for _, b := range t.hosts {
			if !slices.Contains(side, b) {
				pairs = append(pairs, [2]*simnet.Host{a, b}, [2]*simnet.Host{b, a})
			}
		}
	}
	t.note("split off %v", names)
	return t.cut(pairs...)
}

func (t *trial) crash() func() {
	node := pick(t, t.nodes)
	t.note("%s crashes", node.Options.Name)
	node.Stop()
	return func() {
		if node.Node == nil {
			t.check(node.Start() == nil, "%s does not start again", node.Options.Name)
		}
	}
}

func (t *trial) spoilLink() func() {
	host := pick(t, t.hosts)
	loss, duplication, jitter := 0.3*t.rand.Float64(), 0.3*t.rand.Float64(), t.within(200*time.Millisecond)
	t.note("%s has loss %.2f, duplication %.2f and jitter %v", host.Address, loss, duplication, jitter)
	set := func(loss, duplication float64, jitter time.Duration) {
		for _, wire := range t.wires[host] {
			wire.Loss, wire.Duplication, wire.Jitter = loss, duplication, jitter
		}
	}
	set(loss, duplication, jitter)
	return func() { set(0, 0, 0) }
}

func (t *trial) stepClock() func() {
	node, by := pick(t, t.nodes), pick(t, []time.Duration{-time.Second, time.Second, 10 * time.Second, time.Hour})
	t.note("%s's clock steps by %v", node.Options.Name, by)
	node.StepClock(by)
	return nil
}

// changeDirectory reaches each node at another time, so that they disagree for a while. A node that it
// removes keeps the directory that it had, as the daemon does.
func (t *trial) changeDirectory() func() {
	d, forwarder := *t.directory, pick(t, t.nodes)
	name := forwarder.Options.Name
	d.Nodes, d.RPs = slices.DeleteFunc(slices.Clone(d.Nodes), func(n directory.Node) bool { return n.Name == name }), 1+t.rand.IntN(2)
	if len(d.Nodes) > 0 && t.rand.IntN(3) == 0 {
		t.note("%s leaves the directory", name)
	} else {
		node := *forwarder.Options.Directory.Node(name)
		node.Weight, node.Partitions = float64(t.rand.IntN(5)), t.partitions()
		t.note("%s gets weight %g and partitions %v", name, node.Weight, node.Partitions)
		d.Nodes = append(d.Nodes, node)
	}
	t.check(d.Check() == nil, "the new directory is not valid")
	t.directory = &d
	for _, node := range t.nodes {
		t.At(t.Now()+t.within(time.Second), func() {
			if latest := t.directory; latest.Node(node.Options.Name) != nil {
				node.Options.Directory = latest
				node.Inspect(func(n *core.Node) { t.check(n.View.SetDirectory(latest) == nil, "the new directory is refused") })
			}
		})
	}
	return nil
}
