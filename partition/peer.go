package partition

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/support/rtt"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// missedHeartbeats is how many periods after an unanswered poll a neighbour is dead.
	missedHeartbeats = 2
	// pollsPerHeartbeat keeps a node's control traffic level as its partition grows: with more
	// neighbours it takes them in turn, though each at least twice an epoch.
	pollsPerHeartbeat = 5
	// An unanswered poll of a live neighbour is repeated this often without waiting for the next heartbeat.
	quickRetries = 2
	// replyMargin is allowed beyond the RTT, for a busy machine.
	replyMargin     = 150 * time.Millisecond
	firstReplyWait  = 500 * time.Millisecond
	minPollInterval = 100 * time.Millisecond
	maxOpenPolls    = 8
	// Other Data is not signed by the neighbour, so it excuses an unanswered poll for this long at most.
	maxExcuse = 10 * time.Second
)

// Peer is a node that shares a partition with this one.
type Peer struct {
	Node directory.Node
	Face *fw.Face

	view       *View
	alive      bool
	cacheBytes uint64
	hot        []ndn.Name
	hotDigest  uint64
	purges     uint64
	bandwidth  Bandwidth

	rtt          rtt.Estimator
	recentRTTs   [8]time.Duration
	leastRTT     time.Duration
	heard        time.Duration
	polls        []poll // unanswered, oldest first
	waitingSince time.Duration
	retries      int
	nextCallBack time.Duration
	retry        *fw.Timer
	settled      bool // its first poll has been answered or given up on
	suspected    bool // a bad signature has been logged

	// stateReplies counts the Data on the face that was for polls, and otherData the rest at the last
	// look. otherDataAt is when that count was last seen to have grown during a poll.
	stateReplies, otherData uint64
	otherDataAt             time.Duration
}

type poll struct {
	challenge uint64
	sentAt    time.Duration
}

func (v *View) newPeer(node directory.Node) *Peer {
	peer := &Peer{Node: node, Face: v.acquire(node.Address), view: v}
	peer.retry = v.engine.NewTimer(peer.onNoReply)
	peer.poll()
	return peer
}

// Alive reports whether the neighbour has answered a heartbeat lately and is not shutting down.
func (p *Peer) Alive() bool { return p.alive }

// RTT returns the least round-trip time of the last eight heartbeats, which leaves out passing
// queues. It is 0 before the first.
func (p *Peer) RTT() time.Duration { return p.leastRTT }

func (p *Peer) addRTT(sample time.Duration) {
	p.recentRTTs[p.rtt.Samples%len(p.recentRTTs)] = sample
	p.rtt.Add(sample)
	p.leastRTT = slices.Min(p.recentRTTs[:min(p.rtt.Samples, len(p.recentRTTs))])
}

// Hot returns the contents that the neighbour announces.
func (p *Peer) Hot() []ndn.Name { return p.hot }

// Silent reports whether a poll's reply is overdue, and when that poll was sent. This shows a
// failure within a round trip of View.Poll, long before the neighbour counts as dead. A reply is not
// overdue while other Data arrives from the neighbour, since it may be queued behind that.
func (p *Peer) Silent() (since time.Duration, silent bool) {
	return p.waitingSince, len(p.polls) > 0 && p.silence() >= p.replyWait()
}

// silence returns how long the oldest open poll has gone without any sign of life.
func (p *Peer) silence() time.Duration {
	now := p.view.engine.Now()
	count := p.countOtherData()
	if count != p.otherData && !p.suspected {
		p.otherData = count
		p.otherDataAt = min(now, p.waitingSince+maxExcuse)
	}
	return now - max(p.waitingSince, p.otherDataAt)
}

func (p *Peer) countOtherData() uint64 { return p.Face.Counters.InData - p.stateReplies }

func (p *Peer) replyWait() time.Duration {
	least := p.rtt.Mean + replyMargin
	if p.Face.Reliable {
		least = max(least, rtt.Stalled(p.leastRTT))
	}
	return p.rtt.Timeout(firstReplyWait, least)
}

