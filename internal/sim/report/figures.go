package report

import (
	"cmp"
	"fmt"
	"html/template"
	"image/color"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/icdn-go/icdn/internal/sim/experiment"
)

const (
	figureWidth, figureHeight = 460, 260
	legendWidth               = 100
	maxNodeBars               = 16
)

// palette is Okabe and Ito's, which the colour-blind can tell apart.
var palette = []color.RGBA{
	{0, 114, 178, 255}, {230, 159, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
	{86, 180, 233, 255}, {213, 94, 0, 255}, {120, 120, 120, 255}, {180, 170, 40, 255},
}

func colour(i int) color.RGBA { return palette[i%len(palette)] }

// Figure is a drawn plot.
type Figure struct {
	Title, Caption string
	SVG            template.HTML
}

// chart is a plot that remembers its first error and draws its legend beside it.
type chart struct {
	*plot.Plot
	title, caption string
	legend         plot.Legend
	err            error
}

var sans = font.Font{Typeface: "Liberation", Variant: "Sans", Size: 10}

func newChart(title, x, y, caption string) *chart {
	c := &chart{Plot: plot.New(), title: title, caption: caption, legend: plot.NewLegend()}
	c.X.Label.Text, c.Y.Label.Text, c.legend.Top, c.legend.Left = x, y, true, true
	c.X.Label.TextStyle.Font, c.Y.Label.TextStyle.Font, c.X.Tick.Label.Font, c.Y.Tick.Label.Font = sans, sans, sans, sans
	c.legend.TextStyle.Font, c.legend.ThumbnailWidth, c.legend.Padding = sans, 12, 3
	c.legend.TextStyle.Font.Size = 9
	c.X.Tick.Marker, c.Y.Tick.Marker = plot.TickerFunc(plainTicks), plot.TickerFunc(plainTicks)
	return c
}

// plainTicks are the default ones without trailing zeros.
func plainTicks(least, most float64) []plot.Tick {
	ticks := plot.DefaultTicks{}.Ticks(least, most)
	for i, tick := range ticks {
		if !tick.IsMinor() {
			ticks[i].Label = humanize.Commaf(math.Round(tick.Value*1e4) / 1e4)
		}
	}
	return ticks
}

// add takes the results of a plotter's constructor.
func (c *chart) add(p plot.Plotter, err error) bool {
	if c.err = cmp.Or(c.err, err); err == nil {
		c.Add(p)
	}
	return err == nil
}

func (c *chart) dots(label string, points plotter.XYs, style draw.GlyphStyle) {
	if dots, err := plotter.NewScatter(points); len(points) > 0 && c.add(dots, err) {
		if dots.GlyphStyle = style; label != "" {
			style.Radius = 3.5
			c.legend.Add(label, &plotter.Scatter{GlyphStyle: style})
		}
	}
}

func (c *chart) line(label string, points plotter.XYs, series int) {
	if line, err := plotter.NewLine(points); c.add(line, err) {
		line.Color, line.Width, line.Dashes = colour(series), 1.5, plotutil.Dashes(series)
		c.dots(label, points, dot(series, 2.5))
	}
}

func (c *chart) bars(label string, values plotter.Values, series int, width vg.Length) *plotter.BarChart {
	bars, err := plotter.NewBarChart(values, width)
	if !c.add(bars, err) {
		return &plotter.BarChart{}
	}
	bars.Color, bars.LineStyle.Width = colour(series), 0
	c.legend.Add(label, bars)
	return bars
}

func dot(series int, radius vg.Length) draw.GlyphStyle {
	return draw.GlyphStyle{Color: colour(series), Radius: radius, Shape: draw.CircleGlyph{}}
}

func (c *chart) figure() (Figure, error) {
	canvas := vgsvg.New(figureWidth, figureHeight)
	whole := draw.New(canvas)
	c.Draw(draw.Crop(whole, 0, -legendWidth, 0, -4))
	c.legend.Draw(draw.Crop(whole, figureWidth-legendWidth+8, 0, 0, -4))
	var svg strings.Builder
	_, err := canvas.WriteTo(&svg)
	_, drawing, _ := strings.Cut(svg.String(), "<svg")
	return Figure{c.title, c.caption, template.HTML("<svg" + drawing)}, cmp.Or(c.err, err) // vgsvg escapes text
}

// view is the results of one value of the sweep, the first.
type view struct {
	*experiment.Outcome
	results []experiment.Result
	edge    string
	scope   string
}

func drawAll(o *experiment.Outcome) (figures []Figure, err error) {
	v := view{Outcome: o, edge: o.Map.Sites[o.Map.Edges[0]].Name}
	v.results = slices.DeleteFunc(slices.Clone(o.Results), func(r experiment.Result) bool { return r.SweepValue != o.Results[0].SweepValue })
	if len(o.Seeds) > 1 {
		v.scope = " First seed."
	}
	if o.SweepKey != "" {
		v.scope += fmt.Sprintf(" With %s=%s.", o.SweepKey, o.Results[0].SweepValue)
	}
	charts := []*chart{v.networkMap(), v.answers(), v.packetsPerNode(), v.delayPerContent(), v.rttOverTime(), v.tableSizes()}
	if o.SweepKey != "" {
		charts = append(charts, v.swept("Origin load", "Interests", "origin_interests"), v.swept("Download time", "mean, ms", "mean_download_ms"))
	}
	for _, c := range charts {
		figure, err := c.figure()
		if err != nil {
			return nil, fmt.Errorf("drawing %q: %w", c.title, err)
		}
		figures = append(figures, figure)
	}
	return figures, nil
}

func (v view) strategies() (names []string) {
	for _, result := range v.results {
		names = append(names, result.Strategy)
	}
	return names
}

func (v view) answers() *chart {
	c := newChart("Where Interests were answered", "% of segments", "", "A prefetched segment counts for the place that it was prefetched from.")
	var below *plotter.BarChart
	sources := []string{"from_edge", "from_hot_node", "from_rp", "from_other_cache", "from_origin"}
	for i, label := range []string{"edge's cache", "hot node", "RP", "other cache", "origin"} {
		var shares plotter.Values
		for _, result := range slices.Backward(v.results) {
			total := result.FromEdge + result.FromHotNode + result.FromRP + result.FromOtherCache + result.FromOrigin
			shares = append(shares, 100*figure(&result.Figures, sources[i])/max(total, 1))
		}
		bars := c.bars(label, shares, []int{0, 4, 2, 6, 5}[i], min(30, 150/vg.Length(len(shares))))
		if bars.Horizontal = true; below != nil {
			bars.StackOn(below)
		}
		below = bars
	}
	names := v.strategies()
	slices.Reverse(names)
	c.NominalY(names...)
	c.X.Min, c.X.Max, c.Y.Min, c.Y.Max = 0, 100, -0.5, float64(len(names))-0.5
	return c
}

func (v view) packetsPerNode() *chart {
	c := newChart("Packets received at each node", "", "thousands", "Interests and Data, heartbeats included."+v.scope)
	origin := len(v.Map.Sites)
	shown, busiest := make([]int, origin), make([]float64, origin)
	for site := range shown {
		for _, result := range v.results {
			shown[site], busiest[site] = site, max(busiest[site], result.Detail.Packets[site])
		}
	}
	if len(shown) > maxNodeBars {
		slices.SortStableFunc(shown, func(a, b int) int { return cmp.Compare(busiest[b], busiest[a]) })
		shown, c.caption = shown[:maxNodeBars], fmt.Sprintf("The %d busiest nodes. %s", maxNodeBars, c.caption)
	}
	var names []string
	for _, site := range shown {
		names = append(names, v.Map.Sites[site].Name)
	}
	width := 230 / vg.Length((len(shown)+1)*len(v.results))
	for i, result := range v.results {
		var counts plotter.Values
		for _, site := range append(shown, origin) {
			counts = append(counts, result.Detail.Packets[site]/1000)
		}
		c.bars(result.Strategy, counts, i, width).Offset = width * (vg.Length(i) - vg.Length(len(v.results)-1)/2)
	}
	c.NominalX(append(names, "origin")...)
	c.X.Tick.Label.Rotation, c.X.Tick.Label.XAlign, c.X.Tick.Label.YAlign = 0.9, draw.XRight, draw.YCenter
	return c
}

func (v view) delayPerContent() *chart {
	c := newChart("Download time of each content", "contents, in the order of "+v.results[0].Strategy, "mean, ms", "At "+v.edge+"."+v.scope)
	rank := map[float64]float64{}
	for i, point := range slices.SortedStableFunc(slices.Values(v.results[0].Detail.ContentMS), func(a, b experiment.Point) int { return cmp.Compare(a[1], b[1]) }) {
		rank[point[0]] = float64(i + 1)
	}
	for i, result := range v.results {
		var points plotter.XYs
		for _, point := range result.Detail.ContentMS {
			if rank[point[0]] > 0 {
				points = append(points, plotter.XY{X: rank[point[0]], Y: point[1]})
			}
		}
		c.dots(result.Strategy, points, dot(i, max(1.4, 3-vg.Length(len(points))/20)))
	}
	c.Y.Min = 0
	return c
}

func (v view) rttOverTime() *chart {
	const mostPoints = 1500
	c := newChart("Round-trip time of segments", "second", "ms", "From a segment's first Interest to its Data: the slowest of each few."+v.scope)
	for i, result := range v.results {
		var points plotter.XYs
		for few := range slices.Chunk(result.Detail.RTTs, len(result.Detail.RTTs)/mostPoints+1) {
			slowest := slices.MaxFunc(few, func(a, b experiment.Point) int { return cmp.Compare(a[1], b[1]) })
			points = append(points, plotter.XY{X: slowest[0], Y: max(slowest[1], 0.1)})
		}
		c.dots(result.Strategy, points, dot(i, 1))
	}
	c.Y.Min, c.Y.Max, c.Y.Scale, c.Y.Tick.Marker = min(c.Y.Min, 1), max(c.Y.Max, 100), plot.LogScale{}, plot.LogTicks{Prec: -1}
	return c
}

// swept plots a metric of each strategy against the values of the sweep, evenly spaced.
func (v view) swept(title, unit, metric string) *chart {
	c := newChart(title, v.SweepKey, unit, "")
	var values []string
	for _, result := range v.Results {
		values = append(values, result.SweepValue)
	}
	for i, strategy := range v.strategies() {
		c.line(strategy, v.series(strategy, metric), i)
	}
	c.NominalX(slices.Compact(values)...)
	c.Y.Min = 0
	return c
}

func (v view) series(strategy, metric string) (points plotter.XYs) {
	for _, result := range v.Results {
		if result.Strategy == strategy {
			points = append(points, plotter.XY{X: float64(len(points)), Y: figure(&result.Figures, metric)})
		}
	}
	return points
}

func (v view) tableSizes() *chart {
	title, first := "Table sizes at "+v.edge, v.results[0]
	if v.SweepKey == "" {
		c := newChart(title, "", "entries, mean", "A CDN node's FIB holds only its neighbours' hot contents.")
		var sizes plotter.Values
		for _, result := range v.results {
			sizes = append(sizes, result.FIBEntries)
		}
		c.bars("FIB", sizes, 0, 24)
		c.NominalX(v.strategies()...)
		c.X.Min, c.X.Max = -0.5, float64(len(sizes))-0.5
		return c
	}
	c := v.swept(title, "entries, mean", "fib_entries")
	if c.caption = "Each strategy's FIB."; first.RememberedOrigins > 0 {
		c.line("known origins", v.series(first.Strategy, "remembered_origins"), len(v.results))
		c.line("content states", v.series(first.Strategy, "content_states"), len(v.results)+1)
		c.caption += " The last two lines are " + first.Strategy + "'s bounded side tables."
	}
	return c
}
