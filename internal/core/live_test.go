package core_test

import (
	"bytes"
	"testing"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

func segmentOf(r request) uint64 {
	_, last := r.Name.Split()
	number, _ := last.Segment()
	return number
}

func lastSegment(number uint64) ndn.Component { return ndn.NumberComponent(ndn.TypeSegment, number) }

// The producer states where the content will end, so it is prefetched, but it has made only some of it.
func TestAPrefetchsNotYetIsNoAnswerForALaterReader(t *testing.T) {
	for title, notYet := range map[string]func(*producer, request){
		"an application Nack":   func(p *producer, r request) { p.send(r, ndn.Data{ContentType: ndn.ContentNack, Freshness: time.Hour}) },
		"a placeholder":         func(p *producer, r request) { p.send(r, ndn.Data{Freshness: 100 * time.Millisecond}) },
		"one without freshness": func(p *producer, r request) { p.send(r, ndn.Data{}) },
		"a Nack":                func(p *producer, r request) { p.refuse(r, ndn.NackNone) },
		"silence":               func(*producer, request) {},
	} {
		t.Run(title, func(t *testing.T) {
			forEachCDN(t, 1, func(c *cdn) {
				origin, made := c.producerAt(c.origins[0].Host), uint64(0)
				origin.onRequest = func(r request) {
					if segmentOf(r) >= made {
						notYet(origin, r)
						return
					}
					origin.send(r, ndn.Data{Content: []byte("frame"), Freshness: time.Hour, FinalBlockID: lastSegment(99)})
				}
				// With the shorter pauses, the reader comes while the "not yet" is still on its way.
				for pause := time.Millisecond; pause < 3*time.Second; pause += pause/3 + 3*time.Millisecond {
					reader := c.consumerAt(c.nodes[0])
					for made = 1; made <= 3; made++ {
						reader.expect(named("/video/live%d/v=1/seg=%d", pause, made-1), time.Second, "frame")
						c.Run(pause)
					}
				}
			})
		})
	}
}

func TestWhatIsPrefetched(t *testing.T) {
	for _, row := range []struct {
		title, strategy, first string
		final                  ndn.Component
		mustBeFresh, want      bool
	}{
		{"a finished file", "c-strategy", "/v=1/seg=0", lastSegment(9), false, true},
		{"one named with markers", "c-strategy", "/%FD%01/%00%00", ndn.Component(ndn.MustParseName("/%00%09")), false, true},
		{"a stream without an end", "c-strategy", "/v=1/seg=0", nil, false, false},
		{"a file that may change", "c-strategy", "/seg=0", lastSegment(9), false, false},
		{"a finished file that has to be fresh", "c-strategy", "/v=1/seg=0", lastSegment(9), true, true},
		{"a stream, if the operator says so", "c-strategy blind-prefetch=32", "/v=1/seg=0", nil, false, true},
	} {
		t.Run(row.title, func(t *testing.T) {
			c := newCDN(t, 3, 1, using(row.strategy), throughSecondNode)
			origin := c.producerAt(c.origins[0].Host)
			origin.onRequest = func(r request) {
				origin.send(r, ndn.Data{Content: []byte("part"), Freshness: time.Hour, FinalBlockID: row.final})
			}
			interest := named("/video/film%s", row.first)
			interest.MustBeFresh = row.mustBeFresh
			interest.AddHint(ndn.MustParseName("/video/shelf7"))
			c.consumerAt(c.nodes[0]).expect(interest, time.Second, "part")
			c.Run(time.Second)
			if prefetched := len(origin.requests) > origin.count(interest.Name); prefetched != row.want {
				t.Errorf("the origin got %d Interests", len(origin.requests))
			}
			for _, r := range origin.requests {
				sameConvention := len(r.Name) == len(interest.Name) && bytes.HasPrefix(r.Name, interest.Name[:len(r.Name)-1])
				if !sameConvention || !bytes.Equal(r.ForwardingHint, interest.ForwardingHint) || r.MustBeFresh != row.mustBeFresh {
					t.Errorf("a prefetch differs from the reader's Interest: %+v", r.Interest)
				}
			}
		})
	}
}

func TestASlowNotYetIsNoAnswerEither(t *testing.T) {
	for _, canBePrefix := range []bool{false, true} {
		forEachCDN(t, 1, func(c *cdn) {
			origin, made := c.producerAt(c.origins[0].Host), uint64(0)
			origin.onRequest = func(r request) {
				data, delay := ndn.Data{Content: []byte("frame"), Freshness: time.Hour, FinalBlockID: lastSegment(99)}, 300*time.Millisecond
				if segmentOf(r) >= made {
					data, delay = ndn.Data{ContentType: ndn.ContentNack, Freshness: time.Hour}, 450*time.Millisecond
				}
				c.At(c.Now()+delay, func() { origin.send(r, data) })
			}
			for i, node := range c.nodes[:2] {
				reader := c.consumerAt(node)
				for made = 1; made <= 5; made++ {
					interest := named("/video/live%d/v=1/seg=%d", i, made-1)
					interest.CanBePrefix = canBePrefix
					reader.expect(interest, 4*time.Second, "frame")
					c.Run(50 * time.Millisecond)
				}
			}
		})
	}
}
