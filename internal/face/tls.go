package face

// A tls:// face is the one link between this node and another of the directory, whichever of them
// dialled. It outlives its connections:
//
//	dialTLS, acceptTLS   prove the other end by its key, before any packet is read
//	adopt                makes the connection the face's, unless the face has a better one
//	serveTLS             reads it until it ends
//	keepLinked           dials whenever the face is wanted and has no connection

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/face/nodetls"
	"github.com/icdn-go/icdn/internal/support/address"
)

const (
	linkProtocol = "icdn-link/1"
	// welcome is an idle frame. In TLS 1.3 the dialler finishes first, so this tells it that it was admitted.
	welcome = "\x64\x00"
	// maxHandshakes bounds those under way with unknown addresses. The directory's have as many again.
	maxHandshakes = 256
)

// Identity is what a node proves itself with, and judges others by.
type Identity struct {
	Name      string
	Key       ed25519.PrivateKey
	Directory *directory.Directory
}

// nodeLink is the state of a tls:// face.
type nodeLink struct {
	node    string   // the name last proved
	current *tlsConn // nil while the face is down
	// reading holds every connection that is being read: the current one, and retired ones for a moment.
	reading []*tlsConn
	// changed wakes keepLinked.
	changed chan struct{}
	// smallSegments is set after a connection broke or stalled in its handshake, as one does when the path's MTU shrinks unannounced.
	smallSegments bool
}

func (l *nodeLink) notify() {
	select {
	case l.changed <- struct{}{}:
	default:
	}
}

// SetIdentity lets the hub make tls:// links, and cuts those to nodes whose keys the directory has dropped.
func (h *Hub) SetIdentity(identity Identity) {
	h.identity.Store(&identity)
	own, _ := address.Parse(identity.Directory.Node(identity.Name).Address, "tls")
	h.tagsNeedProof = own.Scheme == "tls"
	for _, e := range h.Endpoints() {
		if e.nodeLink == nil {
			continue
		}
		for _, c := range slices.Clone(e.nodeLink.reading) {
			if node := nodetls.NodeWith(identity.Directory, c.key); node == nil || node.Name != e.nodeLink.node {
				h.options.Log.Warn("cutting a link, since the directory no longer has its key", "node", e.nodeLink.node)
				e.disown(c, nil)
			}
		}
	}
}

// tlsConfig admits the node at an address or, if that is empty, any other node. It needs no lock.
func (h *Hub) tlsConfig(want string) *tls.Config {
	ownKey := func() ed25519.PrivateKey { return h.identity.Load().Key }
	return nodetls.Config(ownKey, func(key ed25519.PublicKey) error {
		_, err := h.nodeWith(key, want)
		return err
	}, linkProtocol)
}

func (h *Hub) nodeWith(key ed25519.PublicKey, want string) (*directory.Node, error) {
	identity := h.identity.Load()
	node := nodetls.NodeWith(identity.Directory, key)
	switch {
	case node == nil:
		return nil, fmt.Errorf("its key, %s, is not in the directory", directory.PublicKey(key))
	case node.Name == identity.Name:
		return nil, errors.New("it has this node's own key")
	case want != "" && node.Address != want:
		return nil, fmt.Errorf("it is %s, which the directory puts at %s", node.Name, node.Address)
	}
	return node, nil
}

var errHandshakeStalled = errors.New("the handshake stalled; the other end may not speak TLS, or the path may drop large packets")

// shakeHands proves both ends within dialTimeout.
func (c *tlsConn) shakeHands(ctx context.Context) error {
	defer context.AfterFunc(ctx, c.stream.close)()
	_ = c.stream.conn.SetDeadline(time.Now().Add(dialTimeout)) // If it is closed, the handshake says so.
	err := c.tls.Handshake()
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return errHandshakeStalled
	} else if err != nil {
		return err
	}
	if c.dialledHere {
		_, err = io.ReadFull(c.tls, make([]byte, len(welcome)))
	} else {
		_, err = io.WriteString(c.tls, welcome)
	}
	if err != nil {
		return fmt.Errorf("%w; check that its copy of the directory has this node's key", err)
	}
	state := c.tls.ConnectionState()
	c.key = nodetls.KeyOf(&state)
	c.since = time.Now()
	c.records.collect()
	giveUpWhenStalled(c.stream.raw)
	return c.stream.conn.SetDeadline(time.Time{})
}

func (h *Hub) dialTLS(ctx context.Context, a address.Address, smallSegments bool) (*tlsConn, error) {
	if h.identity.Load() == nil {
		return nil, errors.New("a tls:// link needs a directory")
	}
	s, err := h.dialStream(ctx, a, smallSegments)
	if err != nil {
		return nil, err
	}
	c := newTLSConn(s, tls.Client, h.tlsConfig(a.Plain()))
	c.dialledHere = true
	err = c.shakeHands(ctx)
	if err != nil {
		s.close()
		return nil, err
	}
	return c, nil
}

// acceptTLS serves a connection that the other end opened. A stranger never gets a face.
func (h *Hub) acceptTLS(s *stream, source netip.Addr) {
	var admitted bool
	h.Do(func() { admitted = h.beginHandshake(source) })
	if !admitted {
		return
	}
	c := newTLSConn(s, tls.Server, h.tlsConfig(""))
	err := c.shakeHands(h.ctx)
	var e *Endpoint
	var worthLogging bool
	h.Do(func() {
		h.handshakes--
		var node *directory.Node
		if err == nil {
			node, err = h.nodeWith(c.key, "")
		}
		if err != nil {
			h.engine.CountDrop(fw.DropNotAllowed)
			worthLogging = !errors.Is(err, io.EOF) && h.ctx.Err() == nil && h.isNewRefusal(source, err)
		} else if h.ctx.Err() == nil {
			e = h.linkTo(node)
			e.adopt(c, node)
		}
	})
	if e != nil {
		h.serveTLS(e, c)
	} else if worthLogging {
		h.options.Log.Warn("a tls:// connection was not admitted", "remote", source.String(), "cause", err)
	}
}

