package core_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/sim/simnet"
)

// forEachStrategy runs a test on c-strategy and on one of its siblings, with reliable
// links.
func forEachStrategy(t *testing.T, origins int, test func(c *cdn, reader, rp *simnet.Forwarder)) {
	for _, name := range []string{"c-strategy", "routed"} {
		t.Run(name, func(t *testing.T) {
			c := newCDN(t, 3, origins, unspread, using(name), throughSecondNode)
			c.markReliable()
			test(c, c.nodes[0], c.nodes[1])
		})
	}
}

// throughSecondNode makes n1 the RP of every content, and the others' next hop towards the origins.
func throughSecondNode(c *cdn) {
	for i := range c.directory.Nodes {
		c.directory.Nodes[i].Weight = 1e-9
	}
	c.directory.Nodes[1].Weight = 1
	c.directory.Underlay = directory.Underlay{
		Sites: []directory.Site{{Name: "n1", Regional: true, Origins: c.directory.Origins[0].Addresses}},
		Links: []directory.Link{{From: "n0", To: "n1"}, {From: "n2", To: "n1"}},
	}
}

// holdBack delays the frames from a host for which delay returns more than 0.
func (c *cdn) holdBack(from *simnet.Host, delay func(wire []byte) time.Duration) {
	releasing := false
	from.Tap = func(to *simnet.Host, wire []byte) bool {
		if releasing {
			return true
		}
		wait := delay(wire)
		if wait <= 0 {
			return true
		}
		wire = slices.Clone(wire)
		c.At(c.Now()+wait, func() {
			releasing = true
			from.Send(to, wire)
			releasing = false
		})
		return false
	}
}

func isBulk(wire []byte) bool { return len(wire) > 1000 }

func TestLateDataOnAReliableLinkIsNotAskedForAgain(t *testing.T) {
	const content = "/video/a-600"
	forEachStrategy(t, 1, func(c *cdn, reader, rp *simnet.Forwarder) {
		for _, host := range []*simnet.Host{rp.Host, c.origins[0].Host} {
			count := 0
			c.holdBack(host, func(wire []byte) time.Duration {
				if !isBulk(wire) {
					return 0
				}
				count++
				if count%50 == 0 && (host == rp.Host || count < 300) {
					return 600 * time.Millisecond
				}
				return 0
			})
		}
		retransmissions, deliver := -600, reader.Deliver
		reader.Deliver = func(from *simnet.Host, wire []byte) {
			if strings.HasPrefix(from.Address, "consumer") {
				retransmissions++
			}
			deliver(from, wire)
		}
		c.finish(c.start(reader, content, simnet.Download{Pace: 5 * time.Millisecond}))
		// A segment that both hold back is late enough for the consumer to ask again, which is passed on.
		if c.retries() > uint64(retransmissions) || retransmissions > 2 {
			c.t.Errorf("%d retries for %d retransmissions", c.retries(), retransmissions)
		}
	})
}

func TestAStalledReliableLinkIsNotADeadUpstream(t *testing.T) {
	const content, oneWay = "/video/a-200", 75 * time.Millisecond
	forEachStrategy(t, 2, func(c *cdn, reader, _ *simnet.Forwarder) {
		c.setDelay(reader.Host, oneWay, 0)
		c.Run(20 * time.Second)
		d := c.start(reader, content, simnet.Download{})
		c.RunUntil(time.Minute, func() bool { return d.Received > 30 })
		stallEnds := c.Now() + 3*2*oneWay
		c.holdBack(reader.Host, func(wire []byte) time.Duration {
			if isBulk(wire) {
				return 0
			}
			return stallEnds - c.Now()
		})
		c.finish(d)
		if c.retries() > 0 {
			c.t.Errorf("%d retries", c.retries())
		}
	})
}

func TestWhatAReliableLinkDroppedIsAskedForAgain(t *testing.T) {
	const content = "/video/a-1"
	for title, row := range map[string]struct {
		reported    bool
		least, most time.Duration
	}{
		"promptly if the link says so":     {true, 0, 200 * time.Millisecond},
		"otherwise when the consumer does": {false, time.Second, 1200 * time.Millisecond},
	} {
		t.Run(title, func(t *testing.T) {
			forEachStrategy(t, 1, func(c *cdn, reader, _ *simnet.Forwarder) {
				began := c.Now()
				reader.Tap = func(to *simnet.Host, wire []byte) bool {
					if c.Now() > began || !bytes.Contains(wire, []byte("video")) {
						return true
					}
					c.At(c.Now()+10*time.Millisecond, func() {
						if row.reported {
							reader.Do(func() { reader.Dial(to.Address).LossAt = reader.Node.Engine.Now() })
						}
					})
					return false
				}
				d := c.fetch(reader, content)
				if took := d.Ended - d.Began; took < row.least || took > row.most {
					c.t.Errorf("it took %v", took)
				}
			})
		})
	}
}

func TestFailoverOnReliableLinksIsAsQuick(t *testing.T) {
	const content = "/video/a-1500"
	for title, fail := range map[string]func(*cdn, *simnet.Forwarder){
		"the RP dies": func(_ *cdn, rp *simnet.Forwarder) { rp.Stop() },
		"the origin in use dies": func(c *cdn, _ *simnet.Forwarder) {
			slices.MaxFunc(c.origins, func(a, b *simnet.Producer) int { return int(a.Interests) - int(b.Interests) }).Deliver = nil
		},
		"the RP loses the origins": func(c *cdn, rp *simnet.Forwarder) {
			c.cut(rp.Host, c.origins[0].Host)
			c.cut(rp.Host, c.origins[1].Host)
		},
	} {
		t.Run(title, func(t *testing.T) {
			forEachStrategy(t, 2, func(c *cdn, reader, rp *simnet.Forwarder) {
				d := c.start(reader, content, simnet.Download{})
				c.RunUntil(time.Minute, func() bool { return d.Received > 300 })
				fail(c, rp)
				c.finish(d)
				c.t.Log("longest pause:", d.LongestStall)
				if d.LongestStall >= time.Second {
					c.t.Fail()
				}
			})
		})
	}
}

// The origin's addresses are two nodes, each with a producer behind it. Both go on answering heartbeats.
func TestAHungProducerBehindANodeIsLeftAsQuickly(t *testing.T) {
	for _, name := range []string{"c-strategy", "routed"} {
		c := newCDN(t, 3, 2, unspread, using(name), func(c *cdn) {
			for i, producer := range c.origins {
				c.nodes[i+1].Routes = []simnet.Route{{Prefix: c.directory.Origins[0].Prefix, Via: producer.Address}}
				c.directory.Origins[0].Addresses[i] = c.nodes[i+1].Address
				c.directory.Nodes[i+1].Weight = 1e-9
			}
		})
		c.markReliable()
		d := c.start(c.nodes[0], "/video/a-1500", simnet.Download{})
		c.RunUntil(time.Minute, func() bool { return d.Received > 300 })
		slices.MaxFunc(c.origins, func(a, b *simnet.Producer) int { return int(a.Interests) - int(b.Interests) }).Deliver = nil
		c.finish(d)
		t.Logf("%s: the longest pause is %v", name, d.LongestStall)
		if d.LongestStall >= 600*time.Millisecond {
			t.Fail()
		}
	}
}
