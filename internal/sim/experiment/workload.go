package experiment

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/icdn-go/icdn/ndn"
)

// workload is all that a seed decides. Every strategy gets the same one.
type workload struct {
	origins   int
	caches    []int    // in packets, by site
	sizes     []uint64 // in segments, by content
	requests  []request
	countFrom time.Duration
}

type request struct {
	at       time.Duration
	edge     int // a site
	content  int
	segments uint64
}

// Each part of a workload has its own random numbers, so that changing one key leaves the rest as it was.
const (
	drawCaches = iota + 100
	drawSizes
	drawArrivals
	drawContents
	drawStops
	drawCrowd
)

func newWorkload(p *plan, seed uint64) *workload {
	stream := func(part uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, part)) }
	within := func(random *rand.Rand, r []int) int { return r[0] + random.IntN(r[len(r)-1]-r[0]+1) }
	w := &workload{origins: p.Origins}
	caches, sizes := stream(drawCaches), stream(drawSizes)
	for range p.topology.Sites {
		w.caches = append(w.caches, within(caches, p.CachePackets))
	}
	catalogue, downloads := p.Origins*p.Contents, p.Downloads
	if p.trace != nil {
		catalogue, downloads = slices.Max(p.trace)+1, min(downloads, len(p.trace))
	}
	for range catalogue + 1 { // the last is the flash crowd's
		w.sizes = append(w.sizes, uint64(within(sizes, p.Segments)))
	}

	w.scaleCaches(p)

	stops := stream(drawStops)
	add := func(random *rand.Rand, at time.Duration, content int, rate float64) (next time.Duration) {
		r := request{at, p.edges[random.IntN(len(p.edges))], content, w.sizes[content]}
		if stops.Float64() < p.StopEarly {
			r.segments = 1 + stops.Uint64N(r.segments)
		}
		w.requests = append(w.requests, r)
		return at + time.Duration(random.ExpFloat64()/rate*float64(time.Second))
	}
	arrivals, popular := stream(drawArrivals), newZipf(catalogue, p.Alpha, stream(drawContents))
	for at := time.Duration(0); len(w.requests) < downloads; {
		content := popular()
		if p.trace != nil {
			content = p.trace[len(w.requests)]
		} else if p.ShiftEvery > 0 {
			// At each shift the least popular tenth goes to the top, and the rest move down.
			shift := int(at/p.ShiftEvery) % catalogue * max(catalogue/10, 1) % catalogue
			content = (content + catalogue - shift) % catalogue
		}
		at = add(arrivals, at, content, p.Rate)
	}
	w.countFrom = w.requests[int(p.WarmUp*float64(downloads))].at
	for at, crowd := p.FlashCrowd.From, stream(drawCrowd); p.FlashCrowd.Rate > 0 && at < p.FlashCrowd.Until; {
		at = add(crowd, at, catalogue, p.FlashCrowd.Rate)
	}
	slices.SortStableFunc(w.requests, func(a, b request) int { return cmp.Compare(a.at, b.at) })
	return w
}

// scaleCaches applies core_cache to the regional sites or, without any, to those that are not edges.
// Then it scales all to the cache_budget.
func (w *workload) scaleCaches(p *plan) {
	var weights []float64
	for site, packets := range w.caches {
		weights = append(weights, float64(packets))
		if slices.Contains(p.regional, site) || len(p.regional) == 0 && !slices.Contains(p.edges, site) {
			weights[site] *= p.CoreCache
		}
	}
	if total, catalogue := floats.Sum(weights), 0.0; p.CacheBudget > 0 && total > 0 {
		for _, size := range w.sizes {
			catalogue += float64(size)
		}
		floats.Scale(p.CacheBudget*catalogue/total, weights)
	}
	for site, packets := range weights {
		w.caches[site] = int(min(math.Round(packets), 1<<30))
	}
}

// newZipf draws ranks from 0. The standard library's Zipf needs an exponent above 1.
func newZipf(count int, alpha float64, random *rand.Rand) func() int {
	cumulative, total := make([]float64, count), 0.0
	for rank := range cumulative {
		total += math.Pow(float64(rank+1), -alpha)
		cumulative[rank] = total
	}
	return func() int {
		rank, _ := slices.BinarySearch(cumulative, random.Float64()*total)
		return rank
	}
}

// prefix is /origin or, with several, /origin/<k>.
func (w *workload) prefix(origin int) ndn.Name {
	if w.origins == 1 {
		return ndn.Name(ndn.Generic("origin"))
	}
	return ndn.Name(ndn.Generic("origin")).Append(ndn.Generic(strconv.Itoa(origin)))
}

// name returns a content's versioned name. Contents are dealt to the origins in turn.
func (w *workload) name(content int) ndn.Name {
	return w.prefix(content%w.origins).Append(ndn.Generic(strconv.Itoa(content)), ndn.NumberComponent(ndn.TypeVersion, 1))
}

func (w *workload) segments(versioned ndn.Name) uint64 {
	unversioned, _ := versioned.Split()
	_, last := unversioned.Split()
	if content, err := strconv.Atoi(string(last.Value())); err == nil && content >= 0 && content < len(w.sizes) {
		return w.sizes[content]
	}
	return 0
}
