// Package partition is a node's view of the CDN: which neighbours are alive, which node is a content's
// rendezvous point (RP), what is hot where, and where the origins are. Strategies and cache policies
// reach it with Of. Like the engine, it has no goroutine or clock and is not safe for concurrent use.
package partition

import (
	"cmp"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

// Network opens faces for a View.
type Network interface {
	// Dial returns a face to an address from the directory at once; it may still be connecting.
	Dial(address string) *fw.Face
	// Hangup releases a face that Dial returned.
	Hangup(face *fw.Face)
}

// Config is what a View needs.
type Config struct {
	Name      string
	Key       ed25519.PrivateKey
	Directory *directory.Directory
	Network   Network
	// Log receives changes of membership. Nil discards them.
	Log *slog.Logger
}

// View is one node's knowledge of its partitions.
type View struct {
	engine    *fw.Engine
	signer    ndn.Signer
	network   Network
	log       *slog.Logger
	directory *directory.Directory
	links     map[string]*link
	stats     Stats
	watchers  []*Watcher

	self   *Peer
	peers  []*Peer
	byFace map[*fw.Face]*Peer
	placement
	origins      *simplelru.LRU[*directory.Origin, *Origin]
	egress       *fw.Face
	egresses     []*directory.Node
	ranked       []*Peer
	latestOrigin *Origin
	nextHops     []fw.NextHop

	keys   originKeys
	chains chains

	bandwidth  bandwidthMeter
	demand     demand
	hot        hotSet
	epochTimer *fw.Timer

	pollTimer    *fw.Timer
	beats        int
	lastPollAll  time.Duration
	sweepTimer   *fw.Timer
	nextToPoll   int // the index in peers at which the sweep goes on
	answerSecond time.Duration
	answers      int // to strangers, in answerSecond
	draining     bool

	usesDigests bool
}

// link is a face with the number of peers and remembered origins that use it.
type link struct {
	face  *fw.Face
	users int
}

// Join makes an engine a node of the CDN: it becomes the engine's host and starts polling its neighbours.
func Join(engine *fw.Engine, config Config) (*View, error) {
	v := &View{
		engine:  engine,
		signer:  ndn.Signer{Key: config.Key},
		network: config.Network,
		log:     cmp.Or(config.Log, slog.New(slog.DiscardHandler)),
		links:   map[string]*link{},
		chains:  newChains(),
		self:    &Peer{Node: directory.Node{Name: config.Name}, alive: true},
	}
	v.self.view = v
	v.origins, _ = simplelru.NewLRU(maxOrigins, v.forgetOrigin) // fails only for a size below 1
	v.epochTimer, v.pollTimer = engine.NewTimer(v.endEpoch), engine.NewTimer(v.heartbeat)
	v.sweepTimer = engine.NewTimer(v.sweep)
	if err := v.SetDirectory(config.Directory); err != nil {
		return nil, err
	}
	engine.SetHost(host{v})
	engine.Handle(ndn.Name(statePrefix), v.onStatePacket)
	engine.Handle(ndn.Name(issuedPrefix), v.onIssuedPacket)
	v.epochTimer.Reset(v.directory.Epoch)
	v.pollTimer.Reset(v.directory.Heartbeat)
	return v, nil
}

// Of returns the view of the node that a plug-in runs on, or nil on a plain forwarder.
func Of(c *fw.Context) *View {
	h, _ := c.Host().(host)
	return h.View
}

// Directory returns the directory in force.
func (v *View) Directory() *directory.Directory { return v.directory }

// SetDirectory follows a changed directory. Neighbours that it leaves as they were keep their state.
func (v *View) SetDirectory(d *directory.Directory) error {
	self := d.Node(v.self.Node.Name)
	if self == nil {
		return fmt.Errorf("the directory has no node named %q", v.self.Node.Name)
	}
	before := v.peers
	v.directory, v.self.Node, v.peers, v.byFace = d, *self, nil, map[*fw.Face]*Peer{}
	v.keys = keysOf(d)
	v.origins.Purge()
	for _, node := range d.Nodes {
		shares := slices.ContainsFunc(node.Partitions, func(p string) bool { return slices.Contains(self.Partitions, p) })
		if !shares || node.Name == self.Name {
			continue
		}
		var peer *Peer
		if i := slices.IndexFunc(before, func(p *Peer) bool { return p.Node.Name == node.Name && p.Node.Address == node.Address }); i >= 0 {
			peer = before[i]
			before = slices.Delete(before, i, i+1)
			peer.Node, peer.suspected = node, false
		} else {
			peer = v.newPeer(node)
		}
		v.peers, v.byFace[peer.Face] = append(v.peers, peer), peer
	}
	for _, gone := range before {
		gone.alive = false
		gone.retry.Stop()
		v.setCopies(gone, nil, 0)
		v.release(gone.Node.Address)
	}
	v.rebuildRings()
	return nil
}

func (v *View) acquire(address string) *fw.Face {
	l := v.links[address]
	if l == nil {
		l = &link{face: v.network.Dial(address)}
		v.links[address], l.face.Shared = l, true
	}
	l.users++
	return l.face
}

func (v *View) release(address string) {
	l := v.links[address]
	if l.users--; l.users == 0 {
		delete(v.links, address)
		v.network.Hangup(l.face)
	}
}

// Self returns this node. Its Face is nil.
func (v *View) Self() *Peer { return v.self }

// Peers returns the nodes that share a partition with this one, alive or not, in directory order.
func (v *View) Peers() []*Peer { return v.peers }

// PeerOn returns the neighbour that a face leads to, or nil.
func (v *View) PeerOn(face *fw.Face) *Peer { return v.byFace[face] }

// Watcher hears of changes in a node's roles. Either function may be nil.
type Watcher struct {
	// RPsChanged is called when any content's RPs may have changed.
	RPsChanged func()
	// HotChanged is called when the set or order of this node's hot contents has changed.
	HotChanged func()

	context *fw.Context
}

// Watch calls a plug-in's watcher until the plug-in is replaced.
func (v *View) Watch(c *fw.Context, w Watcher) {
	w.context = c
	v.watchers = append(slices.DeleteFunc(v.watchers, func(old *Watcher) bool { return old.context.Retired() }), &w)
}

func (v *View) notify(event func(*Watcher) func()) {
	for _, w := range slices.Clone(v.watchers) {
		if call := event(w); call != nil {
			w.context.Run(call)
		}
	}
}

// AppendSigned encodes Data with this node's signature, which others check with directory.Node.Signed.
func (v *View) AppendSigned(dst []byte, data *ndn.Data) []byte { return data.Append(dst, v.signer) }
