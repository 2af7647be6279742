package partition

import (
	"github.com/icdn-go/icdn/dht"
)

// Source says who had the Data that answered a consumer.
type Source uint8

// The sources. Prefetched Data counts for the place that it was prefetched from.
const (
	FromOwnCache Source = iota
	FromHotNode
	FromRP
	FromOrigin
)

// String returns the name used in JSON and metrics.
func (s Source) String() string { return [...]string{"own_cache", "hot_node", "rp", "origin"}[s] }

// Stats are a node's totals as part of the CDN. Strategies add to the ones that describe their work.
type Stats struct {
	// Answers and AnswerBytes count the Data given to this node's own consumers, by Source, without discovery.
	Answers, AnswerBytes [FromOrigin + 1]uint64
	// OriginInterests counts all that were sent to origins, probes and prefetches too.
	OriginInterests uint64
	// Probes are duplicates sent to measure or find a path; Retries follow a timeout or Nack.
	Probes, Retries uint64
	// Switches counts changes of upstream that were made for speed, not after a failure.
	Switches uint64
	// ControlBytes were sent in heartbeats and announcements.
	ControlBytes uint64
	// RefusedAnnouncements were forged, replayed or too late.
	RefusedAnnouncements uint64
}

// Stats returns the live counters.
func (v *View) Stats() *Stats { return &v.stats }

// Served records that one of this node's own consumers got a packet. The hot set is chosen from these.
func (v *View) Served(key *dht.Key, packetSize int, source Source) {
	if key.Discovery {
		return
	}
	v.stats.Answers[source]++
	v.stats.AnswerBytes[source] += uint64(packetSize)
	v.demand.count(key, 1, packetSize)
}
