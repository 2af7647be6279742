// Package cdn is the area of what the CDN's strategies share: the tags between nodes in tier, failover in
// candidates, routes in overlay, and who holds what in tracker. None of it does I/O.
//
// It may import partition, directory, dht, fw, ndn and support, but no plug-in.
package cdn
