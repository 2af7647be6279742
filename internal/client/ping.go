package client

import (
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

// Echo is the outcome of one ping.
type Echo struct {
	Sequence uint64
	RTT      time.Duration
	// Err is nil, ErrTimeout or a *NackError.
	Err error
}

type openPing struct {
	name     ndn.Name
	sequence uint64
	sentAt   time.Time
}

// Ping asks for <prefix>/ping/<number> at every interval, count times or, if that is 0, until the
// connection ends. It reports each outcome.
func (c *Conn) Ping(prefix ndn.Name, count int, interval, timeout time.Duration, report func(Echo)) error {
	var open []openPing
	sequence, nextSend := rand.Uint64(), time.Now()
	for sent := 0; count == 0 || sent < count || len(open) > 0; {
		now, more := time.Now(), count == 0 || sent < count
		switch {
		case len(open) > 0 && now.Sub(open[0].sentAt) >= timeout:
			report(Echo{Sequence: open[0].sequence, Err: ErrTimeout})
			open = open[1:]
			continue
		case more && !now.Before(nextSend):
			name := prefix.Append(ndn.Generic("ping"), ndn.Generic(strconv.FormatUint(sequence, 10)))
			if err := c.SendInterest(ndn.Interest{Name: name, MustBeFresh: true, Lifetime: timeout}); err != nil {
				return err
			}
			open, nextSend = append(open, openPing{name, sequence, now}), now.Add(interval)
			sequence++
			sent++
			continue
		}
		deadline := nextSend
		if len(open) > 0 && (!more || open[0].sentAt.Add(timeout).Before(deadline)) {
			deadline = open[0].sentAt.Add(timeout)
		}
		p, err := c.Receive(deadline)
		if err == nil {
			open = settlePing(open, p, report)
		} else if !errors.Is(err, ErrTimeout) {
			return err
		}
	}
	return nil
}

func settlePing(open []openPing, p *Packet, report func(Echo)) []openPing {
	return slices.DeleteFunc(open, func(ping openPing) bool {
		echo := Echo{Sequence: ping.sequence, RTT: time.Since(ping.sentAt)}
		if p.Data == nil && p.Nack && p.Interest.Name.Equal(ping.name) {
			echo.Err = &NackError{ping.name, p.NackReason}
		} else if p.Data == nil || !p.Data.Name.Equal(ping.name) {
			return false
		}
		report(echo)
		return true
	})
}