func (p *Peer) poll() {
	v := p.view
	now := v.engine.Now()
	switch len(p.polls) {
	case 0:
		p.waitingSince, p.retries = now, 0
		p.otherData = p.countOtherData()
		p.retry.Reset(p.replyWait())
	case maxOpenPolls:
		// The oldest stays, so that an RTT of many heartbeats can still be measured.
		keep := 1
		if now-p.polls[0].sentAt > 4*firstReplyWait {
			keep = 0
		}
		p.polls = append(p.polls[:keep], p.polls[keep+1:]...)
	}
	challenge := v.engine.Rand().Uint64()
	p.polls = append(p.polls, poll{challenge, now})
	v.send(p.Face, nil, encodePoll(challenge, p.hotDigest))
}

func (p *Peer) onNoReply() {
	p.settled = true
	if p.alive && p.retries < quickRetries {
		p.retries++
		p.poll()
		p.retry.Reset(p.replyWait())
	}
}

// Poll is for when an upstream has not answered. It asks that one for a sign of life now, if it is a
// neighbour, and all the others too unless that was done lately, since they may share its fate.
func (v *View) Poll(upstream *fw.Face) {
	now := v.engine.Now()
	peer := v.byFace[upstream]
	if peer != nil && peer.mayPoll() && now-peer.heard >= minPollInterval {
		peer.poll()
	}
	if now-v.lastPollAll >= minPollInterval*time.Duration(1+len(v.peers)/pollsPerHeartbeat) {
		v.lastPollAll = now
		v.nextToPoll = 0
		v.sweepTimer.Reset(0)
	}
}

func (p *Peer) mayPoll() bool { return p.alive && len(p.polls) == 0 }

// sweep polls the next few neighbours. All at once would overflow a short queue, and the Interest that is
// being repeated would be dropped with them every time.
func (v *View) sweep() {
	end := min(v.nextToPoll+pollsPerHeartbeat, len(v.peers))
	for ; v.nextToPoll < end; v.nextToPoll++ {
		if peer := v.peers[v.nextToPoll]; peer.mayPoll() {
			peer.poll()
		}
	}
	if end < len(v.peers) {
		v.sweepTimer.Reset(time.Millisecond)
	}
}

func (v *View) heartbeat() {
	v.pollTimer.Reset(v.directory.Heartbeat)
	if v.self.cacheBytes != uint64(v.engine.Cache().Bytes) {
		v.rebuildRings()
	}
	period := v.directory.Heartbeat
	turns := max(min((len(v.peers)+pollsPerHeartbeat-1)/pollsPerHeartbeat, int(v.directory.Epoch/period/2)), 1)
	v.beats++
	for i, peer := range v.peers {
		if len(peer.polls) > 0 && peer.silence() >= missedHeartbeats*period+peer.replyWait() {
			v.setAlive(peer, false)
		}
		if (v.beats+i)%turns == 0 || peer.alive && len(peer.polls) > 0 {
			peer.poll()
		}
	}
}

func (v *View) setAlive(peer *Peer, alive bool) {
	if peer.alive == alive {
		return
	}
	peer.alive = alive
	if alive {
		v.log.Info("neighbour is up", "node", peer.Node.Name)
	} else {
		v.log.Warn("neighbour is down", "node", peer.Node.Name)
		v.setCopies(peer, nil, 0)
	}
	v.rebuildRings()
}

// setCopies replaces a neighbour's announced contents, in the FIB too.
func (v *View) setCopies(peer *Peer, hot []ndn.Name, digest uint64) {
	for _, name := range peer.hot {
		v.engine.RemoveCopy(name, peer.Face)
	}
	peer.hot, peer.hotDigest = nil, digest
	for _, name := range hot {
		if v.engine.AddCopy(name, peer.Face) == nil {
			peer.hot = append(peer.hot, name.Clone())
		}
	}
}
