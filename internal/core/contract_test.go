package core_test

import (
	"fmt"
	"testing"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

type fixedFaces map[string]*fw.Face

func (f fixedFaces) Dial(address string) *fw.Face { return f[address] }
func (fixedFaces) Hangup(*fw.Face)                {}

// joinCDN makes the bench a lone node whose origin is the upstreams.
func joinCDN(t *testing.T) fwtest.Setup {
	return func(b *fwtest.Bench, upstreams []*fwtest.Peer) {
		faces, origin := fixedFaces{}, directory.Origin{Prefix: ndn.MustParseName(fwtest.Prefix)}
		for i, upstream := range upstreams {
			address := fmt.Sprint("udp://origin:", i+1)
			faces[address], origin.Addresses = upstream.Face, append(origin.Addresses, address)
		}
		d := &directory.Directory{
			Nodes:   []directory.Node{{Name: "n", Address: "udp://n", PublicKey: keyfile.Public(keyFor(0))}},
			Origins: []directory.Origin{origin},
		}
		if err := d.Check(); err != nil {
			t.Fatal(err)
		}
		if _, err := partition.Join(b.Engine, partition.Config{Name: "n", Key: keyFor(0), Directory: d, Network: faces}); err != nil {
			t.Fatal(err)
		}
	}
}

func TestEveryBuiltInPassesTheContract(t *testing.T) {
	for _, typ := range core.Builtins().Strategies {
		t.Run(typ.Name, func(t *testing.T) { fwtest.CheckStrategy(t, typ, nil, joinCDN(t)) })
	}
	for _, typ := range core.Builtins().Policies {
		t.Run(typ.Name, func(t *testing.T) {
			fwtest.CheckPolicy(t, typ, nil)
			fwtest.CheckPolicy(t, typ, nil, joinCDN(t))
		})
	}
}
