package ndn

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/icdn-go/icdn/internal/support/tlv"
)

const (
	typeInterest       = 5
	typeName           = 7
	typeNonce          = 10
	typeLifetime       = 12
	typeMustBeFresh    = 18
	typeForwardingHint = 30
	typeDelegation     = 31
	typeCanBePrefix    = 33
	typeHopLimit       = 34
	typeParameters     = 36
)

// DefaultLifetime applies to an Interest that states none.
const DefaultLifetime = 4 * time.Second

// maxMilliseconds caps decoded periods at about 100 years, so that sums of them cannot overflow.
const maxMilliseconds = 100 * 365 * 24 * 3600 * 1000

// Interest is a request for Data.
type Interest struct {
	Name        Name
	CanBePrefix bool
	MustBeFresh bool
	// ForwardingHint is the encoded list of hints; see Hints and AddHint.
	ForwardingHint []byte
	Nonce          uint32
	// Lifetime of 0 is left out by Append. Decode gives DefaultLifetime for an absent one.
	Lifetime    time.Duration
	HopLimit    uint8
	HasHopLimit bool
	// Wire is the packet that Decode read.
	Wire []byte

	parameters []byte // every element from ApplicationParameters on
	digests    nameDigests
	nonceAt    int // offsets into Wire; 0 if absent
	hopLimitAt int
}

// IsInterest reports whether a network packet claims to be an Interest.
func IsInterest(wire []byte) bool { return len(wire) > 0 && wire[0] == typeInterest }

// openPacket returns the name of a packet of the given type and the elements after it.
func openPacket(wire []byte, want uint64) (name Name, rest []byte, err error) {
	typ, body, trailing := tlv.Read(wire)
	switch {
	case typ == 0:
		return nil, nil, tlv.ErrTruncated
	case typ != want:
		return nil, nil, fmt.Errorf("packet type is %d, want %d", typ, want)
	case len(trailing) > 0:
		return nil, nil, errors.New("bytes after the end of the packet")
	}
	if typ, name, rest = tlv.Read(body); typ != typeName {
		return nil, nil, errors.New("packet does not start with a name")
	}
	return name, rest, nil
}

func unexpectedElement(typ uint64) error {
	if typ == 0 {
		return tlv.ErrTruncated
	}
	return fmt.Errorf("critical element of type %d is unknown, malformed or out of order", typ)
}

func decodeMilliseconds(value []byte) (time.Duration, bool) {
	n, ok := tlv.Number(value)
	return time.Duration(min(n, maxMilliseconds)) * time.Millisecond, ok
}

// Decode reads an Interest in place. It checks the structure; Validate checks the rest.
func (i *Interest) Decode(wire []byte) error {
	name, rest, err := openPacket(wire, typeInterest)
	if err != nil {
		return err
	}
	*i = Interest{Name: name, Lifetime: DefaultLifetime, Wire: wire}
	if i.digests, err = scanName(name); err != nil {
		return err
	}
	for position := 0; len(rest) > 0; {
		typ, value, after := tlv.Read(rest)
		ok := true
		switch {
		case typ == typeCanBePrefix && position < 1:
			position, i.CanBePrefix, ok = 1, true, len(value) == 0
		case typ == typeMustBeFresh && position < 2:
			position, i.MustBeFresh, ok = 2, true, len(value) == 0
		case typ == typeForwardingHint && position < 3:
			position, i.ForwardingHint, ok = 3, value, validHints(value)
		case typ == typeNonce && position < 4 && len(value) == 4:
			position, i.Nonce, i.nonceAt = 4, binary.BigEndian.Uint32(value), len(wire)-len(after)-4
		case typ == typeLifetime && position < 5:
			position = 5
			i.Lifetime, ok = decodeMilliseconds(value)
		case typ == typeHopLimit && position < 6:
			if ok = len(value) == 1; ok {
				position, i.HopLimit, i.HasHopLimit, i.hopLimitAt = 6, value[0], true, len(wire)-len(after)-1
			}
		case typ == typeParameters && position < 7:
			position, i.parameters = 7, rest
		default:
			ok = !tlv.Critical(typ)
		}
		if !ok {
			return unexpectedElement(typ)
		}
		rest = after
	}
	return nil
}

