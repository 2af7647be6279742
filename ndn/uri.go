package ndn

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
)

var typeLabels = map[ComponentType]string{
	TypeImplicitDigest:   "sha256digest",
	TypeParametersDigest: "params-sha256",
	TypeSegment:          "seg",
	TypeByteOffset:       "off",
	TypeVersion:          "v",
	TypeTimestamp:        "t",
	TypeSequence:         "seq",
}

// ParseName reads a name URI such as /video/a%20b/v=3/seg=0. The scheme "ndn:" is optional.
func ParseName(uri string) (Name, error) {
	name := Name{}
	for text := range strings.SplitSeq(strings.TrimPrefix(uri, "ndn:"), "/") {
		if text == "" {
			continue
		}
		component, err := parseComponent(text)
		if err != nil {
			return nil, fmt.Errorf("name %q: component %q: %w", uri, text, err)
		}
		name = append(name, component...)
	}
	return name, nil
}

// MustParseName is ParseName for constants: it panics on a malformed URI.
func MustParseName(uri string) Name {
	name, err := ParseName(uri)
	if err != nil {
		panic(err)
	}
	return name
}

func parseComponent(text string) (Component, error) {
	label, value, typed := strings.Cut(text, "=")
	if !typed {
		return parseEscaped(TypeGeneric, text)
	}
	for typ, known := range typeLabels {
		if label == known {
			return parseLabelled(typ, value)
		}
	}
	typ, err := strconv.ParseUint(label, 10, 16)
	if err != nil || typ == 0 {
		return nil, fmt.Errorf("unknown component type %q; write a plain = as %%3D", label)
	}
	return parseEscaped(ComponentType(typ), value)
}

func parseLabelled(typ ComponentType, text string) (Component, error) {
	if typ <= TypeParametersDigest {
		digest, err := hex.DecodeString(text)
		if err != nil {
			return nil, errors.New("a digest is 64 hexadecimal digits")
		}
		return checkedComponent(typ, digest)
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return nil, errors.New("want a whole number after the =")
	}
	return NumberComponent(typ, n), nil
}

func parseEscaped(typ ComponentType, text string) (Component, error) {
	value, err := url.PathUnescape(text)
	if err != nil {
		return nil, errors.New("a % needs two hexadecimal digits; write a plain % as %25")
	}
	if strings.Trim(value, ".") == "" {
		if len(value) < 3 {
			return nil, errors.New("a component of only periods is written with three more")
		}
		value = value[3:]
	}
	return checkedComponent(typ, []byte(value))
}

func checkedComponent(typ ComponentType, value []byte) (Component, error) {
	component := NewComponent(typ, value)
	_, err := DecodeName(component)
	return component, err
}

// String returns the name's URI, which holds only printable ASCII.
func (n Name) String() string {
	var uri strings.Builder
	for c := range n.Components() {
		uri.WriteString("/" + c.String())
	}
	if uri.Len() == 0 {
		return "/"
	}
	return uri.String()
}

// MarshalText returns the name's URI.
func (n Name) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

// UnmarshalText parses a name URI.
func (n *Name) UnmarshalText(uri []byte) (err error) {
	*n, err = ParseName(string(uri))
	return err
}

// String returns the component as it appears in a URI.
func (c Component) String() string {
	typ, value := c.Type(), c.Value()
	if label, ok := typeLabels[typ]; ok {
		if typ <= TypeParametersDigest {
			return label + "=" + hex.EncodeToString(value)
		}
		if n, ok := c.Number(typ); ok && len(NumberComponent(typ, n)) == len(c) {
			return label + "=" + strconv.FormatUint(n, 10)
		}
	}
	text := strings.ReplaceAll(url.QueryEscape(string(value)), "+", "%20")
	if strings.Trim(text, ".") == "" {
		text += "..."
	}
	if typ != TypeGeneric {
		return strconv.Itoa(int(typ)) + "=" + text
	}
	return text
}
