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
