package core

import (
	"crypto/ed25519"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// View is a node's view with the controls that plug-ins do not get.
type View struct {
	*partition.View
	controls
}

// controls are the methods of the host that partition.Join gives an engine, which documents them.
type controls interface {
	Ready() bool
	Leave()
	SetKey(key ed25519.PrivateKey)
	SetEgress(face *fw.Face)
	Egresses(site *directory.Origin, name ndn.Name) []*directory.Node
	SetPurges(digest uint64)
	PurgesOf(peer *partition.Peer) uint64
	ServedWhole(content ndn.Name, packets, packetSize int)
	RememberedOrigins() int
}
