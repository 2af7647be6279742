package face

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/support/address"
)

const (
	dialTimeout  = 4 * time.Second
	firstBackoff = 50 * time.Millisecond
	maxBackoff   = 2 * time.Second
	// hangupGrace lets pending Interests finish on a face that is no longer needed.
	hangupGrace = 10 * time.Second
)

// Find returns the face to an address, or nil.
func (h *Hub) Find(a address.Address) *Endpoint {
	if e := h.dialled[a.Plain()]; e != nil {
		return e
	}
	if remote, ok := a.Endpoint(); ok && a.Scheme == "udp" {
		for _, socket := range h.sockets {
			if e := socket.endpoints[remote]; e != nil {
				return e
			}
		}
	}
	return nil
}

// Open returns the permanent face to an address at once. It connects, and reconnects, in the background.
func (h *Hub) Open(a address.Address) *Endpoint {
	e := h.open(a)
	e.pinned = true
	return e
}

func (h *Hub) open(a address.Address) *Endpoint {
	e := h.Find(a)
	if e != nil {
		e.setPersistency(Permanent, 0)
		return e
	}
	e = h.newOutgoing(a, Permanent)
	switch a.Scheme {
	case "tls":
		h.keepLinked(e, a)
	case "udp":
		h.connectUDP(e, a)
	default:
		h.keepConnected(e, a, nil)
	}
	h.emit(Created, e)
	return e
}

func (h *Hub) newOutgoing(a address.Address, persistency Persistency) *Endpoint {
	remote, isIP := a.Endpoint()
	if isIP {
		a = address.Of(a.Scheme, remote)
	}
	isLocal := a.Scheme == "unix" || a.Scheme == "tcp" && a.IsLoopback()
	e := h.newEndpoint(a.String(), a.Scheme+a.Family+"://", isLocal, persistency)
	if a.Scheme == "udp" {
		e.Encoder.MTU = e.DefaultMTU()
		e.SetReliability(h.options.Reliability)
	} else if !isLocal {
		e.takeTurns()
	}
	e.dialledAs, h.dialled[a.Plain()] = a.Plain(), e
	return e
}

// Connect makes a face to an IP address, and calls done, with the lock held, once it has connected or failed.
func (h *Hub) Connect(a address.Address, persistency Persistency, done func(*Endpoint, error)) {
	finish := func(e *Endpoint) {
		e.SetPersistency(persistency)
		h.emit(Created, e)
		done(e, nil)
	}
	if remote, _ := a.Endpoint(); a.Scheme == "udp" {
		socket, err := h.socketFor(remote)
		if err != nil {
			done(nil, err)
			return
		}
		e := h.newOutgoing(a, persistency)
		socket.attach(e, remote)
		finish(e)
		return
	}
	h.workers.Go(func() {
		s, err := h.dialStream(h.ctx, a, false)
		h.Do(func() {
			if err = cmp.Or(err, h.ctx.Err()); err == nil && h.Find(a) == nil {
				e := h.newOutgoing(a, persistency)
				_, e.Local, _ = describe(s)
				e.up = true
				h.keepConnected(e, a, s)
				finish(e)
				return
			}
			if s != nil {
				go s.close()
			}
			done(h.Find(a), err)
		})
	})
}

// Dial implements partition.Network for an address that the directory has checked.
func (h *Hub) Dial(uri string) *fw.Face {
	a, _ := address.Parse(uri, "tls", "udp", "tcp", "unix")
	e := h.open(a)
	hasDefault := e.Encoder.MTU == e.DefaultMTU()
	e.holders++
	if hasDefault {
		e.Encoder.MTU = e.DefaultMTU()
	}
	if e.reliable == nil {
		e.SetReliability(e.reliability) // Now that the face is held, it may offer it.
	}
	return e.Face
}

// Hangup implements partition.Network.
func (h *Hub) Hangup(face *fw.Face) {
	e := EndpointOf(face)
	if e.holders--; e.holders == 0 && !e.pinned {
		e.setPersistency(OnDemand, hangupGrace)
	}
}

// dialStream needs no lock.
func (h *Hub) dialStream(ctx context.Context, a address.Address, smallSegments bool) (*stream, error) {
	dialer := net.Dialer{Timeout: dialTimeout}
	if smallSegments {
		dialer.Control = func(_, _ string, raw syscall.RawConn) error {
			useSmallSegments(raw)
			return nil
		}
	}
	conn, err := dialer.DialContext(ctx, a.Network(), a.Target())
	if err != nil {
		return nil, err
	}
	return h.newStream(conn), nil
}

// retry calls attempt, without the lock, until it returns true or the face is closed. It waits
// longer after each attempt that ends quickly.
func (h *Hub) retry(e *Endpoint, attempt func(ctx context.Context) (finished bool)) {
	ctx, cancel := context.WithCancel(h.ctx)
	e.onClose = cancel
	h.workers.Go(func() {
		defer cancel()
		for backoff := firstBackoff; ctx.Err() == nil; backoff = min(2*backoff, maxBackoff) {
			began := time.Now()
			if attempt(ctx) {
				return
			}
			if time.Since(began) > dialTimeout {
				backoff = firstBackoff
			}
			h.sleep(backoff)
		}
	})
}

// keepConnected serves an outgoing stream, starting with s if there is one.
func (h *Hub) keepConnected(e *Endpoint, a address.Address, s *stream) {
	warned := false
	h.retry(e, func(ctx context.Context) bool {
		var err error
		if s == nil {
			s, err = h.dialStream(ctx, a, false)
		}
		if err == nil {
			warned, err = false, h.serveOutgoing(ctx, e, s)
		}
		h.Do(func() {
			if e.persistency == Permanent {
				e.disconnect()
			} else {
				e.Close()
			}
		})
		s = nil
		if !warned && ctx.Err() == nil {
			warned = true
			h.options.Log.Warn("no connection; will keep trying", "address", a.String(), "cause", err)
		}
		return false
	})
}

func (h *Hub) serveOutgoing(ctx context.Context, e *Endpoint, s *stream) error {
	defer s.close()
	defer context.AfterFunc(ctx, s.close)()
	h.Do(func() {
		_, e.Local, _ = describe(s)
		e.attachStream(s)
		e.markUnflushed()
		e.setUp(true)
	})
	return h.readStream(e, s, nil)
}

func (h *Hub) connectUDP(e *Endpoint, a address.Address) {
	remote, isIP := a.Endpoint()
	if !isIP || h.attachUDP(e, remote) != nil {
		h.attachUDPLater(e, a)
	}
}

func (h *Hub) attachUDP(e *Endpoint, remote netip.AddrPort) error {
	socket, err := h.socketFor(remote)
	if err == nil {
		socket.attach(e, remote)
	}
	return err
}

// attachUDPLater is for a host name, which is resolved once, and for an address without a socket yet.
func (h *Hub) attachUDPLater(e *Endpoint, a address.Address) {
	warned := false
	h.retry(e, func(ctx context.Context) bool {
		ips, err := resolve(ctx, a)
		h.Do(func() {
			if err == nil && !e.Face.Removed() {
				err = h.attachUDP(e, netip.AddrPortFrom(h.preferListened(ips), a.Port))
			}
			if err != nil {
				e.outbox.connect(nil)
			}
		})
		e.outbox.flush()
		if err != nil && !warned && ctx.Err() == nil {
			warned = true
			h.options.Log.Warn("cannot reach an address; will keep trying", "address", a.String(), "cause", err)
		}
		return err == nil
	})
}

// Outgoing returns the number of faces that were opened from here.
func (h *Hub) Outgoing() int { return len(h.dialled) }
