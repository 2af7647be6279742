package inproc

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/support/window"
	"github.com/icdn-go/icdn/ndn"
)

const (
	usualSegment = 8400
	// maxBurst bounds the Interests of one turn of the lock, since cache hits are answered at once.
	maxBurst = 64
	// Beyond maxPaths, the windows that are not in use are forgotten.
	maxPaths      = 256
	patienceCheck = 250 * time.Millisecond
)

var (
	windowConfig = window.Config{Least: 8 * usualSegment, First: 64 * usualSegment, Most: 32 << 20, Burst: 3 * time.Millisecond}
	// The node's strategy mends losses long before this. It is for an Interest that the strategy gave up.
	timeouts = window.Timeouts{First: time.Second, Least: time.Second, Most: time.Second}
)

// Consumer fetches Data through the node. All batches towards one origin or egress share a window.
// It is safe for concurrent use.
type Consumer struct {
	node *Node
	face *fw.Face

	// These are guarded by the node's lock.
	paths    map[*fw.Face]*path
	wanted   map[string][]want
	data     ndn.Data
	interest ndn.Interest
	wire     []byte
}

type path struct {
	*window.Fetcher[*Batch]
	timer *fw.Timer
	// upstream is the face that its Data last came from, or is expected from.
	upstream *fw.Face
}

type want struct {
	batch *Batch
	index uint64
}

// Batch is a set of Interests.
type Batch struct {
	Count int
	// Interest and OnData are called with the node's lock held. Data comes in any order.
	Interest func(i int) ndn.Interest
	OnData   func(i int, data *ndn.Data) error
	// Tag goes on every Interest.
	Tag uint64
	// Patience is how long to go on without any Data, once the batch has had its turn.
	Patience time.Duration
	// Content names the download. Its batches are served by their Order, and take turns with other downloads'.
	Content ndn.Name
	Order   int
	// Fetch sets PathBytes to what the path holds in one round trip, and Sharers to the number of
	// downloads on it, this one included.
	PathBytes, Sharers int

	path     *path
	job      window.Job[*Batch]
	open     map[uint64]ndn.Interest
	progress time.Duration
	err      error
	changed  chan struct{}
}

// NewConsumer must be called inside Do.
func NewConsumer(node *Node) *Consumer {
	c := &Consumer{node: node, paths: map[*fw.Face]*path{}, wanted: map[string][]want{}}
	c.face = node.Engine.AddFace(consumerLink{c}, true)
	c.face.Shared = true
	c.face.LocalFields = true // to learn which face Data came from
	return c
}

