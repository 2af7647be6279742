package ndn

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/icdn-go/icdn/internal/support/tlv"
)

const (
	typeFragment        = 80
	typeSequence        = 81
	typeFragIndex       = 82
	typeFragCount       = 83
	typePitToken        = 98
	typeLpPacket        = 100
	typeNack            = 800
	typeNackReason      = 801
	typeIncomingFaceID  = 812
	typeNextHopFaceID   = 816
	typeCachePolicy     = 820
	typeCachePolicyType = 821
	typeCongestionMark  = 832
	typeAck             = 836
	typeTag             = 952

	maxPitToken = 32
)

// NackReason says why an Interest was refused.
type NackReason uint8

// The reasons, from the mildest to NackNone, which a producer gives for a name that it lacks.
const (
	NackCongestion NackReason = 50
	NackDuplicate  NackReason = 100
	NackNoRoute    NackReason = 150
	NackNone       NackReason = 0
)

// Milder reports whether r is less severe than other.
func (r NackReason) Milder(other NackReason) bool {
	return r != NackNone && (other == NackNone || r < other)
}

func (r NackReason) String() string {
	switch r {
	case NackCongestion:
		return "Congestion"
	case NackDuplicate:
		return "Duplicate"
	case NackNoRoute:
		return "NoRoute"
	default:
		return "None"
	}
}

// Frame is an NDNLPv2 link packet: a network packet, or a piece of one, with hop-by-hop headers.
// A header whose field is zero is absent.
type Frame struct {
	// Payload is the Interest or Data, or one piece if FragCount is above 1. An idle frame has none.
	Payload []byte

	Sequence  uint64
	FragIndex uint64
	FragCount uint64

	PitToken []byte
	// Nack turns the Interest in Payload into a refusal of it.
	Nack       bool
	NackReason NackReason
	// NoCache asks that the Data not be stored.
	NoCache        bool
	IncomingFaceID uint64
	NextHopFaceID  uint64
	CongestionMark uint64
	// Tag is a note from the strategy at one end of a link to the strategy at the other. Its header,
	// type 952, is in the range that other NDN software skips.
	Tag uint64
}

// Decode reads a frame in place. A bare Interest or Data becomes the payload of a frame without headers.
func (f *Frame) Decode(wire []byte) error {
	typ, rest, trailing := tlv.Read(wire)
	switch {
	case typ == 0 || len(trailing) > 0:
		return errors.New("frame length does not match its TLV length")
	case typ == typeInterest || typ == typeData:
		*f = Frame{Payload: wire}
		return nil
	case typ != typeLpPacket:
		return fmt.Errorf("unknown frame type %d", typ)
	}
	*f = Frame{}
	for previous := uint64(0); len(rest) > 0; {
		typ, value, after := tlv.Read(rest)
		if typ == typeFragment && len(after) == 0 {
			f.Payload = value
			break
		}
		inOrder := typ > previous || typ == typeAck && previous == typeAck
		if !inOrder || !f.decodeHeader(typ, value) {
			return fmt.Errorf("link header of type %d is unknown, malformed or out of order", typ)
		}
		previous, rest = typ, after
	}
	if f.FragIndex >= max(f.FragCount, 1) {
		return errors.New("fragment index is not below the fragment count")
	}
	return nil
}

func (f *Frame) decodeHeader(typ uint64, value []byte) (ok bool) {
	switch typ {
	case typeSequence:
		f.Sequence, _ = tlv.Number(value)
		ok = len(value) == 8
	case typeFragIndex:
		f.FragIndex, ok = tlv.Number(value)
	case typeFragCount:
		f.FragCount, ok = tlv.Number(value)
	case typePitToken:
		f.PitToken, ok = value, len(value) > 0 && len(value) <= maxPitToken
	case typeNack:
		f.Nack, ok = true, wellFormed(value)
		switch reason, _ := tlv.Number(tlv.Find(value, typeNackReason)); reason {
		case uint64(NackCongestion), uint64(NackDuplicate), uint64(NackNoRoute):
			f.NackReason = NackReason(reason)
		}
	case typeIncomingFaceID:
		f.IncomingFaceID, ok = tlv.Number(value)
	case typeNextHopFaceID:
		f.NextHopFaceID, ok = tlv.Number(value)
	case typeCachePolicy:
		policy, isNumber := tlv.Number(tlv.Find(value, typeCachePolicyType))
		f.NoCache, ok = policy == 1, isNumber
	case typeCongestionMark:
		f.CongestionMark, ok = tlv.Number(value)
	case typeTag:
		f.Tag, _ = tlv.Number(value)
		ok = true
	default:
		ok = typ >= 800 && typ <= 959 && typ&3 == 0
	}
	return ok
}

// Append encodes the frame after dst, as a bare packet if it has no headers.
func (f *Frame) Append(dst []byte) []byte {
	var buffer [128]byte
	headers := f.appendHeaders(buffer[:0])
	if len(headers) == 0 {
		return append(dst, f.Payload...)
	}
	dst = tlv.AppendHeader(dst, typeLpPacket, len(headers)+tlv.Size(typeFragment, len(f.Payload)))
	return tlv.Append(append(dst, headers...), typeFragment, f.Payload)
}

func (f *Frame) appendHeaders(b []byte) []byte {
	if f.FragCount > 1 {
		b = binary.BigEndian.AppendUint64(append(b, typeSequence, 8), f.Sequence)
		b = tlv.AppendNumber(tlv.AppendNumber(b, typeFragIndex, f.FragIndex), typeFragCount, f.FragCount)
	}
	if len(f.PitToken) > 0 {
		b = tlv.Append(b, typePitToken, f.PitToken)
	}
	if f.Nack {
		b = tlv.Wrap(appendNonZero(b, typeNackReason, uint64(f.NackReason)), len(b), typeNack)
	}
	b = appendNonZero(b, typeIncomingFaceID, f.IncomingFaceID)
	b = appendNonZero(b, typeNextHopFaceID, f.NextHopFaceID)
	if f.NoCache {
		b = tlv.Wrap(tlv.AppendNumber(b, typeCachePolicyType, 1), len(b), typeCachePolicy)
	}
	b = appendNonZero(b, typeCongestionMark, f.CongestionMark)
	return appendNonZero(b, typeTag, f.Tag)
}

func appendNonZero(b []byte, typ, n uint64) []byte {
	if n == 0 {
		return b
	}
	return tlv.AppendNumber(b, typ, n)
}
