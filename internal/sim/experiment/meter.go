package experiment

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// maxRTTPoints bounds the plot of RTTs; beyond it every second point is dropped, and so on.
const maxRTTPoints = 8192

// tally is a set of counters by name, which can be added and subtracted.
type tally map[string]float64

func (t tally) add(other tally, sign float64) {
	for name, count := range other {
		t[name] += sign * count
	}
}

// meter measures a run from the end of its warm-up.
type meter struct {
	*world
	began   time.Duration
	counted bool
	// base holds, by site, what the counters are to be corrected by: less those at the start of the
	// measurement, plus those that a crash has wiped. Its last element is for the network as a whole.
	base      []tally
	linkBytes []uint64

	overlayBytes, controlBytes uint64 // sent by nodes and origins to each other
	dataHops                   int
	downloadMS                 []float64
	byContent                  map[int][]float64
	failed, segments           int
	longestStall               time.Duration
	fromEdge, fromOrigin       int
	rtts                       []Point
	rttStride                  int
	tables                     map[string][]float64 // the first edge's, each second
}

func newMeter(w *world) *meter {
	m := &meter{world: w, byContent: map[int][]float64{}, tables: map[string][]float64{}, rttStride: 1}
	senders := slices.Clone(w.hosts)
	for _, producer := range w.producers {
		senders = append(senders, producer.Host)
	}
	isSender := map[*simnet.Host]bool{}
	for _, host := range senders {
		isSender[host] = true
		host.Tap = func(to *simnet.Host, frame []byte) bool {
			if m.counted {
				m.onSend(host, to, frame, !isSender[to])
			}
			return true
		}
	}
	return m
}

func (m *meter) onSend(from, to *simnet.Host, wire []byte, toConsumer bool) {
	size := uint64(len(wire) + simnet.HeaderBytes)
	if !toConsumer {
		m.overlayBytes += size
	}
	var frame ndn.Frame
	if bytes.Contains(wire[:min(len(wire), 32)], []byte("\x08\x08localhop")) {
		m.controlBytes += size
	} else if frame.Decode(wire) == nil && !ndn.IsInterest(frame.Payload) {
		m.dataHops += m.net.Hops(from.Site, to.Site)
	}
}

// addTraffic sums the links' bytes: all, those of the 20 busiest, and those between domains.
func (p *plan) addTraffic(f *Figures, linkBytes []float64) {
	for i, link := range p.topology.Links {
		if a, b := p.topology.Ends(link); p.topology.Sites[a].Domain != p.topology.Sites[b].Domain {
			f.InterDomainMB += linkBytes[i] / 1e6
		}
	}
	sorted := slices.Sorted(slices.Values(linkBytes))
	f.TrafficMB, f.TopLinksMB = floats.Sum(sorted)/1e6, floats.Sum(sorted[max(len(sorted)-20, 0):])/1e6
}

func countersOf(n *core.Node) tally {
	c := n.Engine.Counters()
	t := tally{"interests": float64(c.InInterests), "data": float64(c.InData), "prefetched": float64(c.Originated), "unread": float64(c.Unread)}
	if n.View != nil {
		stats := n.View.Stats()
		t["probes"], t["switches"] = float64(stats.Probes), float64(stats.Switches)
		for source, count := range stats.Answers {
			t[partition.Source(source).String()] = float64(count)
		}
	}
	return t
}

// counters returns each site's and, last, the origins' and the links'.
func (m *meter) counters() []tally {
	all := make([]tally, len(m.nodes)+1)
	for site, node := range m.nodes {
		if all[site] = (tally{}); node != nil {
			node.Inspect(func(n *core.Node) { all[site] = countersOf(n) })
		}
	}
	all[len(m.nodes)] = tally{}
	for _, producer := range m.producers {
		all[len(m.nodes)]["interests"] += float64(producer.Interests)
	}
	return all
}

func (m *meter) begin() {
	m.began, m.counted = m.net.Now(), true
	for _, now := range m.counters() {
		base := tally{}
		base.add(now, -1)
		m.base = append(m.base, base)
	}
	for _, wires := range m.wires {
		m.linkBytes = append(m.linkBytes, wires[0].Bytes+wires[1].Bytes)
	}
}

// keep saves the counters of a node that is about to crash.
func (m *meter) keep(site int, n *core.Node) {
	if m.counted {
		m.base[site].add(countersOf(n), 1)
	}
}

