package daemon

import (
	"maps"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/client/nfdproto"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// attachCost is above that of a producer on the other forwarder, which therefore keeps getting
	// its Interests directly, this node's included.
	attachCost    = 100
	attachRetry   = time.Second
	attachInBatch = 64
)

// attachment keeps the CDN's prefixes registered on another forwarder. It runs under the hub's lock.
type attachment struct {
	daemon   *Daemon
	endpoint *face.Endpoint
	timer    *fw.Timer
	// wanted holds the prefixes, as strings of bytes, and waiting those not yet confirmed.
	wanted, waiting map[string]bool
	unsent          []ndn.Name
}

func (d *Daemon) attach() {
	a := &attachment{daemon: d, endpoint: face.EndpointOf(d.hub.Dial(d.config().Attach))}
	a.timer = d.node.Engine.NewTimer(a.resend)
	d.attachment, d.management.OnReply = a, a.onReply
	// This node's own applications reach that forwarder's, and so does a CDN whose origin is this node.
	_ = d.management.AddStaticRoute(ndn.Name{}, a.endpoint.Face, attachCost) // "/" is a valid prefix
	d.hub.Watch(func(event face.Event, e *face.Endpoint) {
		if e == a.endpoint && event == face.Up {
			a.registerAll()
		}
	})
}

func (a *attachment) registered() bool { return a.endpoint.Up() && len(a.waiting) == 0 }

func (a *attachment) registerAll() {
	a.waiting = map[string]bool{}
	if view := a.daemon.node.View; view != nil {
		for _, origin := range view.Directory().Origins {
			a.waiting[string(origin.Prefix)] = true
		}
		if view.Directory().Remote != nil {
			a.waiting[""] = true // too many origins to list, so a default route
		}
	}
	for prefix := range a.wanted {
		if !a.waiting[prefix] {
			command := nfdproto.Command("rib", "unregister", nfdproto.Parameters{nfdproto.Name: ndn.Name(prefix)})
			a.endpoint.Face.Send(ndn.Frame{Payload: command.Append(nil)})
		}
	}
	a.wanted = maps.Clone(a.waiting)
	a.resend()
}

func (a *attachment) resend() {
	a.unsent = a.unsent[:0]
	for prefix := range a.waiting {
		a.unsent = append(a.unsent, ndn.Name(prefix))
	}
	for range attachInBatch {
		a.sendNext()
	}
}

func (a *attachment) sendNext() {
	if len(a.unsent) == 0 || !a.endpoint.Up() {
		return
	}
	// Without child-inherit, a producer's longer prefix never lists this node.
	command := nfdproto.Command("rib", "register", nfdproto.Parameters{
		nfdproto.Name: a.unsent[0], nfdproto.Cost: uint64(attachCost), nfdproto.Flags: uint64(0),
	})
	a.unsent = a.unsent[1:]
	a.endpoint.Face.Send(ndn.Frame{Payload: command.Append(nil)})
	a.timer.Reset(attachRetry)
}

func (a *attachment) onReply(from *fw.Face, reply *ndn.Data) {
	if from != a.endpoint.Face {
		return
	}
	response := nfdproto.DecodeResponse(reply.Content)
	prefix, named := response.Body[nfdproto.Name].(ndn.Name)
	if response.Code != 200 || !named {
		a.daemon.log.Warn("the attached forwarder refused a prefix", "code", response.Code, "text", response.Text)
		return
	}
	if delete(a.waiting, string(prefix)); len(a.waiting) == 0 {
		a.daemon.log.Info("registered the CDN's prefixes", "forwarder", a.endpoint.Remote)
	}
	a.sendNext()
}
