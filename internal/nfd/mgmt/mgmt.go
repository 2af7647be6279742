// Package mgmt answers NFD's management protocol under /localhost/nfd, which only local faces can
// reach. Like a stock NFD, it accepts a command whoever signed it, in either signed form.
// Everything here runs with the hub's lock held.
package mgmt

import (
	"fmt"
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/client/nfdproto"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/ndn"
)

const replyFreshness = time.Second

// Server is one forwarder's management.
type Server struct {
	// OnReply, if set, is given the replies to commands that this node sent to another forwarder.
	OnReply func(from *fw.Face, reply *ndn.Data)

	engine  *fw.Engine
	hub     *face.Hub
	plugins core.Plugins
	version string

	rib         rib
	connecting  int
	snapshots   []snapshot
	lastVersion uint64
	events      eventStream
}

// Serve attaches management to an engine.
func Serve(engine *fw.Engine, hub *face.Hub, plugins core.Plugins, version string) *Server {
	s := &Server{engine: engine, hub: hub, plugins: plugins, version: version, rib: rib{engine: engine}}
	engine.Handle(ndn.Name(nfdproto.Prefix), s.onPacket)
	hub.Watch(func(event face.Event, endpoint *face.Endpoint) {
		if event == face.Destroyed {
			s.rib.removeFace(endpoint.Face)
		}
		s.publishEvent(event, endpoint)
	})
	return s
}

// request is an Interest that may be answered later.
type request struct {
	from     *fw.Face
	name     ndn.Name
	token    []byte
	payload  []byte // ApplicationParameters
	deadline time.Duration
	nfdproto.Parameters
}

func (r *request) send(data *ndn.Data) {
	data.Freshness = replyFreshness
	r.from.Send(ndn.Frame{Payload: data.Append(nil, ndn.Signer{}), PitToken: r.token})
}

func (r *request) succeed(body nfdproto.Parameters) {
	r.send(&ndn.Data{Name: r.name, Content: nfdproto.Response{Code: 200, Text: "OK", Body: body}.Encode()})
}

func (r *request) fail(code uint64, body nfdproto.Parameters, format string, args ...any) {
	r.send(&ndn.Data{Name: r.name, Content: nfdproto.Response{Code: code, Text: fmt.Sprintf(format, args...), Body: body}.Encode()})
}

func (r *request) prefix() ndn.Name { return r.Parameters[nfdproto.Name].(ndn.Name) }

type command struct {
	run      func(*Server, *request)
	required []uint64
}

var commands = map[string]command{
	"faces/create":          {(*Server).createFace, []uint64{nfdproto.URI}},
	"faces/update":          {(*Server).updateFace, nil},
	"faces/destroy":         {(*Server).destroyFace, []uint64{nfdproto.FaceID}},
	"rib/register":          {(*Server).register, []uint64{nfdproto.Name}},
	"rib/unregister":        {(*Server).unregister, []uint64{nfdproto.Name}},
	"fib/add-nexthop":       {(*Server).addNextHop, []uint64{nfdproto.Name}},
	"fib/remove-nexthop":    {(*Server).removeNextHop, []uint64{nfdproto.Name}},
	"cs/config":             {(*Server).configureCache, nil},
	"cs/erase":              {(*Server).eraseCache, []uint64{nfdproto.Name}},
	"strategy-choice/set":   {(*Server).setStrategy, []uint64{nfdproto.Name, nfdproto.Strategy}},
	"strategy-choice/unset": {(*Server).unsetStrategy, []uint64{nfdproto.Name}},
}

func (s *Server) onPacket(from *fw.Face, frame *ndn.Frame, interest *ndn.Interest, data *ndn.Data) {
	if interest == nil {
		if s.OnReply != nil {
			s.OnReply(from, data)
		}
		return
	}
	r := &request{
		from: from, name: interest.Name.Clone(), token: slices.Clone(frame.PitToken),
		payload: interest.Parameters(), deadline: s.engine.Now() + interest.Lifetime,
	}
	module, rest := r.name[len(nfdproto.Prefix):].Cut()
	verb, rest := rest.Cut()
	path := string(module.Value()) + "/" + string(verb.Value())
	if cmd, ok := commands[path]; ok {
		s.runCommand(cmd, r, rest)
	} else if build, ok := datasets[path]; ok {
		s.serveDataset(build, r, rest)
	} else if path == "rib/announce" {
		s.announce(r)
	} else if path == "faces/events" {
		s.subscribe(r, rest)
	} else {
		r.fail(501, nil, "Unknown module or verb")
	}
}

func (s *Server) runCommand(cmd command, r *request, rest ndn.Name) {
	component, _ := rest.Cut()
	var err error
	if r.Parameters, err = nfdproto.DecodeParameters(component.Value()); err != nil {
		r.fail(400, nil, "%v", err)
		return
	}
	if slices.ContainsFunc(cmd.required, func(typ uint64) bool { return !r.Has(typ) }) {
		r.fail(400, nil, "A required parameter is missing")
		return
	}
	cmd.run(s, r)
}

// faceOf returns the face that a command is about, the sender's unless it names one. It may not exist.
func (s *Server) faceOf(r *request) (id uint64, target *fw.Face) {
	if id = r.Number(nfdproto.FaceID, 0); id == 0 {
		id = uint64(r.from.ID())
	}
	return id, s.engine.Face(fw.FaceID(id))
}

// masked returns flags with the bits that the command's mask selects taken from the command.
func masked(r *request, flags uint64) uint64 {
	mask := r.Number(nfdproto.Mask, 0)
	return flags&^mask | r.Number(nfdproto.Flags, 0)&mask
}

func bit(set bool, value uint64) uint64 {
	if set {
		return value
	}
	return 0
}