// isNewRefusal keeps a node that dials again and again from filling the log. It forgets everything
// once it knows maxHandshakes sources.
func (h *Hub) isNewRefusal(source netip.Addr, cause error) bool {
	if h.refusals[source] == cause.Error() {
		return false
	}
	if h.refusals == nil || len(h.refusals) >= maxHandshakes {
		h.refusals = map[netip.Addr]string{}
	}
	h.refusals[source] = cause.Error()
	return true
}

func (h *Hub) beginHandshake(source netip.Addr) bool {
	limit := maxHandshakes
	if h.admission.knows(source) {
		limit *= 2
	}
	switch {
	case !h.admission.admits(source) || h.identity.Load() == nil:
		h.engine.CountDrop(fw.DropNotAllowed)
		return false
	case h.handshakes >= limit:
		h.engine.CountDrop(fw.DropFaceLimit)
		return false
	}
	h.handshakes++
	return true
}

// linkTo returns the face for a node that has dialled this one. If that node's own address is of
// another kind, the face is only for its connections, and is never dialled from here.
func (h *Hub) linkTo(node *directory.Node) *Endpoint {
	a, _ := address.Parse(node.Address, "tls", "tcp", "udp") // The directory has checked it.
	a.Scheme = "tls"
	if e := h.Find(a); e != nil {
		return e
	}
	e := h.newOutgoing(a, OnDemand)
	e.setPersistency(OnDemand, h.options.IdleTimeout)
	h.keepLinked(e, a)
	h.emit(Created, e)
	return e
}

// adopt starts a proved connection on its face. When two nodes dial each other at once, both keep the
// connection of the one whose name sorts first. Otherwise a new connection means that the old one has failed.
func (e *Endpoint) adopt(c *tlsConn, node *directory.Node) {
	l := e.nodeLink
	l.node = node.Name
	l.reading = append(l.reading, c)
	if old := l.current; old != nil {
		crossed := old.dialledHere != c.dialledHere && c.since.Sub(old.since).Abs() < dialTimeout
		thisNodeFirst := e.hub.identity.Load().Name < node.Name
		if crossed && old.dialledHere == thisNodeFirst {
			c.retire()
			return
		}
		old.retire()
		e.noteLoss()
	}
	l.current = c
	e.tcp = c.stream
	_, local, _ := describe(c.stream)
	e.Local = "tls" + local[len("tcp"):]
	e.outbox.connect(c)
	e.markUnflushed()
	e.setUp(true)
}

// disown ends a connection of the face, for a cause that is nil if this node chose to.
func (e *Endpoint) disown(c *tlsConn, cause error) {
	l := e.nodeLink
	l.reading = slices.DeleteFunc(l.reading, func(other *tlsConn) bool { return other == c })
	e.hub.workers.Go(c.stream.close)
	if l.current != c {
		return
	}
	l.current = nil
	l.smallSegments = cause != nil && !errors.Is(cause, io.EOF)
	e.disconnect()
	l.notify()
}

func (h *Hub) serveTLS(e *Endpoint, c *tlsConn) {
	defer context.AfterFunc(h.ctx, c.stream.close)()
	err := h.readStream(e, c, func() bool { return slices.Contains(e.nodeLink.reading, c) })
	h.options.Log.Debug("a link's connection has ended", "remote", e.Remote, "cause", err)
	h.Do(func() { e.disown(c, err) })
}

// keepLinked makes a new face a tls:// one.
func (h *Hub) keepLinked(e *Endpoint, a address.Address) {
	l := &nodeLink{changed: make(chan struct{}, 1)}
	e.nodeLink = l
	warned := false
	h.retry(e, func(ctx context.Context) bool {
		smallSegments, needed := h.awaitNeed(ctx, e)
		if !needed {
			return true
		}
		c, err := h.dialTLS(ctx, a, smallSegments)
		var linkedMeanwhile bool
		h.Do(func() {
			var node *directory.Node
			if err == nil {
				node, err = h.nodeWith(c.key, a.Plain())
			}
			linkedMeanwhile = l.current != nil
			switch {
			case err == nil && !e.Face.Removed():
				e.adopt(c, node)
			case c != nil:
				e.disown(c, nil)
			case !linkedMeanwhile:
				l.smallSegments = l.smallSegments || errors.Is(err, errHandshakeStalled)
				e.disconnect()
			}
		})
		if err == nil {
			warned = false
			h.serveTLS(e, c)
		} else if !warned && !linkedMeanwhile && ctx.Err() == nil {
			warned = true
			h.options.Log.Warn("no connection; will keep trying", "address", a.String(), "cause", err)
		}
		return false
	})
}

// awaitNeed returns once a face is wanted and has no connection, or with false once it is closed.
func (h *Hub) awaitNeed(ctx context.Context, e *Endpoint) (smallSegments, needed bool) {
	for {
		h.Do(func() {
			needed = e.persistency == Permanent && e.nodeLink.current == nil
			smallSegments = e.nodeLink.smallSegments
		})
		if needed {
			return smallSegments, true
		}
		select {
		case <-e.nodeLink.changed:
		case <-ctx.Done():
			return false, false
		}
	}
}
