// Package nfdproto encodes the commands and replies of NFD's management protocol.
package nfdproto

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

// Prefix is where a forwarder's management answers: /localhost/nfd.
const Prefix = "\x08\x09localhost\x08\x03nfd"

// The elements of ControlParameters.
const (
	Name             = 7
	FaceID           = 105
	Cost             = 106
	Strategy         = 107
	Flags            = 108
	ExpirationPeriod = 109
	Origin           = 111
	Mask             = 112
	URI              = 114
	LocalURI         = 129
	Capacity         = 131
	Count            = 132
	Persistency      = 133
	MarkingInterval  = 135
	MarkingThreshold = 136
	MTU              = 137
)

// The flags of a route.
const (
	ChildInherit = 1
	Capture      = 2
)

const (
	typeResponse   = 101
	typeStatusCode = 102
	typeStatusText = 103
	typeParameters = 104
)

var encodingOrder = [...]uint64{
	Name, FaceID, URI, LocalURI, Origin, Cost, Capacity, Count, Flags, Mask, Strategy, ExpirationPeriod,
	Persistency, MarkingInterval, MarkingThreshold, MTU,
}

// Parameters are ControlParameters by element type. Name and Strategy hold an ndn.Name, URI and
// LocalURI a string, and the rest a uint64.
type Parameters map[uint64]any

// Number returns a numeric element, or fallback if it is absent.
func (p Parameters) Number(typ, fallback uint64) uint64 {
	if n, ok := p[typ].(uint64); ok {
		return n
	}
	return fallback
}

// Has reports whether an element is present.
func (p Parameters) Has(typ uint64) bool { return p[typ] != nil }

// Encode returns the ControlParameters element.
func (p Parameters) Encode() (b []byte) {
	for _, typ := range encodingOrder {
		switch value := p[typ].(type) {
		case uint64:
			b = tlv.AppendNumber(b, typ, value)
		case string:
			b = tlv.Append(b, typ, []byte(value))
		case ndn.Name:
			start := len(b)
			if b = tlv.Append(b, Name, value); typ == Strategy {
				b = tlv.Wrap(b, start, Strategy)
			}
		}
	}
	return tlv.Wrap(b, 0, typeParameters)
}

var errParameters = errors.New("malformed ControlParameters")

// DecodeParameters reads a ControlParameters element. The result does not point into wire.
func DecodeParameters(wire []byte) (Parameters, error) {
	typ, elements, _ := tlv.Read(wire)
	if typ != typeParameters {
		return nil, errParameters
	}
	p := Parameters{}
	for typ, value := range tlv.Elements(elements) {
		ok := typ != 0
		switch typ {
		case Name, Strategy:
			if typ == Strategy {
				value = tlv.Find(value, Name)
			}
			name, err := ndn.DecodeName(value)
			p[typ], ok = name.Clone(), err == nil && value != nil
		case URI, LocalURI:
			p[typ] = string(value)
		case FaceID, Origin, Cost, Capacity, Count, Flags, Mask, ExpirationPeriod, Persistency, MarkingInterval, MarkingThreshold, MTU:
			p[typ], ok = tlv.Number(value)
		}
		if !ok {
			return nil, errParameters
		}
	}
	return p, nil
}

// Command returns a command Interest, signed with a digest as keyless clients do.
func Command(module, verb string, parameters Parameters) ndn.Interest {
	interest := ndn.Interest{
		Name:        ndn.Name(Prefix).Append(ndn.Generic(module), ndn.Generic(verb), ndn.NewComponent(ndn.TypeGeneric, parameters.Encode())),
		MustBeFresh: true, Nonce: rand.Uint32(),
	}
	interest.Sign(ndn.Signer{}, nil, time.Now(), rand.Uint64())
	return interest
}

// Response is a ControlResponse.
type Response struct {
	Code uint64
	Text string
	Body Parameters
}

// Encode returns the ControlResponse element.
func (r Response) Encode() []byte {
	b := tlv.Append(tlv.AppendNumber(nil, typeStatusCode, r.Code), typeStatusText, []byte(r.Text))
	if r.Body != nil {
		b = append(b, r.Body.Encode()...)
	}
	return tlv.Wrap(b, 0, typeResponse)
}

// DecodeResponse reads the content of a reply. Code is 0 if it is malformed.
func DecodeResponse(content []byte) (r Response) {
	elements := tlv.Find(content, typeResponse)
	r.Code, _ = tlv.Number(tlv.Find(elements, typeStatusCode))
	r.Text = string(tlv.Find(elements, typeStatusText))
	if body := tlv.Find(elements, typeParameters); body != nil {
		r.Body, _ = DecodeParameters(tlv.Append(nil, typeParameters, body))
	}
	return r
}
