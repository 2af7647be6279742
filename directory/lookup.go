package directory

import (
	"context"
	"time"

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
	origin, _ := d.lookup(name)
	return origin
}

// Knows reports whether Lookup's answer is final.
func (d *Directory) Knows(name ndn.Name) bool {
	if d.Remote == nil {
		return true
	}
	_, known := d.Remote.Lookup(name)
	return known
}

func (d *Directory) lookup(name ndn.Name) (origin *Origin, known bool) {
	if d.Remote != nil {
		return d.Remote.Lookup(name)
	}
	for _, size := range d.prefixSizes {
		if size <= len(name) {
			if origin := d.byPrefix[string(name[:size])]; origin != nil {
				return origin, true
			}
		}
	}
	return nil, true
}

// Await is Lookup that waits for a final answer. It is not for plug-ins, which must not block.
func (d *Directory) Await(ctx context.Context, name ndn.Name) *Origin {
	return await(ctx, func() (*Origin, bool) { return d.lookup(name) })
}

// AwaitHost is Await for a host name in lower case.
func (d *Directory) AwaitHost(ctx context.Context, host string) *Origin {
	if d.Remote == nil {
		return d.byHost[host]
	}
	return await(ctx, func() (*Origin, bool) { return d.Remote.LookupHost(host) })
}

func await(ctx context.Context, lookup func() (*Origin, bool)) *Origin {
	for ; ; time.Sleep(time.Millisecond) {
		if origin, known := lookup(); known || ctx.Err() != nil {
			return origin
		}
	}
}