// Fetch returns when every Interest has its Data, or at the first failure: client.ErrTimeout, a
// *client.NackError, or an error from OnData.
func (c *Consumer) Fetch(ctx context.Context, b *Batch) error {
	ticker := time.NewTicker(patienceCheck)
	defer ticker.Stop()
	for {
		var done bool
		c.node.Do(func() { done = c.step(b, ctx.Err()) })
		if done {
			return b.err
		}
		select {
		case <-b.changed:
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
}

// Ask fetches one packet and returns a copy.
func (c *Consumer) Ask(ctx context.Context, interest ndn.Interest, tag uint64, patience time.Duration) (*ndn.Data, error) {
	reply := &ndn.Data{}
	return reply, c.Fetch(ctx, &Batch{
		Count: 1, Tag: tag, Patience: patience, Interest: func(int) ndn.Interest { return interest },
		OnData: func(_ int, data *ndn.Data) error { return reply.Decode(slices.Clone(data.Wire)) },
	})
}

// step starts, continues or ends a batch, and reports whether it has ended.
func (c *Consumer) step(b *Batch, cancelled error) (done bool) {
	if b.path == nil {
		c.start(b)
	}
	if b.err == nil {
		b.err = cancelled
	}
	if b.err == nil && len(b.open) > 0 && c.node.Engine.Now()-b.progress > b.Patience {
		b.err = fmt.Errorf("%w within %v", client.ErrTimeout, b.Patience)
	}
	done = b.err != nil || b.job.Done()
	if done {
		for index, interest := range b.open {
			c.forget(interest.Name, want{b, index})
		}
		b.Sharers = b.path.Groups()
		b.path.Remove(&b.job)
		b.PathBytes = int(b.path.Rate() * b.path.LeastRTT().Seconds())
	}
	c.send(b.path)
	return done
}

func (c *Consumer) start(b *Batch) {
	b.open = map[uint64]ndn.Interest{}
	b.changed = make(chan struct{}, 1)
	b.job = window.Job[*Batch]{Owner: b, Group: string(b.Content), Order: b.Order, End: uint64(b.Count), Size: usualSegment}
	b.path = c.pathFor(b)
	b.path.Add(&b.job)
}

// pathFor gives a lone Interest a window of its own: it may wait long for a web server, and is not
// to hold up others or be held up by them.
func (c *Consumer) pathFor(b *Batch) *path {
	if b.Count <= 1 {
		return c.newPath()
	}
	var upstream *fw.Face
	if hops := c.node.Engine.Lookup(b.Content).NextHops; len(hops) > 0 {
		upstream = hops[0].Face
	}
	if p := c.paths[upstream]; p != nil {
		return p
	}
	if len(c.paths) >= maxPaths {
		maps.DeleteFunc(c.paths, func(_ *fw.Face, p *path) bool { return p.Groups() == 0 })
	}
	p := c.newPath()
	p.upstream = upstream
	c.paths[upstream] = p
	return p
}

func (c *Consumer) newPath() *path {
	p := &path{Fetcher: window.NewFetcher[*Batch](windowConfig, timeouts)}
	p.timer = c.node.Engine.NewTimer(func() { c.send(p) })
	return p
}

// send expresses what a path's window allows, for any of its batches.
func (c *Consumer) send(p *path) {
	now := c.node.Engine.Now()
	if link := face.EndpointOf(p.upstream); link != nil {
		p.Lossless = p.upstream.Reliable
		p.SetLinkRate(link.ReceiveRate())
	}
	var latest *Batch
	for range maxBurst {
		request, ok := p.Next(now)
		if !ok {
			p.timer.Stop()
			if wakeAt := p.WakeAt(); wakeAt != window.Never && p.Groups() > 0 {
				p.timer.Reset(wakeAt - now)
			}
			return
		}
		latest = request.Job.Owner
		c.express(latest, request.Number)
	}
	latest.wake() // Its goroutine goes on after others have had the lock.
}

func (c *Consumer) express(b *Batch, index uint64) {
	engine := c.node.Engine
	if len(b.open) == 0 {
		b.progress = engine.Now()
	}
	interest, repeated := b.open[index]
	if !repeated {
		interest = b.Interest(int(index))
		b.open[index] = interest
		c.wanted[string(interest.Name)] = append(c.wanted[string(interest.Name)], want{b, index})
	}
	interest.Nonce = engine.Rand().Uint32()
	c.wire = interest.Append(c.wire[:0])
	engine.Receive(c.face, &ndn.Frame{Payload: c.wire, Tag: b.Tag})
}

func (b *Batch) wake() {
	select {
	case b.changed <- struct{}{}:
	default:
	}
}

func (c *Consumer) forget(name ndn.Name, w want) {
	left := slices.DeleteFunc(c.wanted[string(name)], func(other want) bool { return other == w })
	if len(left) == 0 {
		delete(c.wanted, string(name))
	} else {
		c.wanted[string(name)] = left
	}
}

type consumerLink struct{ *Consumer }

func (c consumerLink) Send(frame *ndn.Frame) {
	if frame.Nack {
		c.onNack(frame)
		return
	}
	if c.data.Decode(frame.Payload) != nil {
		return
	}
	// A discovery reply is two components longer than its Interest.
	name := c.data.Name
	for shorter := range 3 {
		for _, w := range slices.Clone(c.wanted[string(name)]) {
			if shorter == 0 || w.batch.open[w.index].CanBePrefix {
				c.onData(w, frame)
			}
		}
		name, _ = name.Split()
	}
}

// onNack fails the batches that a refusal is final for. The window asks again after any other.
func (c *Consumer) onNack(frame *ndn.Frame) {
	if client.IsPassing(frame.NackReason) || c.interest.Decode(frame.Payload) != nil {
		return
	}
	for _, w := range c.wanted[string(c.interest.Name)] {
		w.batch.fail(&client.NackError{Name: c.interest.Name.Clone(), Reason: frame.NackReason})
	}
}

// fail keeps the first error, and stops the batch's new Interests.
func (b *Batch) fail(err error) {
	if b.err == nil {
		b.err = err
	}
	b.job.End = 0
	b.wake()
}

func (c *Consumer) onData(w want, frame *ndn.Frame) {
	b, now := w.batch, c.node.Engine.Now()
	if from := c.node.Engine.Face(fw.FaceID(frame.IncomingFaceID)); from == nil || from.Local() {
		b.path.ReceivedNearby(now, &b.job, w.index)
	} else {
		b.path.upstream = from
		b.path.Received(now, &b.job, w.index, window.Reply{Size: len(frame.Payload), Marked: frame.CongestionMark > 0})
	}
	c.forget(b.open[w.index].Name, w)
	delete(b.open, w.index)
	b.progress = now
	b.wake()
	if b.err != nil {
		return
	}
	if err := b.OnData(int(w.index), &c.data); err != nil {
		b.fail(err)
	}
}
