package simnet

import (
	"encoding/binary"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

// Route is a static route to another host.
type Route struct {
	Prefix ndn.Name
	Via    string
	Cost   uint64
}

// Forwarder runs a node on a host, as the daemon does on a UDP socket.
type Forwarder struct {
	*Host
	// Node is nil while the forwarder is stopped.
	Node    *core.Node
	Options core.Options
	Routes  []Route
	// Digests puts a digest in place of the signature on heartbeats and the tracker's messages, which
	// makes a network several times faster to simulate. All nodes of a CDN must agree on it.
	Digests bool

	started time.Duration
	wakeAt  time.Duration // 0 if no wake-up is scheduled
	wake    func()
	ports   map[*Host]*port
	batch   link.Batch
	frame   ndn.Frame
}

// port is a face to one other host.
type port struct {
	forwarder   *Forwarder
	remote      *Host
	face        *fw.Face
	encoder     link.Encoder
	reassembler link.Reassembler
}

// NewForwarder returns a stopped forwarder.
func NewForwarder(host *Host, options core.Options) *Forwarder {
	f := &Forwarder{Host: host, Options: options}
	f.wake = func() {
		if f.wakeAt == host.network.now {
			f.wakeAt = 0
			f.Do(func() {})
		}
	}
	host.onBreak = f.noteLoss
	return f
}

// Start boots the node with empty tables. The hosts that it names must exist.
func (f *Forwarder) Start() (err error) {
	if f.ports != nil {
		f.resetConnections()
	}
	options := f.Options
	binary.BigEndian.PutUint64(options.Seed[:], f.network.rand.Uint64())
	if f.Node, err = core.New(options); err != nil {
		return err
	}
	f.started, f.wakeAt, f.ports, f.Deliver = f.network.now, 0, map[*Host]*port{}, f.receive
	f.Do(func() {
		for i := 0; i < len(f.Routes) && err == nil; i++ {
			err = f.Node.Engine.AddRoute(f.Routes[i].Prefix, f.Dial(f.Routes[i].Via), f.Routes[i].Cost)
		}
		if err == nil {
			err = f.Node.Start(f)
		}
		if err == nil && f.Digests && f.Node.View != nil {
			verify.UseDigests(f.Node.View.View)
		}
	})
	return err
}

// Stop is a crash: nothing is sent and everything is forgotten.
func (f *Forwarder) Stop() { f.Node, f.Deliver = nil, nil }

// StepClock moves the node's clock. The engine's time stands still until a step back is made up.
func (f *Forwarder) StepClock(by time.Duration) {
	f.started -= by
	f.Do(func() {})
}

// Do runs work with the node's clock current, unless the forwarder is stopped.
func (f *Forwarder) Do(work func()) {
	if f.Node == nil {
		return
	}
	f.Node.Engine.Advance(f.network.now - f.started)
	work()
	if due, ok := f.Node.Engine.NextDeadline(); ok && (f.wakeAt == 0 || f.started+due < f.wakeAt) {
		f.wakeAt = f.started + due
		f.network.At(f.wakeAt, f.wake)
	}
}

// Inspect calls look, unless the forwarder is stopped.
func (f *Forwarder) Inspect(look func(*core.Node)) { f.Do(func() { look(f.Node) }) }

func (f *Forwarder) port(remote *Host) *port {
	p := f.ports[remote]
	if p == nil {
		p = &port{forwarder: f, remote: remote, encoder: link.Encoder{MTU: ndn.MaxPacketSize}}
		p.face = f.Node.Engine.AddFace(p, remote != nil && remote.Local)
		p.face.Reliable = f.streamTo(remote) != nil
		f.ports[remote] = p
	}
	return p
}

// noteLoss tells the strategies that the connection to a host has broken.
func (f *Forwarder) noteLoss(remote *Host) {
	f.Do(func() { f.port(remote).face.LossAt = f.Node.Engine.Now() })
}

// Dial implements partition.Network.
func (f *Forwarder) Dial(address string) *fw.Face { return f.port(f.network.Host(address)).face }

// Hangup implements partition.Network. Virtual faces cost nothing to keep.
func (*Forwarder) Hangup(*fw.Face) {}

func (f *Forwarder) receive(from *Host, wire []byte) {
	f.Do(func() {
		p, engine := f.port(from), f.Node.Engine
		if p.reassembler.Accept(wire, &f.frame, engine) {
			engine.Receive(p.face, &f.frame)
		}
	})
}

func (p *port) Send(frame *ndn.Frame) {
	batch := &p.forwarder.batch
	batch.Reset()
	p.encoder.Encode(batch, frame)
	for i := range batch.Ends {
		p.forwarder.Send(p.remote, batch.Frame(i))
	}
}
