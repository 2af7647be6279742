// Package tracker maps contents to the nodes that hold them. Every node of a partition is the
// tracker for the share that dht gives it, registers its own cache with the others, and resolves
// for its consumers. It uses only what an outsider's strategy could.
package tracker

import (
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

const (
	chunkSegments = 64
	spanChunks    = 64
	// A node renews its leases this often in an epoch, and one lasts an epoch.
	renewals = 4
	// replyMargin is allowed beyond twice the RTT.
	replyMargin = 100 * time.Millisecond
)

// span identifies 64 chunks of one content, whatever its version.
type span uint64

func spanOf(key dht.Key) (_ span, chunk int) {
	const golden = 0x9e3779b97f4a7c15
	chunks := key.Segment / chunkSegments
	return span(key.Hash + chunks/spanChunks*golden), int(chunks % spanChunks)
}

// Tracker is one node's part, for one strategy.
type Tracker struct {
	context   *fw.Context
	view      *partition.View
	name      ndn.Name
	placement *Placement
	peers     map[string]*partition.Peer // this node too
	ranked    []*partition.Peer
	renewal   *fw.Timer
	renewed   int

	table
	holdings
	resolver
}

// Start runs a tracker for as long as the strategy lasts. Without a placement, nodes keep what they like.
func Start(c *fw.Context, placement *Placement) *Tracker {
	t := &Tracker{context: c, view: partition.Of(c), placement: placement}
	t.name = ndn.MustParseName("/localhop/icdn/tracker").Append(ndn.NewComponent(ndn.TypeGeneric, c.Prefix()))
	t.entries, _ = simplelru.NewLRU[span, *entry](maxEntries, nil) // these fail only for a size below 1
	t.resolutions, _ = simplelru.NewLRU[span, *resolution](maxResolutions, nil)
	t.members, t.held, t.lines = map[string]*member{}, map[span]*holding{}, map[*partition.Peer]*line{}
	t.onMembership()
	t.view.Watch(c, partition.Watcher{RPsChanged: t.onMembership})
	c.Handle(t.name, t.receive)
	c.WatchCache(t)
	t.renewal = c.NewTimer(t.renew)
	t.renewal.Reset(t.lease() / renewals)
	return t
}

func (t *Tracker) lease() time.Duration { return t.view.Directory().Epoch }

func (t *Tracker) everyone() []*partition.Peer {
	return append([]*partition.Peer{t.view.Self()}, t.view.Peers()...)
}

func (t *Tracker) onMembership() {
	t.peers, t.reshuffled = map[string]*partition.Peer{}, true
	for _, peer := range t.everyone() {
		t.peers[peer.Node.Name] = peer
	}
	for peer, l := range t.lines {
		if t.peers[peer.Node.Name] != peer || !peer.Alive() {
			l.timer.Stop()
			delete(t.lines, peer)
		}
	}
}

func (t *Tracker) trackerOf(s span) *partition.Peer {
	t.ranked = t.view.AppendSuccession(t.ranked[:0], uint64(s))
	return t.ranked[0]
}

func (t *Tracker) renew() {
	t.renewal.Reset(t.lease() / renewals)
	if t.renewed++; t.renewed%renewals == 0 {
		t.sweep()
	}
	t.renewLeases()
}

// ask sends a request. What this node asks of itself is answered before ask returns.
func (t *Tracker) ask(to *partition.Peer, m *message) {
	if m.sender = t.view.Self().Node.Name; to == t.view.Self() {
		t.onReply(to, t.serve(m))
	} else {
		t.send(to.Face, m)
	}
}

func (t *Tracker) send(to *fw.Face, m *message) {
	data := &ndn.Data{Name: t.name, Content: m.encode()}
	var wire []byte
	if m.kind == batch && !t.usesDigests() {
		wire = t.view.AppendSigned(nil, data)
	} else {
		wire = data.Append(nil, ndn.Signer{})
	}
	t.view.Stats().ControlBytes += uint64(len(wire))
	to.Send(ndn.Frame{Payload: wire})
}

// usesDigests is true only in a simulation that has turned signatures off to save time.
func (t *Tracker) usesDigests() bool {
	host, ok := t.context.Host().(interface{ UsesDigests() bool })
	return ok && host.UsesDigests()
}

func (t *Tracker) isSignedBy(sender *partition.Peer, signature *ndn.Signature) bool {
	if t.usesDigests() {
		return signature.VerifyDigest()
	}
	return sender.Node.Signed(signature)
}

func (t *Tracker) receive(from *fw.Face, _ *ndn.Frame, _ *ndn.Interest, data *ndn.Data) {
	if data == nil {
		return
	}
	m := decode(data.Content)
	sender := t.peers[m.sender]
	switch {
	case m.kind == answer || m.kind == receipt:
		t.onReply(t.view.PeerOn(from), &m)
	case sender != nil && (m.kind == lookup && len(m.records) == 1 || m.kind == batch && t.isSignedBy(sender, &data.Signature)):
		t.send(from, t.serve(&m))
	default:
		t.view.Stats().RefusedAnnouncements++
	}
}

func (t *Tracker) serve(m *message) *message {
	if m.kind == lookup {
		return t.answer(m)
	}
	return t.register(m)
}

func (t *Tracker) onReply(from *partition.Peer, m *message) {
	if m.kind == answer {
		t.onAnswer(from, m)
	} else if l := t.lines[from]; l != nil && l.inFlight != nil && l.inFlight.id == m.id {
		t.onReceipt(l, m)
	}
}

func patience(peer *partition.Peer) time.Duration { return 2*peer.RTT() + replyMargin }
