// Package ndn implements NDN packet format 0.3, name URIs, NDNLPv2 frames, signatures and version
// discovery. It does no I/O.
//
// Decoding is in place: the fields of a decoded packet point into the buffer that it came from and
// are valid only as long as that buffer is.
package ndn

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"iter"
	"slices"

	"github.com/icdn-go/icdn/internal/support/tlv"
)

// MaxPacketSize is the largest frame, link headers included, that NDN software accepts.
const MaxPacketSize = 8800

// ComponentType is the TLV type of a name component.
type ComponentType uint16

// The component types that the NDN naming conventions assign.
const (
	TypeImplicitDigest   ComponentType = 1
	TypeParametersDigest ComponentType = 2
	TypeGeneric          ComponentType = 8
	TypeKeyword          ComponentType = 32
	TypeSegment          ComponentType = 50
	TypeByteOffset       ComponentType = 52
	TypeVersion          ComponentType = 54
	TypeTimestamp        ComponentType = 56
	TypeSequence         ComponentType = 58
)

// Component is one encoded name component. A nil Component has type 0.
type Component []byte

// NewComponent returns a component of any type.
func NewComponent(typ ComponentType, value []byte) Component {
	return tlv.Append(nil, uint64(typ), value)
}

// Generic returns a generic component that holds text as it is, without unescaping.
func Generic(text string) Component { return NewComponent(TypeGeneric, []byte(text)) }

// NumberComponent returns a component that holds an integer, such as a segment or a version.
func NumberComponent(typ ComponentType, n uint64) Component {
	return tlv.AppendNumber(nil, uint64(typ), n)
}

// Type returns the component's TLV type.
func (c Component) Type() ComponentType {
	switch {
	case len(c) > 0 && c[0] < 253:
		return ComponentType(c[0])
	case len(c) > 2:
		return ComponentType(c[1])<<8 | ComponentType(c[2])
	}
	return 0
}

// Value returns the component's bytes without type and length.
func (c Component) Value() []byte {
	_, value, _ := tlv.Read(c)
	return value
}

// Number returns the integer that c holds, if it holds one and is of the given type.
func (c Component) Number(typ ComponentType) (n uint64, ok bool) {
	actual, value, _ := tlv.Read(c)
	if actual != uint64(typ) {
		return 0, false
	}
	return tlv.Number(value)
}

// Name is a sequence of encoded components, without the enclosing Name element. The empty Name is "/".
// Components always have their shortest encoding, so byte order is NDN's canonical order.
type Name []byte

// Components yields the components from first to last.
func (n Name) Components() iter.Seq[Component] {
	return func(yield func(Component) bool) {
		for len(n) > 0 {
			first, rest := n.Cut()
			if first == nil || !yield(first) {
				return
			}
			n = rest
		}
	}
}

// Cut returns the first component, nil if there is none, and the components after it.
func (n Name) Cut() (first Component, rest Name) {
	end := n.firstSize()
	if end == 0 {
		return nil, nil
	}
	return Component(n[:end:end]), n[end:]
}

// firstSize returns the size of the first component, or 0.
func (n Name) firstSize() int {
	if len(n) >= 2 && n[0]|n[1] < 128 && int(n[1])+2 <= len(n) {
		return int(n[1]) + 2
	}
	if typ, _, after := tlv.Read(n); typ != 0 {
		return len(n) - len(after)
	}
	return 0
}

// Split returns the last component, nil if there is none, and the components before it.
func (n Name) Split() (parent Name, last Component) {
	start, end := 0, 0
	for size := n.firstSize(); size > 0; size = n[end:].firstSize() {
		start, end = end, end+size
	}
	if end == 0 {
		return n, nil
	}
	return n[:start:start], Component(n[start:end:end])
}

// Len returns the number of components.
func (n Name) Len() int {
	count := 0
	for range n.Components() {
		count++
	}
	return count
}

// Append returns a new name; n is left as it is.
func (n Name) Append(components ...Component) Name {
	longer := n.Clone()
	for _, c := range components {
		longer = append(longer, c...)
	}
	return longer
}

// Clone returns a copy that outlives the packet that n points into.
func (n Name) Clone() Name { return slices.Clone(n) }

// Equal reports whether both names have the same components.
func (n Name) Equal(other Name) bool { return bytes.Equal(n, other) }

// Compare orders names canonically.
func (n Name) Compare(other Name) int { return bytes.Compare(n, other) }

// HasPrefix reports whether n starts with, or equals, prefix.
func (n Name) HasPrefix(prefix Name) bool { return bytes.HasPrefix(n, prefix) }

var (
	errComponent  = errors.New("malformed name component")
	errDigestSize = errors.New("digest component is not 32 bytes long")
)

// DecodeName checks that value, the inside of a Name element, is well formed.
func DecodeName(value []byte) (Name, error) {
	digests, err := scanName(value)
	if err == nil && digests.badSize {
		err = errDigestSize
	}
	return value, err
}

// nameDigests describes the digest components of a name.
type nameDigests struct {
	parameters     []byte
	parameterCount int
	badSize        bool
}

func scanName(b []byte) (digests nameDigests, err error) {
	for len(b) > 0 {
		if len(b) >= 2 && b[0] > byte(TypeParametersDigest) && b[0]|b[1] < 128 && int(b[1])+2 <= len(b) {
			b = b[int(b[1])+2:] // the usual kind
			continue
		}
		typ, value, rest := tlv.Read(b)
		if typ == 0 || typ > 0xffff || len(b)-len(rest) != tlv.Size(typ, len(value)) {
			return digests, errComponent
		}
		if typ <= uint64(TypeParametersDigest) {
			digests.badSize = digests.badSize || len(value) != sha256.Size
			if typ == uint64(TypeParametersDigest) {
				digests.parameters = value
				digests.parameterCount++
			}
		}
		b = rest
	}
	return digests, nil
}
