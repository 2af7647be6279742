package ndn

import "github.com/icdn-go/icdn/internal/support/tlv"

// The naming conventions have had three revisions, and producers of each are still about. The first
// puts a marker byte and then the number into a generic component. The second and third have
// component types for numbers, and differ only in which.
const (
	segmentMarker = 0x00
	versionMarker = 0xfd

	typeSegmentRevision2 ComponentType = 33
	typeVersionRevision2 ComponentType = 35
)

// Segment returns the segment number that c holds in any revision of the naming conventions.
//
// Binary data in a generic component can look like a marker by chance. So a marker counts only if its
// number has the shortest encoding, which is also the only one that AppendSegmentLike writes.
func (c Component) Segment() (uint64, bool) {
	typ := c.Type()
	if typ == TypeSegment || typ == typeSegmentRevision2 {
		return c.Number(typ)
	}
	segment, ok := c.numberAfter(segmentMarker)
	if !ok || len(c.Value()) != 1+numberWidth(segment) {
		return 0, false
	}
	return segment, true
}

// Version returns the version that c holds in any revision of the naming conventions.
func (c Component) Version() (uint64, bool) {
	typ := c.Type()
	if typ == TypeVersion || typ == typeVersionRevision2 {
		return c.Number(typ)
	}
	return c.numberAfter(versionMarker)
}

// numberAfter returns the number in a generic component that starts with the marker.
func (c Component) numberAfter(marker byte) (uint64, bool) {
	if len(c) < 4 || c[0] != byte(TypeGeneric) || int(c[1]) != len(c)-2 || c[2] != marker {
		return 0, false
	}
	return tlv.Number(c[3:])
}

// numberWidth returns how many bytes the shortest encoding of n takes.
func numberWidth(n uint64) int {
	switch {
	case n <= 0xff:
		return 1
	case n <= 0xffff:
		return 2
	case n <= 0xffffffff:
		return 4
	}
	return 8
}

// AppendSegmentLike appends a segment number in the convention of like, which is a segment or a version.
// For any other component it uses today's convention. As the built-in append does, and unlike
// Name.Append, it writes into the spare capacity of name.
func AppendSegmentLike(name Name, like Component, segment uint64) Name {
	_, isMarkedSegment := like.numberAfter(segmentMarker)
	_, isMarkedVersion := like.numberAfter(versionMarker)
	switch {
	case isMarkedSegment || isMarkedVersion:
		width := numberWidth(segment)
		name = append(name, byte(TypeGeneric), byte(1+width), segmentMarker)
		for shift := 8 * (width - 1); shift >= 0; shift -= 8 {
			name = append(name, byte(segment>>shift))
		}
		return name
	case like.Type() == typeSegmentRevision2 || like.Type() == typeVersionRevision2:
		return tlv.AppendNumber(name, uint64(typeSegmentRevision2), segment)
	}
	return tlv.AppendNumber(name, uint64(TypeSegment), segment)
}
