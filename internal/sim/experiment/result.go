package experiment

import (
	"math"
	"reflect"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/icdn-go/icdn/internal/sim/topology"
)

// Figures are what a run measures after its warm-up. docs/testbed.md defines each.
type Figures struct {
	OriginInterests float64 `json:"origin_interests"`
	MeanDownloadMS  float64 `json:"mean_download_ms"`
	FailedDownloads float64 `json:"failed_downloads"`
	LongestStallMS  float64 `json:"longest_stall_ms"`
	P95DownloadMS   float64 `json:"p95_download_ms"`

	MeanHops      float64 `json:"mean_hops"`
	TrafficMB     float64 `json:"traffic_mb"`
	TopLinksMB    float64 `json:"top_links_mb"`
	InterDomainMB float64 `json:"inter_domain_mb"`

	Segments       float64 `json:"segments"`
	FromEdge       float64 `json:"from_edge"`
	FromHotNode    float64 `json:"from_hot_node"`
	FromRP         float64 `json:"from_rp"`
	FromOtherCache float64 `json:"from_other_cache"`
	FromOrigin     float64 `json:"from_origin"`

	OverheadPercent           float64 `json:"overhead_percent"`
	ControlBytesPerNodeSecond float64 `json:"control_bytes_per_node_second"`
	PrefetchedSegments        float64 `json:"prefetched_segments"`
	UnusedPrefetches          float64 `json:"unused_prefetches"`
	Switches                  float64 `json:"switches"`

	FIBEntries        float64 `json:"fib_entries"`
	RememberedOrigins float64 `json:"remembered_origins"`
	ContentStates     float64 `json:"content_states"`
}

// Metric gives access to one of the Figures by its name in JSON.
type Metric struct {
	Name  string
	field int
}

// Of returns where the metric is in a set of figures.
func (m Metric) Of(f *Figures) *float64 {
	return reflect.ValueOf(f).Elem().Field(m.field).Addr().Interface().(*float64)
}

// Metrics lists every figure.
func Metrics() (metrics []Metric) {
	for i, field := range reflect.VisibleFields(reflect.TypeFor[Figures]()) {
		metrics = append(metrics, Metric{field.Tag.Get("json"), i})
	}
	return metrics
}

func metricNamed(name string) *Metric {
	for _, metric := range Metrics() {
		if metric.Name == name {
			return &metric
		}
	}
	return nil
}

// Point is x and y.
type Point [2]float64

// Detail is what the report's figures are drawn from.
type Detail struct {
	// Packets are the Interests and Data received at each site and, last, by the origins.
	Packets []float64 `json:"packets"`
	// LinkBytes is by link, both ways.
	LinkBytes []float64 `json:"link_bytes"`
	// ContentMS is each content's number and mean download time at the first edge.
	ContentMS []Point `json:"content_ms"`
	// RTTs are the second of arrival and the RTT in milliseconds of segments, thinned evenly.
	RTTs []Point `json:"rtts"`
}

// Result is one strategy at one value of the sweep, as the mean over the seeds.
type Result struct {
	Strategy   string `json:"strategy"`
	SweepValue string `json:"sweep_value,omitempty"`
	Figures
	// CI95 is half the width of each mean's 95% confidence interval, if there were several seeds.
	CI95 *Figures `json:"ci95,omitempty"`
	// Detail is from the first seed.
	Detail *Detail `json:"detail,omitempty"`
}

// Comparison is a paper's claim beside what was measured.
type Comparison struct {
	Claim
	SweepValue string  `json:"sweep_value,omitempty"`
	Measured   float64 `json:"measured_cut_percent"`
}

// Map is the network of the first value of the sweep. Its roles are indexes into Sites.
type Map struct {
	Sites      []topology.Site `json:"sites"`
	Links      [][2]int        `json:"links"`
	Origins    []int           `json:"origins"`
	Edges      []int           `json:"edges"`
	Partitions [][]int         `json:"partitions"`
	Delays     topology.Delays `json:"-"`
}

// Outcome is all that a scenario produced.
type Outcome struct {
	Scenario string   `json:"scenario"`
	About    string   `json:"about,omitempty"`
	Live     bool     `json:"live,omitempty"`
	Seeds    []uint64 `json:"seeds"`
	// Changes are the settings that differ from the scenario's own.
	Changes  []string     `json:"changes,omitempty"`
	SweepKey string       `json:"sweep_key,omitempty"`
	Notes    []string     `json:"notes,omitempty"`
	Results  []Result     `json:"results"`
	Paper    []Comparison `json:"paper,omitempty"`
	Map      *Map         `json:"map,omitempty"`
}

// Brief returns the outcome without what only the report's figures need.
func (o Outcome) Brief() Outcome {
	o.Map, o.Results = nil, append([]Result{}, o.Results...)
	for i := range o.Results {
		o.Results[i].Detail = nil
	}
	return o
}

func round(x float64) float64 { return math.Round(x*1000) / 1000 }

// combine averages one strategy's runs.
func combine(runs []*Result) Result {
	combined, count := *runs[0], float64(len(runs))
	if len(runs) > 1 {
		combined.CI95 = &Figures{}
	}
	for _, metric := range Metrics() {
		var values []float64
		for _, run := range runs {
			values = append(values, *metric.Of(&run.Figures))
		}
		if *metric.Of(&combined.Figures) = round(mean(values)); len(runs) > 1 {
			t := distuv.StudentsT{Sigma: 1, Nu: count - 1}.Quantile(0.975)
			*metric.Of(combined.CI95) = round(t * stat.StdErr(stat.StdDev(values, nil), count))
		}
	}
	return combined
}

// compare measures the claims whose strategies were both run.
func compare(claims []Claim, results []Result) (comparisons []Comparison) {
	for _, claim := range claims {
		figures, metric := map[string]float64{}, metricNamed(claim.Metric)
		for i := range results {
			figures[results[i].Strategy] = *metric.Of(&results[i].Figures)
		}
		if ours, ran := figures[claim.Strategy]; ran && figures[claim.Against] > 0 {
			comparisons = append(comparisons, Comparison{claim, results[0].SweepValue, round(100 * (1 - ours/figures[claim.Against]))})
		}
	}
	return comparisons
}
