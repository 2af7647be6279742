package experiment

import (
	"math"
	"time"

	"github.com/icdn-go/icdn/internal/support/sizedlru"
)

// solveModel is the model of the IECDN paper's section 4 with its link capacities relaxed. Caches are
// LRU, and every site on a content's way keeps a copy. Without capacities the least total latency
// comes from taking each request to its nearest copy, so no solver is needed. Finding the copy costs
// nothing, and only payload counts as traffic.
func (p *plan) solveModel(w *workload) *Result {
	caches, held := make([]*sizedlru.Map[int, int], len(w.caches)), map[[2]int]bool{}
	for site, packets := range w.caches {
		caches[site] = sizedlru.New[int](int64(packets), func(content int) { delete(held, [2]int{site, content}) })
	}
	r := &Result{Strategy: string(idealModel), Detail: &Detail{Packets: make([]float64, len(caches)+1), LinkBytes: make([]float64, len(p.topology.Links))}}
	var times []float64
	for _, request := range w.requests {
		source := p.originSites[request.content%w.origins%len(p.originSites)]
		delay, answers := p.delays[request.edge][source]+p.OriginDelay, &r.FromOrigin
		for site := range caches {
			if held[[2]int{site, request.content}] && p.delays[request.edge][site] <= delay {
				source, delay, answers = site, p.delays[request.edge][site], &r.FromOtherCache
			}
		}
		segments := 0.0
		if request.at >= w.countFrom {
			segments = float64(request.segments)
			times = append(times, 2*milliseconds(delay+p.EdgeDelay)*math.Ceil(segments/float64(p.Window)))
		}
		if *answers += segments; answers == &r.FromOrigin {
			r.MeanHops += segments
		}
		r.Segments += segments
		for site, link := source, 0; link >= 0; site, link = p.nextSite(site, request.edge) {
			if size := int64(w.sizes[request.content]); size <= int64(w.caches[site]) {
				caches[site].Put(request.content, request.content, size)
				held[[2]int{site, request.content}] = true
			}
			if r.MeanHops += segments; site != source {
				r.Detail.LinkBytes[link] += segments * float64(p.SegmentSize)
			}
		}
	}
	r.MeanDownloadMS, r.OriginInterests, r.MeanHops = mean(times), r.FromOrigin, r.MeanHops/r.Segments
	p.addTraffic(&r.Figures, r.Detail.LinkBytes)
	return r
}

// nextSite returns the next site and link on the path of least delay, or a link of -1 at its end.
func (p *plan) nextSite(from, to int) (site, link int) {
	least := time.Duration(math.MaxInt64)
	site, link = from, -1
	for i := 0; i < len(p.topology.Links) && from != to; i++ {
		a, b := p.topology.Ends(p.topology.Links[i])
		if other := a + b - from; (a == from || b == from) && p.topology.Links[i].Delay+p.delays[other][to] < least {
			site, link, least = other, i, p.topology.Links[i].Delay+p.delays[other][to]
		}
	}
	return site, link
}
