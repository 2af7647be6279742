// Package tlv reads and writes NDN's type-length-value encoding. Reading never copies.
package tlv

import (
	"encoding/binary"
	"errors"
	"iter"
)

var (
	// ErrTruncated reports an element that runs past the end of its buffer.
	ErrTruncated = errors.New("truncated TLV element")
	// ErrBadNumber reports an integer that is not 1, 2, 4 or 8 bytes long.
	ErrBadNumber = errors.New("integer is not 1, 2, 4 or 8 bytes long")
)

// ReadVarNumber returns the variable-size number at the start of b and its width, 0 if b is too short.
func ReadVarNumber(b []byte) (n uint64, width int) {
	switch {
	case len(b) == 0:
		return 0, 0
	case b[0] < 253:
		return uint64(b[0]), 1
	case b[0] == 253 && len(b) >= 3:
		return uint64(binary.BigEndian.Uint16(b[1:])), 3
	case b[0] == 254 && len(b) >= 5:
		return uint64(binary.BigEndian.Uint32(b[1:])), 5
	case b[0] == 255 && len(b) >= 9:
		return binary.BigEndian.Uint64(b[1:]), 9
	}
	return 0, 0
}

// ReadHeader returns the type, value length and header width of the element at the start of b.
// The width is 0 if b ends inside the header.
func ReadHeader(b []byte) (typ, length uint64, width int) {
	typ, typeWidth := ReadVarNumber(b)
	length, lengthWidth := ReadVarNumber(b[typeWidth:])
	if typeWidth == 0 || lengthWidth == 0 {
		return 0, 0, 0
	}
	return typ, length, typeWidth + lengthWidth
}

// Read splits the first element off b. Type 0, which no valid element has, means that there is none.
func Read(b []byte) (typ uint64, value, rest []byte) {
	if len(b) >= 2 && b[0] < 253 && b[1] < 253 {
		if end := 2 + int(b[1]); end <= len(b) {
			return uint64(b[0]), b[2:end:end], b[end:]
		}
		return 0, nil, nil
	}
	typ, length, width := ReadHeader(b)
	if width == 0 || length > uint64(len(b)-width) || typ > 0xffffffff {
		return 0, nil, nil
	}
	end := width + int(length)
	return typ, b[width:end:end], b[end:]
}

// Elements yields each element of b. It ends with type 0 if b is malformed.
func Elements(b []byte) iter.Seq2[uint64, []byte] {
	return func(yield func(uint64, []byte) bool) {
		for len(b) > 0 {
			typ, value, rest := Read(b)
			if !yield(typ, value) || typ == 0 {
				return
			}
			b = rest
		}
	}
}

// Find returns the value of the first element of the given type, or nil.
func Find(b []byte, want uint64) []byte {
	for typ, value := range Elements(b) {
		if typ == want {
			return value
		}
	}
	return nil
}

// Number decodes a non-negative integer.
func Number(value []byte) (n uint64, ok bool) {
	switch len(value) {
	case 1:
		return uint64(value[0]), true
	case 2:
		return uint64(binary.BigEndian.Uint16(value)), true
	case 4:
		return uint64(binary.BigEndian.Uint32(value)), true
	case 8:
		return binary.BigEndian.Uint64(value), true
	}
	return 0, false
}

// Critical reports whether a decoder that does not know the type must reject the packet.
func Critical(typ uint64) bool { return typ <= 31 || typ&1 == 1 }

// VarNumberSize is the width of the shortest encoding of n.
func VarNumberSize(n uint64) int {
	switch {
	case n < 253:
		return 1
	case n <= 0xffff:
		return 3
	case n <= 0xffffffff:
		return 5
	}
	return 9
}

// Size is the encoded size of an element whose value has the given length.
func Size(typ uint64, length int) int {
	return VarNumberSize(typ) + VarNumberSize(uint64(length)) + length
}

func appendVarNumber(b []byte, n uint64) []byte {
	switch VarNumberSize(n) {
	case 1:
		return append(b, byte(n))
	case 3:
		return binary.BigEndian.AppendUint16(append(b, 253), uint16(n))
	case 5:
		return binary.BigEndian.AppendUint32(append(b, 254), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(b, 255), n)
}

// AppendHeader appends an element's type and length.
func AppendHeader(b []byte, typ uint64, length int) []byte {
	return appendVarNumber(appendVarNumber(b, typ), uint64(length))
}

// Append appends a whole element.
func Append(b []byte, typ uint64, value []byte) []byte {
	return append(AppendHeader(b, typ, len(value)), value...)
}

// AppendNumber appends an element that holds a non-negative integer.
func AppendNumber(b []byte, typ, n uint64) []byte {
	b = appendVarNumber(b, typ)
	switch {
	case n <= 0xff:
		return append(b, 1, byte(n))
	case n <= 0xffff:
		return binary.BigEndian.AppendUint16(append(b, 2), uint16(n))
	case n <= 0xffffffff:
		return binary.BigEndian.AppendUint32(append(b, 4), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(b, 8), n)
}

// Wrap turns b[start:] into the value of an element of the given type.
func Wrap(b []byte, start int, typ uint64) []byte {
	var scratch [18]byte
	length := len(b) - start
	header := AppendHeader(scratch[:0], typ, length)
	b = append(b, header...)
	copy(b[start+len(header):], b[start:start+length])
	copy(b[start:], header)
	return b
}
