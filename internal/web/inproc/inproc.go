// Package inproc lets goroutines of the daemon act as applications of their own node.
package inproc

import (
	"context"
	"crypto/ed25519"
	"log"
	"log/slog"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/ndn"
)

// Node is a node of a CDN as its services see it. Engine and View may be used only inside Do.
type Node struct {
	*face.Hub
	Engine *fw.Engine
	View   *core.View
	Name   string
	Log    *slog.Logger
	// HTTPLog takes the complaints of net/http.
	HTTPLog *log.Logger
	// Directory and Key return those in force, and need no lock.
	Directory func() *directory.Directory
	Key       func() ed25519.PrivateKey
}

// Origin returns a name's origin, or nil. It waits for one that has to be looked up.
func (n *Node) Origin(ctx context.Context, name ndn.Name) *directory.Origin {
	d := n.Directory()
	if d.Remote == nil {
		return d.Lookup(name)
	}
	return await(ctx, d.Remote.Lookup, name)
}

// Site is Origin for a host name in lower case.
func (n *Node) Site(ctx context.Context, host string) *directory.Origin {
	d := n.Directory()
	if d.Remote == nil {
		return d.LookupHost(host)
	}
	return await(ctx, d.Remote.LookupHost, host)
}

func await[K any](ctx context.Context, lookup func(K) (*directory.Origin, bool), key K) *directory.Origin {
	for ; ; time.Sleep(time.Millisecond) {
		if origin, known := lookup(key); known || ctx.Err() != nil {
			return origin
		}
	}
}
