package admin

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/icdn-go/icdn/internal/core"
)

func metricsHandler(node Node) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collector{node})
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}

// collector turns one snapshot into metrics, so the packet path has no counters of Prometheus's.
// Labels are tiers, queues, reasons and neighbours, never names of contents.
type collector struct{ node Node }

// Describe sends nothing, which makes the collector an unchecked one: neighbours come and go.
func (collector) Describe(chan<- *prometheus.Desc) {}

type sink chan<- prometheus.Metric

type number interface{ int | int64 | uint64 | float64 }

func one[N number](out sink, kind prometheus.ValueType, name, help string, value N) {
	out <- prometheus.MustNewConstMetric(prometheus.NewDesc("icdn_"+name, help, nil, nil), kind, float64(value))
}

func byLabel[N number](out sink, kind prometheus.ValueType, name, help, label string, values map[string]N) {
	description := prometheus.NewDesc("icdn_"+name, help, []string{label}, nil)
	for key, value := range values {
		out <- prometheus.MustNewConstMetric(description, kind, float64(value), key)
	}
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	const counter, gauge = prometheus.CounterValue, prometheus.GaugeValue
	s := c.node.Status()
	byLabel(out, counter, "answers_total", "Packets given to this node's consumers, by who had them.", "tier", s.Answers)
	byLabel(out, counter, "answer_bytes_total", "Bytes given to this node's consumers, by who had them.", "tier", s.AnswerBytes)
	var all uint64
	for _, bytes := range s.AnswerBytes {
		all += bytes
	}
	one(out, gauge, "origin_offload_ratio", "The share of those bytes, since the start, that did not come from an origin.",
		float64(all-s.AnswerBytes["origin"])/float64(max(all, 1)))
	one(out, counter, "origin_interests_total", "Interests sent to origins, probes and prefetches too.", s.OriginInterests)
	one(out, counter, "probes_total", "Copies of Interests sent to measure or find a path.", s.Probes)
	one(out, counter, "retries_total", "Interests sent again after a timeout or Nack.", s.Retries)
	one(out, counter, "switches_total", "Changes of upstream made for speed.", s.Switches)
	one(out, counter, "prefetches_total", "Interests that this node made ahead of a reader.", s.Prefetches)
	one(out, gauge, "prefetches_unused", "Prefetched packets that nobody has read, stored or evicted.", s.UnusedPrefetches)
	one(out, counter, "plugin_panics_total", "Panics in strategies and cache policies.", s.PluginPanics)
	byLabel(out, counter, "drops_total", "Packets and requests discarded or refused.", "reason", s.Drops)
	byLabel(out, counter, "cache_lookups_total", "Interests by whether the content store had the Data.", "result",
		map[string]uint64{"hit": s.Cache.Hits, "miss": s.Cache.Misses})
	one(out, gauge, "cache_bytes", "What the content store holds.", s.Cache.Bytes)
	one(out, gauge, "cache_capacity_bytes", "What the content store may hold.", s.Cache.CapacityBytes)
	byLabel(out, gauge, "cache_queue_bytes", "What each of HotCold's queues holds.", "queue", s.Cache.QueueBytes)
	byLabel(out, gauge, "table_entries", "Entries in the forwarder's tables.", "table",
		map[string]int{"faces": s.Faces, "fib": s.FIBEntries, "pit": s.PITEntries, "cache": s.Cache.Packets, "hot": len(s.Hot)})
	byLabel(out, counter, "http_requests_total", "Requests at the HTTP gateway, by whether its own tables had the reply.", "result",
		map[string]uint64{"hit": s.HTTP.Hits, "miss": s.HTTP.Misses})
	one(out, counter, "http_failures_total", "Requests that the HTTP gateway refused or could not serve.", s.HTTP.Failures)
	alive, rtts := map[string]int{}, map[string]float64{}
	for _, peer := range s.Peers {
		if alive[peer.Name] = 0; peer.Alive {
			alive[peer.Name], rtts[peer.Name] = 1, peer.RTTMS/1000
		}
	}
	byLabel(out, gauge, "peer_up", "Whether a neighbour answers heartbeats.", "peer", alive)
	byLabel(out, gauge, "peer_rtt_seconds", "The least RTT of a neighbour's last eight heartbeats.", "peer", rtts)
	collectLinks(out, s.Links)
}

func collectLinks(out sink, links []core.LinkStatus) {
	rtts, rates := map[string]float64{}, map[string]float64{}
	sent, resent := map[string]uint64{}, map[string]uint64{}
	for _, link := range links {
		rtts[link.Remote] = link.RTTMS / 1000
		rates[link.Remote] = link.RateMbps * 1e6 / 8
		sent[link.Remote] = link.Sent
		resent[link.Remote] = link.Resent
	}
	const counter, gauge = prometheus.CounterValue, prometheus.GaugeValue
	byLabel(out, gauge, "link_rtt_seconds", "A link's smoothed RTT.", "link", rtts)
	byLabel(out, gauge, "link_rate_bytes_per_second", "What a link has been seen to carry from here.", "link", rates)
	byLabel(out, counter, "link_sent_total", "Segments or frames sent on a link.", "link", sent)
	byLabel(out, counter, "link_resent_total", "Those of them that were sent again.", "link", resent)
}
