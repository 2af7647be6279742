package core_test

import (
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
)

func TestALocalRouteComesFirstButDoesNotCutOffTheOrigin(t *testing.T) {
	for _, prefix := range []string{"/video", "/video/docs"} {
		forEachCDN(t, 1, func(c *cdn) {
			origin := c.producerAt(c.origins[0].Host).always("origin")
			local, reader := c.localProducer(c.nodes[0], prefix), c.consumerAt(c.nodes[0])

			local.onRequest = func(r request) { c.At(c.Now()+2*time.Second, func() { local.say(r, "local") }) }
			reader.expect(named("/video/docs/slow"), 3*time.Second, "local")
			reader.expect(command(1), 3*time.Second, map[string]string{"/video": "local", "/video/docs": "origin"}[prefix])
			if origin.count(ndn.MustParseName("/video/docs")) > 0 {
				c.t.Error("the origin was asked for a consumer that had not asked again")
			}

			local.onRequest = nil
			reader.expect(named("/video/docs/ignored"), 400*time.Millisecond, "nothing")
			reader.expect(named("/video/docs/ignored"), 2200*time.Millisecond, "origin")

			local.onRequest = func(r request) { local.refuse(r, ndn.NackNone) }
			reader.expect(named("/video/docs/refused"), 200*time.Millisecond, "origin")
		})
	}
}

func TestTheOriginsNoDoesNotOverruleASlowLocalProducer(t *testing.T) {
	forEachCDN(t, 1, func(c *cdn) {
		local, reader := c.localProducer(c.nodes[0], "/video/docs"), c.consumerAt(c.nodes[0])
		slow := named("/video/docs/slow")
		for range 5 {
			reader.expect(slow, time.Second, "nothing")
		}
		latest := local.requests[len(local.requests)-1]
		if c.originLoad() == 0 || c.Now() > latest.at+latest.Lifetime {
			c.t.Fatal("the retransmissions did not go both ways")
		}
		local.say(latest, "local")
		if got := reader.await(time.Second); got != "local" {
			c.t.Errorf("got %q", got)
		}
	})
}

func TestALocalRouteOnTheRPDoesNotCutOffOtherNodes(t *testing.T) {
	for title, behave := range map[string]func(*producer, request){
		"silence":             func(*producer, request) {},
		"a Nack":              func(p *producer, r request) { p.refuse(r, ndn.NackNone) },
		"no route":            func(p *producer, r request) { p.refuse(r, ndn.NackNoRoute) },
		"an application Nack": func(p *producer, r request) { p.send(r, ndn.Data{ContentType: ndn.ContentNack, Freshness: time.Hour}) },
	} {
		t.Run(title, func(t *testing.T) {
			forEachCDN(t, 1, func(c *cdn) {
				local := c.localProducer(c.nodes[1], "/video")
				local.onRequest = func(r request) { behave(local, r) }
				d := c.fetch(c.nodes[0], "/video/a-80")
				// Ten windows take 70 ms each, and only the first may wait for a timeout.
				if took := d.Ended - d.Began; took > 1400*time.Millisecond {
					c.t.Errorf("the download took %v", took)
				}
			})
		})
	}
}

// The origin is a forwarder whose route leads back to a node, as when the members of a group meet there.
func TestAProducerOnANodeIsReachedThroughTheOriginsForwarder(t *testing.T) {
	for _, home := range []int{1, 2} {
		forEachCDN(t, 1, func(c *cdn) {
			meeting := simnet.NewForwarder(c.origins[0].Host, core.Options{Plugins: core.Builtins()})
			meeting.Routes = []simnet.Route{{Prefix: ndn.MustParseName("/video/member"), Via: c.nodes[home].Address}}
			c.must(meeting.Start())
			member := c.localProducer(c.nodes[home], "/video/member")
			first, second := c.consumerAt(c.nodes[0]), c.consumerAt(c.nodes[3])
			for delay := time.Millisecond; delay < 2*time.Second; delay += 37 * time.Millisecond {
				interest := named("/video/member/%d", delay.Milliseconds())
				first.expect(interest, delay, "nothing")
				second.expect(interest, 2500*time.Millisecond-delay, "nothing")
				member.say(member.requests[len(member.requests)-1], "news")
				for _, reader := range []*consumer{first, second} {
					if got := reader.await(time.Second); got != "news" {
						c.t.Fatalf("with the producer at n%d and %v between the readers, one got %q", home, delay, got)
					}
				}
			}
		})
	}
}

// Most runs of a large object have another RP than its egress, and that RP asks the egress in turn.
func TestAnEgressDoesNotWaitForAnRPThatWaitsForIt(t *testing.T) {
	c := newCDN(t, 3, 1, func(c *cdn) {
		c.directory.Origins[0] = directory.Origin{Prefix: ndn.MustParseName("/video"), Host: "video.example", HTTP: "http://web", Egress: []string{"n0"}}
	})
	egress := c.nodes[0]
	egress.Do(func() { egress.Node.View.SetEgress(egress.Dial(c.origins[0].Address)) })
	if d := c.fetch(egress, "/video/a-500"); d.LongestStall > 100*time.Millisecond {
		t.Errorf("it stalled for %v", d.LongestStall)
	}
}

func TestALocalRouteOnTheRPComesFirstAgainAfterASilence(t *testing.T) {
	c := newCDN(t, 3, 1, throughSecondNode, using("c-strategy probe-share=0"))
	c.setDelay(c.origins[0].Host, time.Millisecond, 0)
	origin := c.producerAt(c.origins[0].Host).always("origin")
	local, reader := c.localProducer(c.nodes[1], "/video"), c.consumerAt(c.nodes[0])
	reader.expect(named("/video/ignored"), time.Second, "origin")
	local.onRequest = func(r request) { c.At(c.Now()+30*time.Millisecond, func() { local.say(r, "local") }) }
	reader.expect(named("/video/race"), time.Second, "origin")
	c.Run(time.Second)
	reader.expect(named("/video/later"), time.Second, "local")

	origin.onRequest = func(r request) { origin.refuse(r, ndn.NackNone) }
	local.onRequest = func(r request) { c.At(c.Now()+600*time.Millisecond, func() { local.say(r, "local") }) }
	reader.expect(named("/video/slow"), time.Second, "local")
}