// Validate applies the rules that a forwarder must enforce on a decoded Interest: the name is not
// empty, and it has a parameters digest exactly if there are parameters, which must match it.
func (i *Interest) Validate() error {
	switch {
	case len(i.Name) == 0:
		return errors.New("the Interest's name is empty")
	case i.digests.badSize:
		return errDigestSize
	case i.parameters == nil && i.digests.parameterCount == 0:
		return nil
	}
	digest := sha256.Sum256(i.parameters)
	if i.parameters == nil || i.digests.parameterCount != 1 || !bytes.Equal(digest[:], i.digests.parameters) {
		return errors.New("the parameters digest does not match the parameters")
	}
	return nil
}

// Append encodes the Interest, always with a nonce, after dst.
func (i *Interest) Append(dst []byte) []byte {
	start := len(dst)
	dst = tlv.Append(dst, typeName, i.Name)
	if i.CanBePrefix {
		dst = append(dst, typeCanBePrefix, 0)
	}
	if i.MustBeFresh {
		dst = append(dst, typeMustBeFresh, 0)
	}
	if len(i.ForwardingHint) > 0 {
		dst = tlv.Append(dst, typeForwardingHint, i.ForwardingHint)
	}
	dst = binary.BigEndian.AppendUint32(append(dst, typeNonce, 4), i.Nonce)
	if i.Lifetime > 0 && i.Lifetime != DefaultLifetime {
		dst = tlv.AppendNumber(dst, typeLifetime, uint64(i.Lifetime.Milliseconds()))
	}
	if i.HasHopLimit {
		dst = append(dst, typeHopLimit, 1, i.HopLimit)
	}
	return tlv.Wrap(append(dst, i.parameters...), start, typeInterest)
}

// HasNonce reports whether the decoded packet carried a nonce.
func (i *Interest) HasNonce() bool { return i.nonceAt != 0 }

// SetNonce changes the nonce, in Wire too if it has one.
func (i *Interest) SetNonce(nonce uint32) {
	i.Nonce = nonce
	if i.nonceAt != 0 {
		binary.BigEndian.PutUint32(i.Wire[i.nonceAt:], nonce)
	}
}

// SetHopLimit changes the hop limit, in Wire too if it has one.
func (i *Interest) SetHopLimit(limit uint8) {
	i.HopLimit, i.HasHopLimit = limit, true
	if i.hopLimitAt != 0 {
		i.Wire[i.hopLimitAt] = limit
	}
}

// Parameters returns the value of ApplicationParameters, or nil if there is none.
func (i *Interest) Parameters() []byte {
	_, value, _ := tlv.Read(i.parameters)
	return value
}

// SetParameters attaches ApplicationParameters and appends their digest to the name. Call it once.
func (i *Interest) SetParameters(value []byte) { i.attach(tlv.Append(nil, typeParameters, value)) }

func (i *Interest) attach(parameters []byte) {
	digest := sha256.Sum256(parameters)
	i.Name, i.parameters = i.Name.Append(NewComponent(TypeParametersDigest, digest[:])), parameters
}

// AddHint appends a name to the forwarding hint.
func (i *Interest) AddHint(hint Name) {
	i.ForwardingHint = tlv.Append(bytes.Clone(i.ForwardingHint), typeName, hint)
}

// Hints yields the names in the forwarding hint.
func (i *Interest) Hints() iter.Seq[Name] {
	return func(yield func(Name) bool) {
		for typ, value := range tlv.Elements(i.ForwardingHint) {
			if name := hintName(typ, value); name != nil && !yield(name) {
				return
			}
		}
	}
}

func hintName(typ uint64, value []byte) Name {
	switch typ {
	case typeName:
		return value
	case typeDelegation:
		if wellFormed(value) {
			return tlv.Find(value, typeName)
		}
	}
	return nil
}

func validHints(hints []byte) bool {
	for typ, value := range tlv.Elements(hints) {
		name := hintName(typ, value)
		if _, err := DecodeName(name); err != nil || name == nil && tlv.Critical(typ) {
			return false
		}
	}
	return true
}

func wellFormed(elements []byte) bool {
	for typ := range tlv.Elements(elements) {
		if typ == 0 {
			return false
		}
	}
	return true
}

// Matches reports whether data answers the Interest. Freshness is a matter for caches and is not checked.
func (i *Interest) Matches(data *Data) bool {
	if len(i.Name) <= len(data.Name) {
		return data.Name.HasPrefix(i.Name) && (i.CanBePrefix || len(i.Name) == len(data.Name))
	}
	last, rest := i.Name[len(data.Name):].Cut()
	if len(rest) > 0 || last.Type() != TypeImplicitDigest || !i.Name.HasPrefix(data.Name) {
		return false
	}
	digest := sha256.Sum256(data.Wire)
	return bytes.Equal(last.Value(), digest[:])
}
