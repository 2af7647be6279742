package client

import (
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/icdn-go/icdn/internal/support/rtt"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

const (
	firstWindow = 8
	maxWindow   = 512
	// reorderSpan bounds the segments held while an earlier one is missing.
	reorderSpan = 2048

	firstRTO = time.Second
	minRTO   = 300 * time.Millisecond
	maxRTO   = 2 * time.Second
	// patience is how long a download may make no progress.
	patience      = 15 * time.Second
	timeoutChecks = 25 * time.Millisecond
)

// Download describes a transfer.
type Download struct {
	// Name has the version.
	Name  ndn.Name
	Bytes int64
	// ExpectedBytes is an estimate from the last segment's number, or -1 while that is unknown.
	ExpectedBytes   int64
	Segments        uint64
	Retransmissions int
}

// Discover returns the name of a content's latest version. A name that ends in a version stays as it is.
func (c *Conn) Discover(name ndn.Name) (ndn.Name, error) {
	if _, last := name.Split(); last.Type() == ndn.TypeVersion {
		return name, nil
	}
	interest := ndn.DiscoveryInterest(name)
	interest.Lifetime = maxRTO
	for giveUp := time.Now().Add(patience); ; {
		reply, err := c.Ask(interest)
		nack, refused := errors.AsType[*NackError](err)
		switch {
		case err == nil:
			return ndn.DiscoveredName(reply)
		case refused && !passing(nack.Reason):
			return nil, &NackError{name, nack.Reason}
		case !refused && !errors.Is(err, ErrTimeout):
			return nil, err
		case time.Now().After(giveUp):
			return nil, fmt.Errorf("asking for the version of %s: %w for %v; check that its producer is running", name, err, patience)
		case refused:
			time.Sleep(minRTO)
		}
	}
}

func passing(reason ndn.NackReason) bool {
	return reason == ndn.NackCongestion || reason == ndn.NackDuplicate
}

type segment struct {
	sentAt   time.Time
	sends    int
	awaited  bool // it counts against the window
	received bool
	refusal  error
	content  []byte
}

// getter fetches segments through a window that doubles each round trip until the first loss or
// congestion mark, and then grows by one and is cut to 70%.
type getter struct {
	conn     *Conn
	out      io.Writer
	progress func(Download)
	Download

	ring       [reorderSpan]segment
	next, last uint64 // Segments is the first that has not been written
	inFlight   int
	retry      []uint64
	window     float64
	threshold  float64
	cutAt      time.Time // losses of what was sent before this belong to that cut
	rtt        rtt.Estimator
	advancedAt time.Time
	name       ndn.Name
}

// Get writes a content to out, in order. Progress, if not nil, is called now and then.
func (c *Conn) Get(name ndn.Name, out io.Writer, progress func(Download)) (Download, error) {
	versioned, err := c.Discover(name)
	if err != nil {
		return Download{}, err
	}
	g := &getter{
		conn: c, out: out, progress: progress, Download: Download{Name: versioned, ExpectedBytes: -1},
		last: math.MaxUint64, window: 1, threshold: maxWindow, advancedAt: time.Now(),
	}
	for check := time.Now().Add(timeoutChecks); g.Segments <= g.last && err == nil; {
		now := time.Now()
		if now.After(check) {
			check, err = now.Add(timeoutChecks), g.checkTimeouts(now)
		}
		if err == nil {
			err = g.step(now, check)
		}
	}
	return g.Download, err
}

func (g *getter) slot(number uint64) *segment { return &g.ring[number%reorderSpan] }

// step fills the window and handles one packet.
func (g *getter) step(now, deadline time.Time) error {
	for g.inFlight < int(g.window) {
		number := g.next
		if len(g.retry) > 0 {
			number, g.retry = g.retry[0], g.retry[1:]
			if number < g.Segments || number > g.last || g.slot(number).received {
				continue
			}
			g.Retransmissions++
		} else if g.next > g.last || g.next-g.Segments == reorderSpan {
			break
		} else {
			g.next++
		}
		s := g.slot(number)
		s.sentAt, s.awaited = now, true
		s.sends++
		g.inFlight++
		g.name = tlv.AppendNumber(append(g.name[:0], g.Name...), uint64(ndn.TypeSegment), number)
		if err := g.conn.SendInterest(ndn.Interest{Name: g.name}); err != nil {
			return err
		}
	}
	switch p, err := g.conn.Receive(deadline); {
	case errors.Is(err, ErrTimeout):
		return nil
	case err != nil:
		return err
	case p.Data != nil:
		return g.onData(p)
	case p.Nack:
		if _, s := g.find(p.Interest.Name); s != nil && passing(p.NackReason) {
			g.cut(s) // the timeout resends it
		} else if s != nil {
			s.refusal = &NackError{p.Interest.Name.Clone(), p.NackReason}
			return g.write()
		}
	}
	return nil
}

// find returns the record of a segment that has been asked for and not received, or nil.
func (g *getter) find(name ndn.Name) (uint64, *segment) {
	if !name.HasPrefix(g.Name) {
		return 0, nil
	}
	number, ok := ndn.Component(name[len(g.Name):]).Number(ndn.TypeSegment)
	if !ok || number < g.Segments || number >= g.next || g.slot(number).received {
		return 0, nil
	}
	return number, g.slot(number)
}

func (g *getter) release(s *segment) {
	if s.awaited {
		s.awaited = false
		g.inFlight--
	}
}

func (g *getter) onData(p *Packet) error {
	number, s := g.find(p.Data.Name)
	if s == nil {
		return nil
	}
	if g.advancedAt = time.Now(); s.sends == 1 {
		g.rtt.Add(g.advancedAt.Sub(s.sentAt))
	}
	if final, ok := p.Data.FinalBlockID.Number(ndn.TypeSegment); ok && g.last == math.MaxUint64 {
		g.last, g.ExpectedBytes = final, int64(min(final+1, 1<<40))*int64(len(p.Data.Content))
	}
	switch {
	case p.CongestionMark > 0:
		g.cut(s)
	case g.window < g.threshold:
		g.window = max(g.window+1, firstWindow)
	default:
		g.window = min(g.window+1/g.window, maxWindow)
	}
	g.release(s)
	if s.received, s.refusal = true, nil; p.Data.ContentType == ndn.ContentNack {
		s.refusal = &NackError{p.Data.Name.Clone(), ndn.NackNone}
	}
	if number == g.Segments && s.refusal == nil {
		if err := g.emit(s, p.Data.Content); err != nil {
			return err
		}
	} else {
		s.content = append(s.content[:0], p.Data.Content...)
	}
	return g.write()
}

// write emits the segments that are next in order. A refusal is fatal only once it is next, since it
// may be for a segment past the end.
func (g *getter) write() error {
	for s := g.slot(g.Segments); g.Segments <= g.last && (s.received || s.refusal != nil); s = g.slot(g.Segments) {
		if s.refusal != nil {
			return s.refusal
		}
		if err := g.emit(s, s.content); err != nil {
			return err
		}
	}
	return nil
}

func (g *getter) emit(s *segment, content []byte) error {
	n, err := g.out.Write(content)
	*s = segment{content: s.content[:0]}
	g.Bytes += int64(n)
	g.Segments++
	g.advancedAt = time.Now() // a slow reader of the output is not a stall of the network
	return err
}

func (g *getter) cut(lost *segment) {
	if lost.sentAt.After(g.cutAt) {
		g.window = max(g.window*0.7, 2)
		g.threshold, g.cutAt = g.window, time.Now()
	}
}

func (g *getter) checkTimeouts(now time.Time) error {
	if g.progress != nil {
		g.progress(g.Download)
	}
	if now.Sub(g.advancedAt) > patience {
		return fmt.Errorf("segment %d of %s: %w for %v", g.Segments, g.Name, ErrTimeout, patience)
	}
	for number := g.Segments; number < g.next; number++ {
		s := g.slot(number)
		if s.awaited && now.Sub(s.sentAt) > min(g.rtt.Timeout(firstRTO, minRTO)<<min(s.sends-1, 4), maxRTO) {
			g.release(s)
			g.cut(s)
			g.window = max(g.window-1, 2) // so that a burst of losses leaves about what got through
			g.retry = append(g.retry, number)
		}
	}
	return nil
}