func (m *meter) sample() {
	if !m.counted {
		return
	}
	m.nodes[m.edges[0]].Inspect(func(n *core.Node) {
		sizes := map[string]int{"fib": n.Engine.Counters().FIBEntries, "origins": 0, "contents": 0}
		if n.View != nil {
			sizes["origins"] = n.View.RememberedOrigins()
		}
		if strategy, ok := n.Engine.StrategyFor(nil).Strategy.(interface{ Contents() int }); ok {
			sizes["contents"] = strategy.Contents()
		}
		for table, size := range sizes {
			m.tables[table] = append(m.tables[table], float64(size))
		}
	})
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func (m *meter) onData(rtt time.Duration, fromOrigin bool) {
	if fromOrigin {
		m.fromOrigin++
	} else if rtt < 2*m.EdgeDelay+time.Millisecond {
		m.fromEdge++
	}
	if m.segments++; m.segments%m.rttStride != 0 {
		return
	}
	if m.rtts = append(m.rtts, Point{round((m.net.Now() - leadIn).Seconds()), round(milliseconds(rtt))}); len(m.rtts) == maxRTTPoints {
		for i := range maxRTTPoints / 2 {
			m.rtts[i] = m.rtts[2*i+1]
		}
		m.rtts, m.rttStride = m.rtts[:maxRTTPoints/2], 2*m.rttStride
	}
}

func (m *meter) onDownload(r request, d *simnet.Download) {
	if m.longestStall = max(m.longestStall, d.LongestStall); d.Err != nil {
		m.failed++
		return
	}
	elapsed := milliseconds(d.Ended - d.Began)
	if m.downloadMS = append(m.downloadMS, elapsed); r.edge == m.edges[0] {
		m.byContent[r.content] = append(m.byContent[r.content], elapsed)
	}
}

func mean(values []float64) float64 {
	if len(values) == 0 {
		return 0
	}
	return stat.Mean(values, nil)
}

func (m *meter) result() *Result {
	counters, total, nodes := m.counters(), tally{}, 0.0
	detail := &Detail{RTTs: m.rtts}
	for site, now := range counters {
		now.add(m.base[site], 1)
		if detail.Packets = append(detail.Packets, now["interests"]+now["data"]); site < len(m.nodes) && m.nodes[site] != nil {
			total.add(now, 1)
			nodes++
		}
	}
	for i, wires := range m.wires {
		detail.LinkBytes = append(detail.LinkBytes, float64(wires[0].Bytes+wires[1].Bytes-m.linkBytes[i]))
	}
	for _, content := range slices.Sorted(maps.Keys(m.byContent)) {
		detail.ContentMS = append(detail.ContentMS, Point{float64(content), round(mean(m.byContent[content]))})
	}
	slices.Sort(m.downloadMS)
	// A probe cannot be told on the wire, so each is charged as a whole exchange.
	const exchangeOverhead = 200
	probeBytes := total["probes"] * float64(m.SegmentSize+exchangeOverhead)
	r := &Result{
		Strategy: m.contender.String(), Detail: detail,
		Figures: Figures{
			OriginInterests: counters[len(m.nodes)]["interests"], MeanDownloadMS: mean(m.downloadMS),
			FailedDownloads: float64(m.failed), LongestStallMS: milliseconds(m.longestStall), Segments: float64(m.segments),
			MeanHops:                  float64(m.dataHops) / float64(max(m.segments, 1)),
			OverheadPercent:           100 * (float64(m.controlBytes) + probeBytes) / float64(max(m.overlayBytes, 1)),
			ControlBytesPerNodeSecond: float64(m.controlBytes) / nodes / max((m.net.Now()-m.began).Seconds(), 1e-3),
			PrefetchedSegments:        total["prefetched"], UnusedPrefetches: max(total["unread"], 0), Switches: total["switches"],
			FIBEntries: mean(m.tables["fib"]), RememberedOrigins: mean(m.tables["origins"]), ContentStates: mean(m.tables["contents"]),
			FromEdge: float64(m.fromEdge), FromOrigin: float64(m.fromOrigin), FromOtherCache: float64(m.segments - m.fromEdge - m.fromOrigin),
		},
	}
	if m.addTraffic(&r.Figures, detail.LinkBytes); len(m.downloadMS) > 0 {
		r.P95DownloadMS = stat.Quantile(0.95, stat.Empirical, m.downloadMS, nil)
	}
	if total["own_cache"]+total["hot_node"]+total["rp"]+total["origin"] > 0 {
		// The nodes know where a prefetched segment came from, which the consumer cannot tell.
		r.FromEdge, r.FromHotNode, r.FromRP, r.FromOtherCache, r.FromOrigin = total["own_cache"], total["hot_node"], total["rp"], 0, total["origin"]
	}
	return r
}
