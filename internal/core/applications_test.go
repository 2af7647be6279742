package core_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
)

// forEachCDN runs a test under every CDN strategy, on lossy and on reliable links. There are four nodes,
// and n1 is every content's RP and every node's next hop.
func forEachCDN(t *testing.T, origins int, test func(c *cdn)) {
	for _, strategy := range []string{"c-strategy", "routed", "nearest-replica", "swarm min-rate=0.0001"} {
		for _, reliable := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s, reliable %v", strategy, reliable), func(t *testing.T) {
				c := newCDN(t, 4, origins, unspread, using(strategy), throughSecondNode, unsigned)
				if reliable {
					c.markReliable()
				}
				test(c)
			})
		}
	}
}

// unsigned spares the nodes the signatures on their heartbeats, which take most of a long test's time.
func unsigned(c *cdn) {
	for _, node := range c.nodes {
		node.Digests = true
	}
}

// request is an Interest that has reached a producer.
type request struct {
	ndn.Interest
	from *simnet.Host
	at   time.Duration
}

// producer answers as a test tells it to.
type producer struct {
	*simnet.Host
	requests []request
	// onRequest may be nil, for silence.
	onRequest func(request)
}

func (c *cdn) producerAt(host *simnet.Host) *producer {
	p := &producer{Host: host}
	host.Deliver = func(from *simnet.Host, wire []byte) {
		var frame ndn.Frame
		r := request{from: from, at: c.Now()}
		if frame.Decode(slices.Clone(wire)) != nil || frame.Nack || r.Decode(frame.Payload) != nil {
			return
		}
		p.requests = append(p.requests, r)
		if p.onRequest != nil {
			p.onRequest(r)
		}
	}
	return p
}

// localProducer starts an application on a node, with a route.
func (c *cdn) localProducer(node *simnet.Forwarder, prefix string) *producer {
	c.consumers++
	p := c.producerAt(c.AddHost(fmt.Sprint("application", c.consumers), node.Site))
	p.Local = true
	node.Do(func() { c.must(node.Node.Engine.AddRoute(ndn.MustParseName(prefix), node.Dial(p.Address), 0)) })
	return p
}

func (p *producer) send(r request, data ndn.Data) {
	data.Name = r.Name
	p.Send(r.from, data.Append(nil, ndn.Signer{}))
}

func (p *producer) say(r request, content string) {
	p.send(r, ndn.Data{Content: []byte(content), Freshness: time.Hour})
}

func (p *producer) refuse(r request, reason ndn.NackReason) {
	p.Send(r.from, (&ndn.Frame{Payload: r.Wire, Nack: true, NackReason: reason}).Append(nil))
}

// always makes the producer answer everything with the same content.
func (p *producer) always(content string) *producer {
	p.onRequest = func(r request) { p.say(r, content) }
	return p
}

func (p *producer) count(prefix ndn.Name) (count int) {
	for _, r := range p.requests {
		if r.Name.HasPrefix(prefix) {
			count++
		}
	}
	return count
}

// consumer sends only what a test tells it to.
type consumer struct {
	*simnet.Host
	cdn  *cdn
	node *simnet.Forwarder
	// replies has the contents of Data, and "Nack" with the reason for a Nack.
	replies []string
	nonce   uint32
}

func (c *cdn) consumerAt(node *simnet.Forwarder) *consumer {
	c.consumers++
	reader := &consumer{Host: c.AddHost(fmt.Sprint("consumer", c.consumers), node.Site), cdn: c, node: node, nonce: uint32(c.consumers) << 16}
	reader.Deliver = func(_ *simnet.Host, wire []byte) {
		var frame ndn.Frame
		var data ndn.Data
		c.must(frame.Decode(wire))
		if frame.Nack {
			reader.replies = append(reader.replies, fmt.Sprint("Nack ", frame.NackReason))
			return
		}
		c.must(data.Decode(frame.Payload))
		reader.replies = append(reader.replies, string(data.Content))
	}
	return reader
}

func (r *consumer) ask(interest ndn.Interest) {
	r.nonce++
	interest.Nonce = r.nonce
	r.Send(r.node.Host, interest.Append(nil))
}

// await returns the next reply, or "nothing" after the time given.
func (r *consumer) await(limit time.Duration) string {
	if !r.cdn.RunUntil(limit, func() bool { return len(r.replies) > 0 }) {
		return "nothing"
	}
	reply := r.replies[0]
	r.replies = r.replies[1:]
	return reply
}

// expect sends an Interest once, and checks the reply that comes within the time given.
func (r *consumer) expect(interest ndn.Interest, limit time.Duration, want string) {
	r.cdn.t.Helper()
	r.ask(interest)
	if got := r.await(limit); got != want {
		r.cdn.t.Errorf("%s at %s got %q, want %q", interest.Name, r.node.Options.Name, got, want)
	}
}

func named(format string, args ...any) ndn.Interest {
	return ndn.Interest{Name: ndn.MustParseName(fmt.Sprintf(format, args...))}
}
