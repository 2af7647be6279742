package ndn

import (
	"crypto/sha256"
	"errors"
	"math"
	"time"

	"github.com/icdn-go/icdn/internal/support/tlv"
)

const (
	typeData           = 6
	typeMetaInfo       = 20
	typeContent        = 21
	typeSignatureInfo  = 22
	typeSignatureValue = 23
	typeContentType    = 24
	typeFreshness      = 25
	typeFinalBlockID   = 26
)

// ContentType says what a Data packet's content is.
type ContentType uint32

// Content types with a fixed meaning.
const (
	ContentBlob         ContentType = 0
	ContentKey          ContentType = 2
	ContentNack         ContentType = 3
	ContentAnnouncement ContentType = 5
)

// Data is a named, signed piece of content.
type Data struct {
	Name        Name
	ContentType ContentType
	// Freshness is how long after arrival a cache may answer MustBeFresh Interests with the packet.
	Freshness    time.Duration
	FinalBlockID Component
	Content      []byte

	// Signature and Wire are set by Decode.
	Signature Signature
	Wire      []byte
}

// Decode reads a Data packet in place. It rejects whatever would make ndn-cxx's decoder throw.
func (d *Data) Decode(wire []byte) error {
	name, rest, err := openPacket(wire, typeData)
	if err != nil {
		return err
	}
	*d = Data{Wire: wire}
	if d.Name, err = DecodeName(name); err != nil {
		return err
	}
	_, _, headerWidth := tlv.ReadHeader(wire)
	for position := 0; len(rest) > 0; {
		typ, value, after := tlv.Read(rest)
		ok := true
		switch {
		case typ == typeMetaInfo && position < 1:
			position, ok = 1, d.decodeMetaInfo(value)
		case typ == typeContent && position < 2:
			position, d.Content = 2, value
		case typ == typeSignatureInfo && position < 3:
			position, ok = 3, d.Signature.decodeInfo(value)
		case typ == typeSignatureValue && position == 3:
			position, d.Signature.Value, d.Signature.Covered = 4, value, wire[headerWidth:len(wire)-len(rest)]
		default:
			ok = !tlv.Critical(typ)
		}
		if !ok {
			return unexpectedElement(typ)
		}
		rest = after
	}
	if d.Signature.Covered == nil {
		return errors.New("the Data packet has no signature")
	}
	return nil
}

func (d *Data) decodeMetaInfo(rest []byte) bool {
	for position := 0; len(rest) > 0; {
		typ, value, after := tlv.Read(rest)
		ok := typ != 0
		switch {
		case typ == typeContentType && position < 1:
			n, isNumber := tlv.Number(value)
			position, d.ContentType, ok = 1, ContentType(n), isNumber && n <= math.MaxUint32
		case typ == typeFreshness && position < 2:
			position = 2
			d.Freshness, ok = decodeMilliseconds(value)
		case typ == typeFinalBlockID && position < 3:
			position = 3
			d.FinalBlockID, _ = Name(value).Cut()
			_, err := DecodeName(d.FinalBlockID)
			ok = err == nil && d.FinalBlockID != nil
		default:
			position = 3
		}
		if !ok {
			return false
		}
		rest = after
	}
	return true
}

// Append encodes and signs the packet after dst.
func (d *Data) Append(dst []byte, signer Signer) []byte {
	var metaBuffer [64]byte
	meta := metaBuffer[:0]
	if d.ContentType != ContentBlob {
		meta = tlv.AppendNumber(meta, typeContentType, uint64(d.ContentType))
	}
	if d.Freshness > 0 {
		meta = tlv.AppendNumber(meta, typeFreshness, uint64(d.Freshness.Milliseconds()))
	}
	if d.FinalBlockID != nil {
		meta = tlv.Append(meta, typeFinalBlockID, d.FinalBlockID)
	}
	start := len(dst)
	dst = tlv.Append(dst, typeName, d.Name)
	if len(meta) > 0 {
		dst = tlv.Append(dst, typeMetaInfo, meta)
	}
	dst = tlv.Append(dst, typeContent, d.Content)
	infoStart := len(dst)
	dst = tlv.Wrap(signer.appendInfo(dst), infoStart, typeSignatureInfo)
	dst = signer.appendValue(dst, typeSignatureValue, dst[start:])
	return tlv.Wrap(dst, start, typeData)
}

// FullName returns a decoded packet's name with its implicit digest appended.
func (d *Data) FullName() Name {
	digest := sha256.Sum256(d.Wire)
	return d.Name.Append(NewComponent(TypeImplicitDigest, digest[:]))
}
