package face

import (
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/ndn"
)

// unfragmentedMTU fills an IPv6 packet of 1,280 bytes, which every path carries.
const unfragmentedMTU = 1232

// DefaultMTU is that of a UDP face that was given none. Towards another host in the directory it avoids
// IP fragments: on a lossy link Linux fills its memory for unfinished datagrams, and then completes
// none for 30 s. Other faces have NFD's, since a plain application may be unable to reassemble.
func (e *Endpoint) DefaultMTU() int {
	switch {
	case e.hub.options.MTU != 0:
		return e.hub.options.MTU
	case e.toListedHost():
		return unfragmentedMTU
	}
	return ndn.MaxPacketSize
}

// toListedHost reports whether a UDP face leads to another host that the directory lists.
func (e *Endpoint) toListedHost() bool {
	remote, _ := address.Parse(e.Remote, "udp")
	return (e.holders > 0 || e.hub.admission.Nodes[e.source]) && !remote.IsLoopback()
}
