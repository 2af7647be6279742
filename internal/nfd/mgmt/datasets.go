package mgmt

import (
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/client/nfdproto"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

// Element types within datasets. Decoders are positional, so the order of the calls below matters.
const (
	typeRecord    = 128
	typeSubRecord = 129
	typeChannel   = 130
	typeScheme    = 131
	typeScope     = 132
	typeLinkType  = 134
	typeBytesIn   = 148
	typeBytesOut  = 149
	typeFilter    = 150
)

const (
	segmentSize      = 8000
	maxSnapshots     = 16
	snapshotLifetime = 30 * time.Second
)

// record builds a sequence of elements.
type record []byte

func (r record) number(typ, n uint64) record { return tlv.AppendNumber(r, typ, n) }

func (r record) bytes(typ uint64, value []byte) record { return tlv.Append(r, typ, value) }

// numbers appends elements of consecutive types.
func (r record) numbers(firstType uint64, values ...uint64) record {
	for i, n := range values {
		r = r.number(firstType+uint64(i), n)
	}
	return r
}

func (r record) packets(c fw.PacketCounters) record {
	return r.numbers(144, c.InInterests, c.InData).number(151, c.InNacks).numbers(146, c.OutInterests, c.OutData).number(152, c.OutNacks)
}

// dataset builds a dataset's content. The argument is the name component after the dataset's name.
type dataset func(s *Server, argument ndn.Component) (record, error)

var datasets = map[string]dataset{
	"status/general":       (*Server).generalStatus,
	"faces/list":           func(s *Server, _ ndn.Component) (record, error) { return s.faceList(nil), nil },
	"faces/query":          (*Server).faceQuery,
	"faces/channels":       (*Server).channelList,
	"fib/list":             (*Server).fibList,
	"rib/list":             (*Server).ribList,
	"cs/info":              (*Server).cacheInfo,
	"strategy-choice/list": (*Server).strategyList,
}

// snapshot is a dataset of several segments, kept for the Interests that follow the first.
type snapshot struct {
	name    ndn.Name
	content []byte
	expiry  *fw.Timer
}

func (s *Server) serveDataset(build dataset, r *request, rest ndn.Name) {
	versioned, last := r.name.Split()
	if segment, ok := last.Number(ndn.TypeSegment); ok {
		if at := slices.IndexFunc(s.snapshots, func(old snapshot) bool { return old.name.Equal(versioned) }); at >= 0 {
			s.snapshots[at].expiry.Reset(snapshotLifetime)
			s.snapshots[at].send(r, segment)
		}
		return
	}
	argument, _ := rest.Cut()
	content, err := build(s, argument)
	if err != nil {
		r.send(&ndn.Data{Name: r.name, ContentType: ndn.ContentNack, Content: nfdproto.Response{Code: 400, Text: err.Error()}.Encode()})
		return
	}
	s.lastVersion = max(s.lastVersion+1, uint64(time.Now().UnixMilli()))
	taken := snapshot{name: r.name.Append(ndn.NumberComponent(ndn.TypeVersion, s.lastVersion)), content: content}
	if taken.send(r, 0); len(content) <= segmentSize {
		return
	}
	name := taken.name
	taken.expiry = s.engine.NewTimer(func() {
		s.snapshots = slices.DeleteFunc(s.snapshots, func(old snapshot) bool { return old.name.Equal(name) })
	})
	taken.expiry.Reset(snapshotLifetime)
	if s.snapshots = append(s.snapshots, taken); len(s.snapshots) > maxSnapshots {
		s.snapshots[0].expiry.Stop()
		s.snapshots = slices.Delete(s.snapshots, 0, 1)
	}
}

func (s *snapshot) send(r *request, segment uint64) {
	if final := uint64(max(len(s.content)-1, 0) / segmentSize); segment <= final {
		rest := s.content[segment*segmentSize:]
		r.send(&ndn.Data{
			Name:    s.name.Append(ndn.NumberComponent(ndn.TypeSegment, segment)),
			Content: rest[:min(len(rest), segmentSize)], FinalBlockID: ndn.NumberComponent(ndn.TypeSegment, final),
		})
	}
}

func (s *Server) generalStatus(ndn.Component) (record, error) {
	c := s.engine.Counters()
	const measurements = 0 // strategies keep their own
	names := uint64(c.FIBEntries + c.PITEntries + len(s.engine.Strategies()))
	return record{}.bytes(128, []byte(s.version)).
		numbers(129, uint64(s.hub.Started().UnixMilli()), uint64(time.Now().UnixMilli()),
			names, uint64(c.FIBEntries), uint64(c.PITEntries), measurements, uint64(c.CachePackets)).
		packets(c.PacketCounters).numbers(153, c.Satisfied, c.Unsatisfied), nil
}

func (r record) faceIdentity(e *face.Endpoint) record {
	return r.number(nfdproto.FaceID, uint64(e.Face.ID())).bytes(nfdproto.URI, []byte(e.Remote)).bytes(nfdproto.LocalURI, []byte(e.Local))
}

func (r record) faceKind(e *face.Endpoint) record {
	const pointToPoint = 0
	return r.numbers(typeScope, bit(e.Face.Local(), 1), uint64(e.Persistency()), pointToPoint)
}

func (s *Server) faceList(filter []byte) (list record) {
	for _, e := range s.hub.Endpoints() {
		row := record{}.faceIdentity(e)
		if left, expires := e.ExpiresIn(); expires {
			row = row.number(nfdproto.ExpirationPeriod, uint64(left.Milliseconds()))
		}
		row = row.faceKind(e).numbers(nfdproto.MarkingInterval, uint64(e.Marker.Interval), e.Marker.Threshold, faceMTU(e)).
			packets(e.Face.Counters).number(typeBytesIn, e.BytesIn).number(typeBytesOut, e.BytesOut).number(nfdproto.Flags, faceFlags(e))
		if matches(filter, row, e) {
			list = list.bytes(typeRecord, row)
		}
	}
	return list
}

func matches(filter []byte, row record, e *face.Endpoint) bool {
	for typ, want := range tlv.Elements(filter) {
		have, same := tlv.Find(row, typ), true
		switch typ {
		case typeScheme:
			same = strings.HasPrefix(e.Remote, string(want)+"://") || strings.HasPrefix(e.Local, string(want)+"://")
		case nfdproto.URI, nfdproto.LocalURI:
			same = string(have) == string(want)
		case nfdproto.FaceID, typeScope, nfdproto.Persistency, typeLinkType:
			a, _ := tlv.Number(have)
			b, _ := tlv.Number(want)
			same = a == b
		}
		if !same {
			return false
		}
	}
	return true
}

func (s *Server) faceQuery(argument ndn.Component) (record, error) {
	typ, filter, _ := tlv.Read(argument.Value())
	if typ != typeFilter {
		return nil, errors.New("malformed filter")
	}
	return s.faceList(filter), nil
}

func (s *Server) channelList(ndn.Component) (list record, _ error) {
	for _, uri := range s.hub.Channels() {
		list = list.bytes(typeChannel, record{}.bytes(nfdproto.LocalURI, []byte(uri)))
	}
	return list, nil
}

// fibList shows the copies that neighbours announce as next hops of the greatest cost.
func (s *Server) fibList(ndn.Component) (list record, _ error) {
	for _, entry := range s.engine.FIB() {
		row, hops := record{}.bytes(nfdproto.Name, entry.Prefix), slices.Clone(entry.NextHops)
		for _, holder := range entry.Copies {
			hops = append(hops, fw.NextHop{Face: holder, Cost: math.MaxUint32})
		}
		for _, hop := range hops {
			row = row.bytes(typeSubRecord, record{}.numbers(nfdproto.FaceID, uint64(hop.Face.ID()), hop.Cost))
		}
		list = list.bytes(typeRecord, row)
	}
	return list, nil
}

func (s *Server) ribList(ndn.Component) (list record, _ error) {
	for _, entry := range s.rib.entries {
		row := record{}.bytes(nfdproto.Name, entry.prefix)
		for _, r := range entry.routes {
			fields := record{}.number(nfdproto.FaceID, uint64(r.face.ID())).number(nfdproto.Origin, r.origin).
				number(nfdproto.Cost, r.cost).number(nfdproto.Flags, r.flags)
			if r.expiry != nil {
				fields = fields.number(nfdproto.ExpirationPeriod, uint64(max(r.expiresAt-s.engine.Now(), 0).Milliseconds()))
			}
			row = row.bytes(typeSubRecord, fields)
		}
		list = list.bytes(typeRecord, row)
	}
	return list, nil
}

func (s *Server) cacheInfo(ndn.Component) (record, error) {
	c, cache := s.engine.Counters(), s.engine.Cache()
	row := record{}.number(nfdproto.Capacity, cacheCapacity(cache)).number(nfdproto.Flags, cacheFlags(cache)).
		number(135, uint64(c.CachePackets)).numbers(129, c.CacheHits, c.CacheMisses)
	return record{}.bytes(typeRecord, row), nil
}

func (s *Server) strategyList(ndn.Component) (list record, _ error) {
	for _, choice := range s.engine.Strategies() {
		strategy := record{}.bytes(nfdproto.Name, strategyName(choice))
		list = list.bytes(typeRecord, record{}.bytes(nfdproto.Name, choice.Prefix).bytes(nfdproto.Strategy, strategy))
	}
	return list, nil
}
