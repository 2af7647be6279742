package inproc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/ndn"
)

const (
	window      = 64
	resendAfter = time.Second
)

// Consumer fetches Data through the node. It is safe for concurrent use.
type Consumer struct {
	node *Node
	face *fw.Face

	// These are guarded by the node's lock.
	wanted   map[string][]want
	data     ndn.Data
	interest ndn.Interest
	wire     []byte
}

type want struct {
	batch *Batch
	index int
}

// Batch is a set of Interests.
type Batch struct {
	Count int
	// Interest and OnData are called with the node's lock held. Data comes in any order.
	Interest func(i int) ndn.Interest
	OnData   func(i int, data *ndn.Data) error
	// Tag goes on every Interest.
	Tag uint64
	// Patience is how long to go on without any Data.
	Patience time.Duration

	open     map[int]ndn.Interest
	sentAt   map[int]time.Duration
	next     int
	progress time.Duration
	err      error
	changed  chan struct{}
}

// NewConsumer must be called inside Do.
func NewConsumer(node *Node) *Consumer {
	c := &Consumer{node: node, wanted: map[string][]want{}}
	c.face = node.Engine.AddFace(consumerLink{c}, true)
	c.face.Shared = true
	return c
}

// Fetch returns when every Interest has its Data, or at the first failure: client.ErrTimeout, a
// *client.NackError, or an error from OnData.
func (c *Consumer) Fetch(ctx context.Context, b *Batch) (err error) {
	b.open, b.sentAt, b.changed, b.progress = map[int]ndn.Interest{}, map[int]time.Duration{}, make(chan struct{}, 1), time.Since(c.node.Started())
	ticker := time.NewTicker(resendAfter / 4)
	defer ticker.Stop()
	for done, resend := false, false; ; {
		c.node.Do(func() {
			if b.err == nil {
				b.err = ctx.Err()
			}
			c.send(b, resend)
			if done, err = b.err != nil || b.next == b.Count && len(b.open) == 0, b.err; done {
				for index, interest := range b.open {
					c.forget(string(interest.Name), want{b, index})
				}
			}
		})
		if done {
			return err
		}
		select {
		case <-b.changed:
			resend = false
		case <-ticker.C:
			resend = true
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

func (c *Consumer) send(b *Batch, resend bool) {
	engine := c.node.Engine
	now := engine.Now()
	express := func(index int) {
		interest := b.open[index]
		interest.Nonce, b.sentAt[index] = engine.Rand().Uint32(), now
		c.wire = interest.Append(c.wire[:0])
		engine.Receive(c.face, &ndn.Frame{Payload: c.wire, Tag: b.Tag})
	}
	if b.err == nil && now-b.progress > b.Patience {
		b.err = fmt.Errorf("%w within %v", client.ErrTimeout, b.Patience)
	}
	for index, sentAt := range b.sentAt {
		if !resend || b.err != nil {
			break
		} else if now-sentAt >= resendAfter {
			express(index)
		}
	}
	// Cache hits are answered at once, so the count keeps this from holding the lock for a whole batch.
	for sent := 0; sent < window && len(b.open) < window && b.next < b.Count && b.err == nil; sent++ {
		interest := b.Interest(b.next)
		b.open[b.next], c.wanted[string(interest.Name)] = interest, append(c.wanted[string(interest.Name)], want{b, b.next})
		b.next++
		express(b.next - 1)
	}
}

func (c *Consumer) forget(name string, w want) {
	if c.wanted[name] = slices.DeleteFunc(c.wanted[name], func(other want) bool { return other == w }); len(c.wanted[name]) == 0 {
		delete(c.wanted, name)
	}
}

type consumerLink struct{ *Consumer }

func (c consumerLink) Send(frame *ndn.Frame) {
	if frame.Nack {
		passing := frame.NackReason == ndn.NackCongestion || frame.NackReason == ndn.NackDuplicate
		if !passing && c.interest.Decode(frame.Payload) == nil {
			c.settle(c.interest.Name, func(want) error { return &client.NackError{Name: c.interest.Name.Clone(), Reason: frame.NackReason} })
		}
		return
	}
	if c.data.Decode(frame.Payload) != nil {
		return
	}
	// A discovery reply is two components longer than its Interest.
	for name, shorter := c.data.Name, 0; shorter <= 2; shorter++ {
		c.settle(name, func(w want) error {
			if shorter > 0 && !w.batch.open[w.index].CanBePrefix {
				return errNoMatch
			}
			return w.batch.OnData(w.index, &c.data)
		})
		name, _ = name.Split()
	}
}

var errNoMatch = errors.New("no match")

func (c *Consumer) settle(name ndn.Name, outcome func(want) error) {
	for _, w := range slices.Clone(c.wanted[string(name)]) {
		b := w.batch
		if b.err == nil {
			if err := outcome(w); errors.Is(err, errNoMatch) {
				continue
			} else if b.err = err; err == nil {
				b.progress = c.node.Engine.Now()
			}
		}
		c.forget(string(name), w)
		delete(b.open, w.index)
		delete(b.sentAt, w.index)
		select {
		case b.changed <- struct{}{}:
		default:
		}
	}
}
