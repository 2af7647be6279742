package core

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// Status is what `icdnd status --json` prints. Its lists are never null.
type Status struct {
	Name          string            `json:"name"`
	UptimeSeconds float64           `json:"uptime_seconds"`
	Faces         int               `json:"faces"`
	FIBEntries    int               `json:"fib_entries"`
	PITEntries    int               `json:"pit_entries"`
	Cache         CacheStatus       `json:"cache"`
	Peers         []PeerStatus      `json:"peers"`
	Hot           []ndn.Name        `json:"hot"`
	Drops         map[string]uint64 `json:"drops"`
	// Answers counts the packets given to this node's consumers by who had them.
	Answers         map[string]uint64 `json:"answers"`
	OriginInterests uint64            `json:"origin_interests"`
	AnswerBytes     map[string]uint64 `json:"answer_bytes"`
	Probes          uint64            `json:"probes"`
	Retries         uint64            `json:"retries"`
	Switches        uint64            `json:"switches"`
	// Prefetches counts the Interests that this node made, and UnusedPrefetches the replies that nobody has read.
	Prefetches       uint64     `json:"prefetches"`
	UnusedPrefetches uint64     `json:"unused_prefetches"`
	PluginPanics     uint64     `json:"plugin_panics"`
	HTTP             HTTPStatus `json:"http"`
	// Links is filled in by the daemon.
	Links []LinkStatus `json:"links"`
}

// LinkStatus describes a face to another forwarder. A figure that its transport cannot give is 0.
type LinkStatus struct {
	Face   fw.FaceID `json:"face"`
	Remote string    `json:"remote"`
	// Node is empty if the other end is not known to be a node of the CDN.
	Node string `json:"node"`
	Up   bool   `json:"up"`
	// Control is the congestion control: the kernel's for TCP and TLS, and "paced" or "none" for UDP.
	Control string  `json:"congestion_control"`
	RTTMS   float64 `json:"rtt_ms"`
	// RateMbps is what the path has been seen to carry from here.
	RateMbps float64 `json:"rate_mbps"`
	// Sent counts segments or frames since the link connected. LossPercent is the share that was sent again.
	Sent        uint64  `json:"sent"`
	Resent      uint64  `json:"resent"`
	LossPercent float64 `json:"loss_percent"`
}

// HTTPStatus counts the requests at a node's gateway.
type HTTPStatus struct {
	Hits     uint64 `json:"hits"`
	Misses   uint64 `json:"misses"`
	Failures uint64 `json:"failures"`
}

// CacheStatus describes the content store.
type CacheStatus struct {
	Bytes         int64            `json:"bytes"`
	CapacityBytes int64            `json:"capacity_bytes"`
	Packets       int              `json:"packets"`
	Policy        string           `json:"policy"`
	Hits          uint64           `json:"hits"`
	Misses        uint64           `json:"misses"`
	QueueBytes    map[string]int64 `json:"queue_bytes,omitempty"`
}

// PeerStatus describes a neighbour.
type PeerStatus struct {
	Name       string     `json:"name"`
	Alive      bool       `json:"alive"`
	Address    string     `json:"address"`
	Partitions []string   `json:"partitions"`
	Face       fw.FaceID  `json:"face"`
	RTTMS      float64    `json:"rtt_ms"`
	Hot        []ndn.Name `json:"hot"`
}

// Status returns a snapshot that shares no memory that the node will change.
func (n *Node) Status() Status {
	counters := n.Engine.Counters()
	policyName, policy := n.Engine.CachePolicy()
	status := Status{
		Name: n.options.Name, UptimeSeconds: n.Engine.Now().Seconds(), Faces: len(n.Engine.Faces()),
		FIBEntries: counters.FIBEntries, PITEntries: counters.PITEntries,
		Cache: CacheStatus{
			Bytes: counters.CacheBytes, CapacityBytes: n.Engine.Cache().Bytes, Packets: counters.CachePackets,
			Policy: policyName, Hits: counters.CacheHits, Misses: counters.CacheMisses,
		},
		Peers: []PeerStatus{}, Links: []LinkStatus{}, Hot: []ndn.Name{}, Drops: map[string]uint64{}, Answers: map[string]uint64{},
		AnswerBytes: map[string]uint64{}, Prefetches: counters.Originated, UnusedPrefetches: counters.Unread, PluginPanics: counters.PluginPanics,
	}
	for reason, count := range counters.Drops() {
		status.Drops[reason.String()] = count
	}
	if queued, ok := policy.(interface{ QueueBytes() map[string]int64 }); ok {
		status.Cache.QueueBytes = queued.QueueBytes()
	}
	if n.View == nil {
		return status
	}
	stats := n.View.Stats()
	status.Hot, status.OriginInterests = append(status.Hot, n.View.Self().Hot()...), stats.OriginInterests
	status.Drops["refused_announcement"] = stats.RefusedAnnouncements
	status.Probes, status.Retries, status.Switches = stats.Probes, stats.Retries, stats.Switches
	for source, count := range stats.Answers {
		status.AnswerBytes[partition.Source(source).String()] = stats.AnswerBytes[source]
		status.Answers[partition.Source(source).String()] = count
	}
	for _, peer := range n.View.Peers() {
		status.Peers = append(status.Peers, PeerStatus{
			Name: peer.Node.Name, Alive: peer.Alive(), Address: peer.Node.Address, Partitions: peer.Node.Partitions, Face: peer.Face.ID(),
			RTTMS: float64(peer.RTT().Round(time.Microsecond)) / float64(time.Millisecond), Hot: append([]ndn.Name{}, peer.Hot()...),
		})
	}
	return status
}

// Location says where a name would be fetched from. Its lists are never null.
type Location struct {
	Content  ndn.Name `json:"content"`
	Strategy string   `json:"strategy"`
	// RPs has the primary first. Both it and Hot may include this node.
	RPs     []string           `json:"rps"`
	Hot     []string           `json:"hot"`
	Origins []string           `json:"origins"`
	Ranking []partition.Ranked `json:"ranking"`
	// LocalRoute is set if the FIB has a route that comes before the CDN.
	LocalRoute *ndn.Name `json:"local_route,omitempty"`
}

// Locate explains where a name would be fetched from.
func (n *Node) Locate(name ndn.Name) Location {
	key, choice, route := dht.KeyOf(name), n.Engine.StrategyFor(name), n.Engine.Lookup(name)
	location := Location{
		Content: key.Content, Strategy: choice.Type.Name,
		RPs: []string{}, Hot: []string{}, Origins: []string{}, Ranking: []partition.Ranked{},
	}
	if route.Source == nil && len(route.NextHops) > 0 {
		location.LocalRoute = &route.Prefix
	}
	if n.View == nil || n.View.Origin(name) == nil {
		return location
	}
	entry := n.View.Origin(name).Entry
	if location.Origins = entry.Addresses; entry.HTTP != "" {
		location.Origins = []string{entry.HTTP}
	}
	for _, rp := range n.View.RPs(n.View.Point(key)) {
		location.RPs = append(location.RPs, rp.Node.Name)
	}
	for _, peer := range append([]*partition.Peer{n.View.Self()}, n.View.Peers()...) {
		if slices.ContainsFunc(peer.Hot(), key.Content.Equal) {
			location.Hot = append(location.Hot, peer.Node.Name)
		}
	}
	slices.Sort(location.Hot)
	if strategy, ok := choice.Strategy.(partition.Explainer); ok && location.LocalRoute == nil {
		location.Ranking = append(location.Ranking, strategy.Explain(name)...)
	}
	return location
}
