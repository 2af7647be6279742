package directory

import (
	"github.com/icdn-go/icdn/ndn"
)

// Remote is a store of origins that is asked on demand. Its methods never block and are safe for
// concurrent use. While an answer is being fetched, known is false.
type Remote interface {
	Lookup(name ndn.Name) (origin *Origin, known bool)
	LookupHost(host string) (origin *Origin, known bool)
}

// Certainty says how far the answer to a look-up can be relied on.
type Certainty uint8

// The degrees, from the best to the worst.
const (
	Certain     Certainty = iota
	Asking                // the store is being asked, and should answer soon
	Unreachable           // nothing is remembered, and the store cannot be asked or does not answer
)

// Finder is a Remote that tells an origin that does not exist from one that it cannot find out about.
type Finder interface {
	Find(name ndn.Name) (*Origin, Certainty)
}

// Find is Lookup for a caller that must not take an unknown origin for none. Unless it is Certain, the
// origin may be nil, out of date, or that of a shorter prefix.
func (d *Directory) Find(name ndn.Name) (*Origin, Certainty) {
	if d.Remote == nil {
		return d.Lookup(name), Certain
	}
	finder, canTell := d.Remote.(Finder)
	if canTell {
		return finder.Find(name)
	}
	origin, known := d.Remote.Lookup(name)
	if !known {
		return origin, Asking
	}
	return origin, Certain
}

// Lookup returns the origin with the longest prefix of name. It returns nil if there is none, and
// while a Remote is still finding out.
func (d *Directory) Lookup(name ndn.Name) *Origin {
	if d.Remote != nil {
		origin, _ := d.Remote.Lookup(name)
		return origin
	}
	for _, size := range d.prefixSizes {
		if size <= len(name) {
			if origin := d.byPrefix[string(name[:size])]; origin != nil {
				return origin
			}
		}
	}
	return nil
}

// LookupHost is Lookup for a host name in lower case.
func (d *Directory) LookupHost(host string) *Origin {
	if d.Remote != nil {
		origin, _ := d.Remote.LookupHost(host)
		return origin
	}
	return d.byHost[host]
}
