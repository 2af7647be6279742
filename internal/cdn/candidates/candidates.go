// Package candidates is what routed, nearest-replica and swarm have in common. It asks the
// neighbours that a Plan names one after another, then the origin, then any neighbour that can reach
// the origin. It uses only what an outsider's strategy could.
package candidates

import (
	"errors"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/cdn/reliable"
	"github.com/icdn-go/icdn/internal/cdn/tier"
	"github.com/icdn-go/icdn/internal/support/rtt"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

const (
	maxSends     = 16
	maxPaths     = 4096
	firstTimeout = 500 * time.Millisecond
	minTimeout   = 100 * time.Millisecond
	maxTimeout   = 2 * time.Second
)

// Request is an Interest that needs an upstream. It is valid during one call.
type Request struct {
	Key    dht.Key
	Origin *partition.Origin
	// Direct is true if only this node's own consumers wait.
	Direct bool

	pending *fw.Pending
}

// MayAsk reports whether a neighbour is answering, has not had this role yet and is not itself waiting.
func (r *Request) MayAsk(peer *partition.Peer, role tier.Tier) bool {
	out := r.pending.OutRecord(peer.Face)
	return answering(peer) && (out == nil || tier.Of(out.Tag) == tier.Copy && role != tier.Copy) && r.pending.InRecord(peer.Face) == nil
}

func answering(peer *partition.Peer) bool {
	_, silent := peer.Silent()
	return peer.Face != nil && peer.Alive() && !silent
}

// Step is whom to ask or else, if Wait is not zero, when to plan again. The zero Step is the origin.
type Step struct {
	Peer *partition.Peer
	Role tier.Tier
	Wait time.Duration
}

// Chain is a strategy once Plan and Neighbours are set. The other functions may be nil.
type Chain struct {
	fw.BaseStrategy
	View *partition.View
	Plan func(*Request) Step
	// Missed hears that a neighbour did not give the copy that it was asked for.
	Missed func(dht.Key, *partition.Peer)
	// Wanted hears of each consumer's Interest, cache hits too.
	Wanted func(dht.Key)
	// Keeps says whether Data is to be cached. What passes through for another node always is.
	Keeps func(dht.Key) bool
	// Neighbours lists, for people, those that Plan would name.
	Neighbours func(dht.Key, *partition.Origin) []partition.Ranked

	context *fw.Context
	direct  fw.Strategy
	paths   map[*fw.Face]*path
	detour  *partition.Peer // the latest relay that delivered
	request Request
}

// path is what is known of one upstream.
type path struct {
	face        *fw.Face
	reply       rtt.Estimator
	heard       time.Duration
	outstanding int
	silent      bool
	watch       reliable.Watch
}

// need returns how long the upstream is seen to need for a reply in a role, at worst.
func (u *path) need(role tier.Tier) time.Duration {
	need := u.reply.Timeout(firstTimeout, u.reply.Mean+minTimeout)
	if role == tier.RP {
		return max(2*need, firstTimeout) // its hits say little about its misses
	}
	return need
}

// fetch is the record of one pending Interest. Its origin is nil if best-route has it.
type fetch struct {
	origin *partition.Origin
	target *path
	role   tier.Tier
	sentAt time.Duration
	// deadline is when a target on a reliable link may be left for being silent.
	deadline time.Duration
	sends    int
	rounds   int // of asking the origin
}

// New makes a chain. The fallback forwards the names that have no origin in the directory, and reads
// its own parameters from the context.
func New(c *fw.Context, fallback fw.StrategyType) (*Chain, error) {
	direct, err := fallback.New(c)
	s := &Chain{View: partition.Of(c), context: c, direct: direct, paths: map[*fw.Face]*path{}}
	if s.View == nil {
		return nil, errors.New("it needs a directory; set `directory` in the config")
	}
	c.WatchEnds(func(p *fw.Pending) { fw.StateOf[fetch](p).release() })
	return s, err
}

func (s *Chain) path(face *fw.Face) *path {
	if s.paths[face] == nil {
		if len(s.paths) == maxPaths {
			clear(s.paths)
		}
		s.paths[face] = &path{face: face}
	}
	return s.paths[face]
}

// Outstanding returns the number of Interests that wait for a neighbour.
func (s *Chain) Outstanding(peer *partition.Peer) int { return s.path(peer.Face).outstanding }

func (f *fetch) release() {
	if f.target != nil {
		f.target.outstanding--
		f.target = nil
	}
}

// OnInterest implements fw.Strategy.
func (s *Chain) OnInterest(p *fw.Pending, from *fw.InRecord) {
	asked, f := tier.Of(from.Tag), fw.StateOf[fetch](p)
	origin, resolved := p.Route().Source.(*partition.Origin)
	if resolved && asked == tier.Origin {
		origin = origin.Own
	}
	switch {
	case asked >= tier.Copy || resolved && origin == nil:
		p.Nack(from.Face, ndn.NackNoRoute)
	case !resolved:
		f.release()
		*f = fetch{}
		s.direct.OnInterest(p, from)
	case f.sends >= maxSends:
		f.release()
		p.Reject(ndn.NackCongestion)
	case f.origin == nil, asked == tier.Origin && f.origin != origin:
		if f.origin = origin; asked == tier.Consumer && s.Wanted != nil {
			s.Wanted(dht.KeyOf(p.Interest().Name))
		}
		s.advance(p, f)
	case asked != tier.Consumer && f.target != nil && f.role == tier.RP && (asked == tier.Relay || f.target.face == from.Face),
		asked == tier.Origin && f.target != nil && f.role != tier.Origin:
		s.advance(p, f) // or the two might wait for each other
	}
}

// OnData implements fw.Strategy.
func (s *Chain) OnData(p *fw.Pending, arrival *fw.Arrival) {
	f, out, now := fw.StateOf[fetch](p), p.OutRecord(arrival.From), s.context.Now()
	if f.release(); f.origin == nil || out == nil {
		return
	}
	u, from := s.path(arrival.From), partition.FromOrigin
	u.reply.Add(now - out.SentAt)
	u.watch.NoteRTT(out, now)
	u.heard, u.silent = now, false
	switch role := tier.Of(out.Tag); {
	case role == tier.Copy:
		from = partition.FromHotNode
	case role == tier.Relay:
		s.detour = s.View.PeerOn(arrival.From)
	case role == tier.RP && arrival.Tag&tier.FromOrigin == 0:
		from = partition.FromRP
	}
	if from == partition.FromOrigin {
		arrival.ReplyTag = tier.FromOrigin
	}
	key := dht.KeyOf(arrival.Data.Name)
	keep := s.Keeps == nil || s.Keeps(key)
	for _, in := range p.InRecords() {
		if tier.Of(in.Tag) == tier.Consumer {
			s.View.Served(&key, len(arrival.Data.Wire), from)
		}
		keep = keep || tier.Of(in.Tag) == tier.RP
	}
	arrival.NoCache = arrival.NoCache || !keep
}

// OnCacheHit implements fw.Strategy.
func (s *Chain) OnCacheHit(hit *fw.Hit) {
	if tier.Of(hit.Tag) == tier.Consumer && s.View.Directory().Lookup(hit.Data.Name) != nil {
		key := dht.KeyOf(hit.Data.Name)
		if s.View.Served(&key, len(hit.Data.Wire), partition.FromOwnCache); s.Wanted != nil {
			s.Wanted(key)
		}
	}
}

// OnNack implements fw.Strategy.
func (s *Chain) OnNack(p *fw.Pending, from *fw.OutRecord) {
	f := fw.StateOf[fetch](p)
	if f.origin == nil {
		s.direct.OnNack(p, from)
		return
	}
	u := s.path(from.Face)
	u.heard, u.silent = s.context.Now(), false
	if from.NackReason == ndn.NackNone && tier.Of(from.Tag) != tier.Copy {
		f.release()
		p.Reject(ndn.NackNone) // the producer lacks the name, which is an answer
	} else if u == f.target {
		s.moveOn(p, f, true)
	}
}

// OnTimer implements fw.Strategy.
func (s *Chain) OnTimer(p *fw.Pending) {
	f := fw.StateOf[fetch](p)
	if f.origin == nil {
		return
	}
	if f.target != nil && f.target.face.Reliable {
		s.checkReliable(p, f)
		return
	}
	quiet := f.target != nil && f.target.heard <= f.sentAt
	if quiet {
		f.target.silent = true
		s.View.Poll(f.target.face)
	}
	s.moveOn(p, f, quiet)
}

// checkReliable is the timer of an Interest that went out on a reliable link.
func (s *Chain) checkReliable(p *fw.Pending, f *fetch) {
	now, target := s.context.Now(), f.target
	out := p.OutRecord(target.face)
	verdict := target.watch.Judge(s.View, out, now, f.sentAt, target.need(f.role))
	if f.role == tier.Origin && target.watch.ProducerSilent(f.origin, now, f.sentAt, target.need(f.role)) {
		verdict = reliable.Silent
	}
	switch {
	case verdict == reliable.Silent && (f.role != tier.Origin || !target.silent || now >= f.deadline):
		target.silent = true
		s.moveOn(p, f, true)
	case verdict == reliable.Overdue:
		s.moveOn(p, f, false)
	default:
		if verdict == reliable.Dropped && f.sends < maxSends {
			s.send(p, f, target.face, out.Tag)
		}
		p.WakeAfter(target.watch.Wait(now, f.sentAt, target.need(f.role)))
	}
}

func (s *Chain) moveOn(p *fw.Pending, f *fetch, blame bool) {
	if blame && f.role == tier.Copy && s.Missed != nil {
		s.Missed(dht.KeyOf(p.Interest().Name), s.View.PeerOn(f.target.face))
	}
	s.advance(p, f)
}

// Explain implements partition.Explainer.
func (s *Chain) Explain(name ndn.Name) []partition.Ranked {
	origin := s.View.Origin(name)
	if origin == nil {
		return nil
	}
	ranking := s.Neighbours(dht.KeyOf(name), origin)
	for _, u := range origin.Upstreams {
		ranking = append(ranking, partition.Ranked{
			Upstream: u.Address, Role: "origin", CostMS: s.path(u.Face).reply.Mean.Seconds() * 1000, Reason: "serves " + origin.Entry.Prefix.String(),
		})
	}
	return ranking
}
