package mgmt

import (
	"fmt"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/client/nfdproto"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

const (
	originAnnouncement = 129
	originStatic       = 255
	announcementCost   = 2048

	typeValidityPeriod = 253
	typeNotBefore      = 254
	typeNotAfter       = 255

	// forever is the lifetime of a route that does not expire.
	forever time.Duration = -1
	// maxPeriod is the longest expiration period that is timed, in milliseconds. It is 278 years, and
	// a time.Duration holds 292.
	maxPeriod = 1 << 43
)

// lifetimeOf converts an expiration period. ndn-cxx writes "never" as 2^63-1 ms, and any other period
// that is too long to time means the same.
func lifetimeOf(milliseconds uint64) time.Duration {
	if milliseconds > maxPeriod {
		return forever
	}
	return time.Duration(milliseconds) * time.Millisecond
}

// AddStaticRoute registers a route as `nfdc route add` would.
func (s *Server) AddStaticRoute(prefix ndn.Name, to *fw.Face, cost uint64) error {
	if prefix.Len() > fw.MaxPrefixLength {
		return fmt.Errorf("%s has more than %d components", prefix, fw.MaxPrefixLength)
	}
	return s.rib.add(prefix, route{face: to, origin: originStatic, cost: cost, flags: nfdproto.ChildInherit}, forever)
}

// HasRoomForRoutes reports whether the RIB can take so many more.
func (s *Server) HasRoomForRoutes(count int) bool { return s.rib.size+count <= maxRoutes }

// RemoveStaticRoute undoes AddStaticRoute.
func (s *Server) RemoveStaticRoute(prefix ndn.Name, to *fw.Face) {
	s.rib.remove(prefix, to, originStatic)
}

// routeFace returns the face for a new route, or answers the request and returns nil.
func (s *Server) routeFace(r *request) *fw.Face {
	_, target := s.faceOf(r)
	switch {
	case r.prefix().Len() > fw.MaxPrefixLength:
		r.fail(414, nil, "Route prefix cannot exceed %d components", fw.MaxPrefixLength)
		return nil
	case target == nil:
		r.fail(410, nil, "Face not found")
	}
	return target
}

func (s *Server) register(r *request) {
	target := s.routeFace(r)
	if target == nil {
		return
	}
	added := route{
		face: target, origin: r.Number(nfdproto.Origin, 0), cost: r.Number(nfdproto.Cost, 0),
		flags: r.Number(nfdproto.Flags, nfdproto.ChildInherit),
	}
	lifetime := forever
	if r.Has(nfdproto.ExpirationPeriod) {
		lifetime = lifetimeOf(r.Number(nfdproto.ExpirationPeriod, 0))
	}
	if err := s.rib.add(r.prefix(), added, lifetime); err != nil {
		r.fail(503, nil, "%v", err)
		return
	}
	r.succeed(nfdproto.Parameters{
		nfdproto.Name: r.prefix(), nfdproto.FaceID: uint64(target.ID()), nfdproto.Origin: added.origin, nfdproto.Cost: added.cost,
		nfdproto.Flags: added.flags, nfdproto.ExpirationPeriod: r.Parameters[nfdproto.ExpirationPeriod],
	})
}

func (s *Server) unregister(r *request) {
	id, target := s.faceOf(r)
	origin := r.Number(nfdproto.Origin, 0)
	s.rib.remove(r.prefix(), target, origin)
	r.succeed(nfdproto.Parameters{nfdproto.Name: r.prefix(), nfdproto.FaceID: id, nfdproto.Origin: origin})
}

// announce registers the prefix of a Data packet named <prefix>/32=PA/<version>/<segment>.
func (s *Server) announce(r *request) {
	var data ndn.Data
	err := data.Decode(r.payload)
	prefix, _ := data.Name.Split()
	prefix, _ = prefix.Split()
	prefix, keyword := prefix.Split()
	period, hasPeriod := tlv.Number(tlv.Find(data.Content, nfdproto.ExpirationPeriod))
	if err != nil || data.ContentType != ndn.ContentAnnouncement || keyword.String() != "32=PA" || !hasPeriod {
		r.fail(400, nil, "ApplicationParameters do not hold a prefix announcement")
		return
	}
	if validity := tlv.Find(data.Content, typeValidityPeriod); validity != nil {
		const layout = "20060102T150405"
		notBefore, _ := time.Parse(layout, string(tlv.Find(validity, typeNotBefore)))
		notAfter, _ := time.Parse(layout, string(tlv.Find(validity, typeNotAfter)))
		left := time.Until(notAfter)
		if left <= 0 || time.Until(notBefore) > 0 {
			r.fail(403, nil, "The announcement is outside its validity period")
			return
		}
		period = min(period, uint64(left.Milliseconds()))
	}
	r.Parameters = nfdproto.Parameters{
		nfdproto.Name: prefix.Clone(), nfdproto.Origin: uint64(originAnnouncement), nfdproto.Cost: uint64(announcementCost),
		nfdproto.ExpirationPeriod: period,
	}
	s.register(r)
}

func (s *Server) addNextHop(r *request) {
	target, cost := s.routeFace(r), r.Number(nfdproto.Cost, 0)
	switch {
	case target == nil:
	case s.engine.Counters().FIBEntries >= maxRoutes || s.engine.AddRoute(r.prefix(), target, cost) != nil:
		r.fail(503, nil, "The FIB is full")
	default:
		r.succeed(nfdproto.Parameters{nfdproto.Name: r.prefix(), nfdproto.FaceID: uint64(target.ID()), nfdproto.Cost: cost})
	}
}

func (s *Server) removeNextHop(r *request) {
	id, target := s.faceOf(r)
	if target != nil {
		s.engine.RemoveRoute(r.prefix(), target)
	}
	r.succeed(nfdproto.Parameters{nfdproto.Name: r.prefix(), nfdproto.FaceID: id})
}
