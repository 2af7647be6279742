package partition

import (
	"crypto/ed25519"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

// host is the engine's fw.Host, and has the controls that only the node's owner may use. It is apart
// from View so that plug-ins cannot depend on them.
type host struct{ *View }

// Leave tells the neighbours that this node is shutting down. They stop asking it; it goes on answering.
func (v host) Leave() {
	v.draining = true
	for _, peer := range v.peers {
		v.send(peer.Face, nil, encodePoll(0, callBack))
	}
}

// SetKey changes the key that signs this node's heartbeats.
func (v host) SetKey(key ed25519.PrivateKey) { v.signer.Key = key }

// SetPurges sets the digest that this node's heartbeats carry.
func (v host) SetPurges(digest uint64) { v.self.purges = digest }

// Ready reports whether every neighbour has answered its first poll or had the time to.
func (v host) Ready() bool {
	for _, peer := range v.peers {
		if !peer.settled {
			return false
		}
	}
	return true
}

// ServedWhole records that a consumer got a whole content from a cache of this node's other than the
// content store.
func (v host) ServedWhole(content ndn.Name, packets, packetSize int) {
	v.stats.Answers[FromOwnCache] += uint64(packets)
	v.stats.AnswerBytes[FromOwnCache] += uint64(packets * packetSize)
	key := dht.TypedKeyOf(content)
	key.Segment = 0
	v.demand.count(&key, packets, packetSize)
}

// SetEgress gives the face behind which this node turns Interests into requests to web servers.
func (v host) SetEgress(face *fw.Face) {
	v.egress = face
	v.origins.Purge()
}

// RememberedOrigins returns the size of the table of origin look-ups.
func (v host) RememberedOrigins() int { return v.origins.Len() }

// Resolving reports whether a name's origin is still being looked up. A name that the FIB has a route
// for does not wait, unless that is only a default route.
func (v host) Resolving(name ndn.Name) bool {
	if v.directory.Remote == nil || isScoped(name) {
		return false
	} else if _, known := v.directory.Remote.Lookup(name); known {
		return false
	}
	route := v.engine.Lookup(name)
	return len(route.NextHops) == 0 || len(route.Prefix) == 0 || route.Source != nil
}

// Resolve routes a name to its origin. A route in the FIB that is at least as specific comes first, with the
// origin's addresses after its next hops. On the origin itself any route will do, and is the only one.
func (v host) Resolve(name ndn.Name, fromFIB fw.Route) fw.Route {
	origin := v.Origin(name)
	hasRoute := len(fromFIB.NextHops) > 0
	switch {
	case origin == nil, hasRoute && origin.Here:
		return fromFIB
	case hasRoute && len(fromFIB.Prefix) >= len(origin.Entry.Prefix):
		fromFIB.NextHops = v.withAddresses(fromFIB.NextHops, origin)
		return fromFIB
	}
	return fw.Route{Prefix: origin.Entry.Prefix, NextHops: origin.nextHops, Source: origin}
}

func (v host) Egresses(site *directory.Origin, name ndn.Name) []*directory.Node {
	return v.egressesFor(site, name)
}

// PurgesOf returns the digest of the purges that a neighbour has applied, 0 for none.
func (host) PurgesOf(peer *Peer) uint64 { return peer.purges }
