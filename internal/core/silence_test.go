package core_test

import (
	"testing"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

func TestAnUnansweredInterestCostsAtMostFiveCopies(t *testing.T) {
	for origins := 1; origins <= 2; origins++ {
		forEachCDN(t, origins, func(c *cdn) {
			var producers []*producer
			for _, origin := range c.origins {
				producers = append(producers, c.producerAt(origin.Host))
			}
			for i, node := range c.nodes {
				interest := named("/video/missing%d", i)
				interest.Lifetime = time.Minute
				c.consumerAt(node).expect(interest, 2*time.Minute, "nothing")
				copies := 0
				for _, p := range producers {
					copies += p.count(interest.Name)
				}
				if copies < 1 || copies > 5 {
					c.t.Errorf("one Interest at n%d became %d at %d addresses", i, copies, origins)
				}
			}
		})
	}
}

func TestALongPollIsAnsweredAsSoonAsThereIsNews(t *testing.T) {
	for _, lifetime := range []time.Duration{150 * time.Millisecond, time.Second, 10 * time.Second} {
		forEachCDN(t, 1, func(c *cdn) {
			const renewals = 40
			origin, reader := c.producerAt(c.origins[0].Host), c.consumerAt(c.nodes[0])
			poll := named("/video/news")
			poll.Lifetime = lifetime
			for range renewals {
				reader.expect(poll, lifetime/2, "nothing")
			}
			reader.expect(poll, lifetime/2, "nothing")
			for _, r := range origin.requests {
				if c.Now() < r.at+r.Lifetime {
					origin.say(r, "news")
				}
			}
			if got := reader.await(60 * time.Millisecond); got != "news" || len(origin.requests) > 5+3*renewals {
				c.t.Errorf("with a lifetime of %v it got %q, after %d Interests at the origin", lifetime, got, len(origin.requests))
			}
		})
	}
}

func TestARetransmissionReachesAProducerThatHoldsNoInterests(t *testing.T) {
	forEachCDN(t, 1, func(c *cdn) {
		origin, reader := c.producerAt(c.origins[0].Host), c.consumerAt(c.nodes[0])
		for i, wait := range []time.Duration{500 * time.Millisecond, 3 * time.Second, 20 * time.Second} {
			interest := named("/video/late%d", i)
			interest.Lifetime = time.Minute
			origin.onRequest = nil
			reader.expect(interest, wait, "nothing")
			origin.always("now")
			reader.expect(interest, 400*time.Millisecond, "now")
		}
		c.Run(time.Minute)
	})
}

func TestNothingIsAskedForAConsumerThatHasGone(t *testing.T) {
	const pathDelay = 50 * time.Millisecond
	forEachCDN(t, 1, func(c *cdn) {
		origin := c.producerAt(c.origins[0].Host)
		brief := named("/video/brief")
		brief.Lifetime = 700 * time.Millisecond
		deadline := c.Now() + brief.Lifetime + pathDelay
		c.consumerAt(c.nodes[0]).expect(brief, 5*time.Second, "nothing")
		for _, r := range origin.requests {
			if r.at+r.Lifetime > deadline {
				c.t.Errorf("a copy lived until %v after the consumer's", r.at+r.Lifetime-deadline)
			}
		}

		reader, long := c.consumerAt(c.nodes[0]), named("/video/long")
		long.Lifetime = 8 * time.Second
		reader.expect(long, pathDelay, "nothing")
		reader.node.Do(func() { reader.node.Node.Engine.RemoveFace(reader.node.Dial(reader.Address)) })
		c.Run(400 * time.Millisecond)
		before := len(origin.requests)
		c.Run(10 * time.Second)
		if len(origin.requests) != before {
			c.t.Errorf("%d copies were sent after the consumer had closed its face", len(origin.requests)-before)
		}
	})
}

func TestALostInterestIsMendedWithoutTheConsumer(t *testing.T) {
	forEachCDN(t, 1, func(c *cdn) {
		origin := c.producerAt(c.origins[0].Host)
		origin.onRequest = func(request) { origin.always("second") }
		c.consumerAt(c.nodes[0]).expect(named("/video/a/v=1/seg=0"), time.Second, "second")
	})
}

func TestSilentNamesDoNotChangeTheWayOfOthers(t *testing.T) {
	forEachCDN(t, 1, func(c *cdn) {
		origin, pages := c.producerAt(c.origins[0].Host), ndn.MustParseName("/video/page")
		origin.onRequest = func(r request) {
			if r.Name.HasPrefix(pages) {
				origin.say(r, "page")
			}
		}
		reader := c.consumerAt(c.nodes[0])
		for i := range 20 {
			reader.expect(named("/video/missing%d", i), 2*time.Second, "nothing")
			reader.expect(named("/video/page/%d", i), 120*time.Millisecond, "page")
		}
		// c-strategy may measure the origin with three probes.
		if origin.count(pages) > 23 {
			c.t.Errorf("20 pages cost the origin %d Interests", origin.count(pages))
		}
	})
}

// Each node in turn asks just before the others' copies would go stale.
func TestCopiesFromOtherNodesDoNotStayFreshForLonger(t *testing.T) {
	forEachCDN(t, 1, func(c *cdn) {
		origin := c.producerAt(c.origins[0].Host)
		origin.onRequest = func(r request) { origin.send(r, ndn.Data{Content: []byte(c.Now().String()), Freshness: time.Second}) }
		latest := named("/video/latest")
		latest.MustBeFresh = true
		for turn := range 40 {
			reader := c.consumerAt(c.nodes[turn%len(c.nodes)])
			reader.ask(latest)
			madeAt, err := time.ParseDuration(reader.await(time.Second))
			c.must(err)
			if age := c.Now() - madeAt; age > 1200*time.Millisecond {
				c.t.Fatalf("Data that is fresh for a second was %v old", age)
			}
			c.Run(650 * time.Millisecond)
		}
	})
}

func TestAnOriginThatIsAwayForAMomentLosesNoInterest(t *testing.T) {
	forEachCDN(t, 1, func(c *cdn) {
		origin := c.producerAt(c.origins[0].Host).always("page")
		for i, node := range c.nodes[:2] {
			reader := c.consumerAt(node)
			for page := range 5 {
				reader.expect(named("/video/%d/%d", i, page), time.Second, "page")
			}
			origin.onRequest = nil
			c.At(c.Now()+400*time.Millisecond, func() { origin.always("page") })
			reader.expect(named("/video/%d/during", i), 2*time.Second, "page")
		}
	})
}

func TestAnotherAddresssNoDoesNotOverruleASlowAnswer(t *testing.T) {
	forEachCDN(t, 2, func(c *cdn) {
		slow, lacking := c.producerAt(c.origins[0].Host), c.producerAt(c.origins[1].Host)
		slow.onRequest = func(r request) { c.At(c.Now()+600*time.Millisecond, func() { slow.say(r, "page") }) }
		lacking.onRequest = func(r request) { lacking.refuse(r, ndn.NackNone) }
		c.consumerAt(c.nodes[1]).expect(named("/video/page"), time.Second, "page")
	})
}

func TestAnInterestWithoutHopsDoesNotEndAnothersPoll(t *testing.T) {
	forEachCDN(t, 1, func(c *cdn) {
		origin, reader, poll := c.producerAt(c.origins[0].Host), c.consumerAt(c.nodes[0]), named("/video/news")
		poll.Lifetime = 9 * time.Second
		reader.expect(poll, 5*time.Second, "nothing")
		poll.HopLimit, poll.HasHopLimit = 1, true
		c.consumerAt(c.nodes[0]).ask(poll)
		c.Run(2 * time.Second)
		origin.say(origin.requests[0], "news")
		if got := reader.await(time.Second); got != "news" {
			c.t.Errorf("got %q", got)
		}
	})
}
