package mgmt

import (
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/client/nfdproto"
	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/ndn"
)

// The flags of a face.
const (
	flagLocalFields = 1
	flagReliability = 2
	flagMarking     = 4
)

const (
	maxConnecting   = 256
	maxCreatedFaces = 1 << 16
)

func faceFlags(e *face.Endpoint) uint64 {
	return bit(e.Face.LocalFields, flagLocalFields) | bit(e.UsesReliability(), flagReliability) | bit(e.Marker.Enabled, flagMarking)
}

func faceMTU(e *face.Endpoint) uint64 {
	if e.Encoder.MTU == 0 {
		return ndn.MaxPacketSize
	}
	return uint64(e.Encoder.MTU)
}

func faceSettings(e *face.Endpoint) nfdproto.Parameters {
	return nfdproto.Parameters{
		nfdproto.FaceID: uint64(e.Face.ID()), nfdproto.Flags: faceFlags(e), nfdproto.Persistency: uint64(e.Persistency()),
		nfdproto.MarkingInterval: uint64(e.Marker.Interval), nfdproto.MarkingThreshold: e.Marker.Threshold, nfdproto.MTU: faceMTU(e),
	}
}

func faceDescription(e *face.Endpoint) nfdproto.Parameters {
	description := faceSettings(e)
	description[nfdproto.URI], description[nfdproto.LocalURI] = e.Remote, e.Local
	return description
}

// refusal returns why a face cannot have the settings that a command asks for, or "".
func refusal(r *request, isLocal, isDatagram bool) string {
	flags := masked(r, 0)
	switch mtu := r.Number(nfdproto.MTU, ndn.MaxPacketSize); {
	case flags&flagLocalFields != 0 && !isLocal:
		return "Local fields can only be enabled on a local face"
	case mtu < link.MinMTU:
		return "The MTU must be at least 256"
	case mtu < ndn.MaxPacketSize && !isDatagram:
		return "Only a UDP face has an MTU"
	}
	return ""
}

func applySettings(r *request, e *face.Endpoint) {
	flags := masked(r, faceFlags(e))
	e.Face.LocalFields, e.Marker.Enabled = flags&flagLocalFields != 0, flags&flagMarking != 0
	e.Marker.Interval = time.Duration(min(r.Number(nfdproto.MarkingInterval, uint64(e.Marker.Interval)), 1<<61))
	e.Marker.Threshold = r.Number(nfdproto.MarkingThreshold, e.Marker.Threshold)
	if e.Encoder.MTU != 0 {
		e.Encoder.MTU = int(min(r.Number(nfdproto.MTU, faceMTU(e)), ndn.MaxPacketSize))
	}
	// A command that does not name reliability leaves a face free to agree on it by itself.
	switch named := r.Number(nfdproto.Mask, 0)&flagReliability != 0; {
	case named && flags&flagReliability != 0:
		e.SetReliability(face.ReliableAlways)
	case named:
		e.SetReliability(face.ReliableNever)
	}
}

func (s *Server) createFace(r *request) {
	a, err := address.ParseRemote(r.Parameters[nfdproto.URI].(string), "udp", "tcp")
	remote, isIP := a.Endpoint()
	persistency := face.Persistency(r.Number(nfdproto.Persistency, uint64(face.Persistent)))
	unfit := refusal(r, a.Scheme == "tcp" && remote.Addr().IsLoopback(), a.Scheme == "udp")
	switch {
	case a.Scheme != "udp" && a.Scheme != "tcp":
		r.fail(406, nil, "Unsupported protocol; faces can be created for udp and tcp")
	case err != nil || !isIP || r.Has(nfdproto.Flags) != r.Has(nfdproto.Mask):
		r.fail(400, nil, "Want a canonical URI such as udp4://192.0.2.1:6363, and Flags together with Mask")
	case r.Has(nfdproto.LocalURI) || remote.Addr().IsMulticast():
		r.fail(406, nil, "Only unicast faces without a local URI can be created")
	case persistency != face.Persistent && persistency != face.Permanent:
		r.fail(406, nil, "An outgoing face is persistent or permanent")
	case unfit != "":
		r.fail(406, nil, "%s", unfit)
	case s.hub.Find(a) != nil:
		r.fail(409, faceDescription(s.hub.Find(a)), "Face with remote URI already exists")
	case s.connecting >= maxConnecting || s.hub.Outgoing() >= maxCreatedFaces:
		r.fail(503, nil, "Too many faces")
	default:
		s.connecting++
		s.hub.Connect(a, persistency, func(e *face.Endpoint, err error) {
			if s.connecting--; err != nil {
				r.fail(504, nil, "Face creation failed: %v", err)
				return
			}
			applySettings(r, e)
			r.succeed(faceDescription(e))
		})
	}
}

func (s *Server) updateFace(r *request) {
	_, target := s.faceOf(r)
	e := face.EndpointOf(target)
	if e == nil {
		r.fail(404, nil, "Specified face does not exist")
		return
	}
	persistency := face.Persistency(r.Number(nfdproto.Persistency, uint64(e.Persistency())))
	switch unfit := refusal(r, target.Local(), e.Encoder.MTU != 0); {
	case r.Has(nfdproto.Flags) != r.Has(nfdproto.Mask):
		r.fail(400, nil, "Flags must come with Mask")
	case unfit != "":
		r.fail(409, nfdproto.Parameters{}, "%s", unfit)
	case !e.CanBecome(persistency):
		r.fail(409, nfdproto.Parameters{nfdproto.Persistency: uint64(persistency)}, "This face cannot have that persistency")
	default:
		if r.Has(nfdproto.Persistency) {
			e.SetPersistency(persistency)
		}
		applySettings(r, e)
		r.succeed(faceSettings(e))
	}
}

func (s *Server) destroyFace(r *request) {
	id := r.Number(nfdproto.FaceID, 0)
	e := face.EndpointOf(s.engine.Face(fw.FaceID(id)))
	switch {
	case id == 0:
		r.fail(400, nil, "FaceId must not be 0")
	case e != nil && e.Held():
		r.fail(403, nil, "The CDN needs this face; change the directory or the config instead")
	default:
		if r.succeed(nfdproto.Parameters{nfdproto.FaceID: id}); e != nil {
			e.Close()
		}
	}
}
