// Package support is the area of small packages that know nothing of nodes: TLV, addresses, text and
// YAML files, RTT estimates, the fetch window, a ring, a sized LRU table, a log's queue and seeded tests.
//
// It may import nothing else of this module.
package support
