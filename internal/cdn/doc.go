// Package cdn is the area of what the CDN's strategies share: the tags between nodes in tier, when to ask
// again and whom in failover, the siblings' common part in candidates, routes in overlay, and who holds what in
// tracker. None of it does I/O.
//
// It may import partition, directory, dht, fw, verify, ndn and support, but no plug-in.
package cdn
