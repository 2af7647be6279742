package core_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

func command(number int) ndn.Interest {
	interest := named("/video/door/open")
	interest.SetParameters(fmt.Append(nil, number))
	return interest
}

func TestASlowCommandReachesTheProducerOnce(t *testing.T) {
	forEachCDN(t, 2, func(c *cdn) {
		first, second := c.producerAt(c.origins[0].Host), c.producerAt(c.origins[1].Host)
		first.onRequest = func(r request) { c.At(c.Now()+3*time.Second, func() { first.say(r, "done") }) }
		for i, node := range c.nodes {
			c.consumerAt(node).expect(command(i), 4*time.Second, "done")
			c.consumerAt(node).expect(named("/video/door/%d/%%16%%03%%1B%%01%%00/%%17%%01%%FF", i), 4*time.Second, "done")
		}
		if len(first.requests) != 8 || len(second.requests) != 0 {
			c.t.Errorf("8 commands arrived %d and %d times", len(first.requests), len(second.requests))
		}
	})
}

func TestCommandsKeepToOneAddressAmongOtherTraffic(t *testing.T) {
	forEachCDN(t, 2, func(c *cdn) {
		c.setDelay(c.origins[1].Host, time.Millisecond, 0)
		first, second := c.producerAt(c.origins[0].Host).always("first"), c.producerAt(c.origins[1].Host).always("second")
		reader := c.consumerAt(c.nodes[1])
		for i := range 200 {
			reader.ask(named("/video/page%d", i))
			reader.await(time.Second)
			reader.expect(command(i), time.Second, "first")
		}
		door := ndn.MustParseName("/video/door")
		if first.count(door) != 200 || second.count(door) != 0 {
			c.t.Errorf("200 commands arrived %d and %d times", first.count(door), second.count(door))
		}
	})
}

func TestACommandFailsOverWhenItsConsumerAsksAgain(t *testing.T) {
	for title, row := range map[string]struct {
		origins int
		fail    func(*cdn)
	}{
		"to another address": {2, func(c *cdn) { c.origins[0].Deliver = nil }},
		"through a relay":    {1, func(c *cdn) { c.cut(c.nodes[0].Host, c.origins[0].Host) }},
	} {
		t.Run(title, func(t *testing.T) {
			forEachCDN(t, row.origins, func(c *cdn) {
				working := c.producerAt(c.origins[row.origins-1].Host).always("done")
				row.fail(c)
				reader := c.consumerAt(c.nodes[0])
				reader.expect(command(1), time.Second, "nothing")
				reader.expect(command(1), time.Second, "done")
				reader.expect(command(2), time.Second, "done")
				if len(working.requests) != 2 {
					c.t.Errorf("two commands arrived %d times", len(working.requests))
				}
			})
		})
	}
}

func TestACommandsNackIsTheConsumersToActOn(t *testing.T) {
	forEachCDN(t, 2, func(c *cdn) {
		first, second := c.producerAt(c.origins[0].Host), c.producerAt(c.origins[1].Host).always("done")
		first.onRequest = func(r request) { first.refuse(r, ndn.NackNoRoute) }
		reader := c.consumerAt(c.nodes[0])
		reader.expect(command(1), time.Second, "Nack NoRoute")
		reader.expect(command(1), time.Second, "done")
		if len(first.requests) != 1 || len(second.requests) != 1 {
			c.t.Errorf("it arrived %d and %d times", len(first.requests), len(second.requests))
		}
	})
}

func TestACommandThatALinkDoublesRunsOnce(t *testing.T) {
	forEachCDN(t, 1, func(c *cdn) {
		origin, reader := c.producerAt(c.origins[0].Host), c.consumerAt(c.nodes[0])
		interest := command(1)
		wire := interest.Append(nil)
		reader.Send(reader.node.Host, wire)
		reader.Send(reader.node.Host, wire)
		c.Run(5 * time.Second)
		if len(origin.requests) != 1 {
			c.t.Errorf("it arrived %d times", len(origin.requests))
		}
	})
}

func TestNewCommandsLeaveAnAddressThatLetOneExpire(t *testing.T) {
	forEachCDN(t, 2, func(c *cdn) {
		c.origins[0].Deliver = nil
		c.producerAt(c.origins[1].Host).always("done")
		reader := c.consumerAt(c.nodes[0])
		reader.expect(command(0), ndn.DefaultLifetime, "nothing")
		for i := 1; i < 10; i++ {
			reader.expect(command(i), time.Second, "done")
			c.Run(10 * time.Second)
		}
	})
}
