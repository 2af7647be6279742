package client

import (
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/icdn-go/icdn/internal/support/window"
	"github.com/icdn-go/icdn/ndn"
)

const (
	usualSegment = 8400
	// reorderSpan bounds the segments held while an earlier one is missing.
	reorderSpan = 4096
	// firstSegmentTries keeps a lost packet from being taken for a segment that does not exist.
	firstSegmentTries = 3

	// patience is how long a download may make no progress.
	patience         = 15 * time.Second
	progressInterval = 25 * time.Millisecond
)

var (
	windowConfig = window.Config{Least: 4 * usualSegment, First: 16 * usualSegment, Most: 24 << 20, Burst: 3 * time.Millisecond}
	timeouts     = window.Timeouts{First: time.Second, Least: 300 * time.Millisecond, Most: 2 * time.Second}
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
	_, last := name.Split()
	if last.Type() == ndn.TypeVersion {
		return name, nil
	}
	_, mayBeVersion := last.Version()
	interest := ndn.DiscoveryInterest(name)
	interest.Lifetime = timeouts.Most
	for giveUp := time.Now().Add(patience); ; {
		// A marked version may also be an ordinary component that looks like one. Its segments tell.
		if mayBeVersion && c.hasFirstSegment(name, last) {
			return name, nil
		}
		reply, err := c.Ask(interest)
		nack, refused := errors.AsType[*NackError](err)
		switch {
		case err == nil:
			return ndn.DiscoveredName(reply)
		case refused && !IsPassing(nack.Reason):
			return nil, &NackError{name, nack.Reason}
		case !refused && !errors.Is(err, ErrTimeout):
			return nil, err
		case time.Now().After(giveUp):
			return nil, fmt.Errorf("asking for the version of %s: %w for %v; check that its producer is running", name, err, patience)
		case refused:
			time.Sleep(timeouts.Least)
		}
	}
}

// hasFirstSegment reports whether segment 0 can be had, in the naming convention of the version.
func (c *Conn) hasFirstSegment(versioned ndn.Name, version ndn.Component) bool {
	first := ndn.AppendSegmentLike(versioned.Clone(), version, 0)
	for range firstSegmentTries {
		reply, err := c.Ask(ndn.Interest{Name: first, Lifetime: timeouts.First})
		if err == nil {
			return reply.ContentType != ndn.ContentNack
		}
		nack, refused := errors.AsType[*NackError](err)
		if refused && !IsPassing(nack.Reason) {
			return false
		}
	}
	return false
}

// IsPassing reports whether a Nack's reason is one after which to ask again.
func IsPassing(reason ndn.NackReason) bool {
	return reason == ndn.NackCongestion || reason == ndn.NackDuplicate
}

// segment is an answer that waits for an earlier one.
type segment struct {
	received bool
	refusal  error
	content  []byte
}

// getter fetches one content's segments through a window, and writes them in order.
type getter struct {
	conn *Conn
	out  io.Writer
	Download

	began   time.Time
	fetcher *window.Fetcher[struct{}]
	job     window.Job[struct{}]
	// ring holds the segments from Segments on, which is the first that has not been written.
	ring       [reorderSpan]segment
	last       uint64
	advancedAt time.Duration
	name       ndn.Name
	// version ends Name. The segments are named in its convention.
	version ndn.Component
}

// Get writes a content to out, in order. Progress, if not nil, is called now and then.
func (c *Conn) Get(name ndn.Name, out io.Writer, progress func(Download)) (Download, error) {
	versioned, err := c.Discover(name)
	if err != nil {
		return Download{}, err
	}
	g := &getter{
		conn: c, out: out, Download: Download{Name: versioned, ExpectedBytes: -1}, began: time.Now(), last: math.MaxUint64,
		fetcher: window.NewFetcher[struct{}](windowConfig, timeouts),
		// The first segment goes alone, since it tells how many there are.
		job: window.Job[struct{}]{End: 1, Size: usualSegment},
	}
	_, g.version = versioned.Split()
	g.fetcher.Guess = true
	g.fetcher.Add(&g.job)
	var reportAt time.Duration
	for g.Segments <= g.last && err == nil {
		now := g.now()
		if now-g.advancedAt > patience {
			return g.Download, fmt.Errorf("segment %d of %s: %w for %v", g.Segments, g.Name, ErrTimeout, patience)
		}
		if now >= reportAt {
			reportAt = now + progressInterval
			if progress != nil {
				progress(g.Download)
			}
		}
		err = g.step(now, reportAt)
	}
	return g.Download, err
}

func (g *getter) now() time.Duration { return time.Since(g.began) }

func (g *getter) slot(number uint64) *segment { return &g.ring[number%reorderSpan] }

// step sends what the window allows, and handles one packet if that comes in time.
func (g *getter) step(now, until time.Duration) error {
	for {
		request, ok := g.fetcher.Next(now)
		if !ok {
			break
		}
		g.name = ndn.AppendSegmentLike(append(g.name[:0], g.Name...), g.version, request.Number)
		if err := g.conn.SendInterest(ndn.Interest{Name: g.name}); err != nil {
			return err
		}
	}
	g.Retransmissions = g.job.Repeats
	p, err := g.conn.Receive(g.began.Add(min(g.fetcher.WakeAt(), until)))
	switch {
	case errors.Is(err, ErrTimeout):
		return nil
	case err != nil:
		return err
	case p.Data != nil:
		return g.onData(p)
	case p.Nack && !IsPassing(p.NackReason):
		return g.onRefusal(p)
	}
	return nil
}

// awaited returns the number of the segment that a name is of, if that has been asked for and not received.
func (g *getter) awaited(name ndn.Name) (number uint64, ok bool) {
	if !name.HasPrefix(g.Name) {
		return 0, false
	}
	last, rest := name[len(g.Name):].Cut()
	number, ok = last.Segment()
	return number, ok && len(rest) == 0 && g.job.Waits(number)
}

// onRefusal notes a final Nack. The segment stays in the window, so it is asked for again if the
// earlier ones take long enough.
func (g *getter) onRefusal(p *Packet) error {
	number, ok := g.awaited(p.Interest.Name)
	if !ok {
		return nil
	}
	g.slot(number).refusal = &NackError{p.Interest.Name.Clone(), p.NackReason}
	return g.write()
}

func (g *getter) onData(p *Packet) error {
	number, ok := g.awaited(p.Data.Name)
	if !ok {
		return nil
	}
	g.advancedAt = g.now()
	g.fetcher.Received(g.advancedAt, &g.job, number, window.Reply{Size: len(p.Payload), Marked: p.CongestionMark > 0})
	if final, ok := p.Data.FinalBlockID.Segment(); ok && g.last == math.MaxUint64 {
		g.last = final
		g.ExpectedBytes = int64(min(final+1, 1<<40)) * int64(len(p.Data.Content))
	}
	s := g.slot(number)
	s.received = true
	s.refusal = nil
	if p.Data.ContentType == ndn.ContentNack {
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
	g.job.End = min(g.Segments+reorderSpan-1, g.last) + 1
	return nil
}

func (g *getter) emit(s *segment, content []byte) error {
	n, err := g.out.Write(content)
	*s = segment{content: s.content[:0]}
	g.Bytes += int64(n)
	g.Segments++
	g.advancedAt = g.now() // a slow reader of the output is not a stall of the network
	return err
}
