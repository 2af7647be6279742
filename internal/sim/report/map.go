package report

import (
	"fmt"
	"image/color"
	"slices"

	"github.com/dustin/go-humanize"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat/mds"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/icdn-go/icdn/internal/sim/experiment"
)

const maxLabels = 45

// positions are geographic if the sites have locations, and otherwise keep the delays as well as a plane can.
func positions(m *experiment.Map) plotter.XYs {
	points := make(plotter.XYs, len(m.Sites))
	if len(m.Sites[0].Location) > 0 {
		for i, site := range m.Sites {
			points[i] = plotter.XY{X: site.Location[1], Y: site.Location[0]}
		}
		return points
	}
	delays := mat.NewSymDense(len(points), nil)
	for a := range points {
		for b := range a {
			delays.SetSym(a, b, m.Delays[a][b].Seconds())
		}
	}
	var plane mat.Dense
	dimensions, _ := mds.TorgersonScaling(&plane, nil, delays)
	for i := range points {
		if dimensions > 0 {
			points[i].X = plane.At(i, 0)
		}
		if dimensions > 1 {
			points[i].Y = plane.At(i, 1)
		}
	}
	return points
}

func (v view) networkMap() *chart {
	loads, points := v.results[0].Detail.LinkBytes, positions(v.Map)
	heaviest := slices.Max(append([]float64{1}, loads...))
	c := newChart("The network", "", "", fmt.Sprintf("Colours are partitions. A link's width is its load under %s; the widest carried %s.%s",
		v.results[0].Strategy, humanize.Bytes(uint64(heaviest)), v.scope))
	for i, ends := range v.Map.Links {
		if line, err := plotter.NewLine(plotter.XYs{points[ends[0]], points[ends[1]]}); c.add(line, err) {
			line.Color, line.Width = color.Gray{Y: 185}, vg.Length(0.4+5*loads[i]/heaviest)
		}
	}
	at := func(sites []int) (chosen plotter.XYs) {
		for _, site := range sites {
			chosen = append(chosen, points[site])
		}
		return chosen
	}
	radius := max(1.2, 4.5-vg.Length(len(points))/30)
	for i, members := range v.Map.Partitions {
		label := ""
		if len(v.Map.Partitions) <= len(palette) {
			label = fmt.Sprint("partition ", i+1)
		}
		c.dots(label, at(members), dot(i, radius))
	}
	c.dots("edge", at(v.Map.Edges), draw.GlyphStyle{Color: color.Black, Radius: radius * 1.6, Shape: draw.RingGlyph{}})
	c.dots("origin's node", at(v.Map.Origins), draw.GlyphStyle{Color: color.Black, Radius: radius + 4, Shape: draw.SquareGlyph{}})
	names := plotter.XYLabels{XYs: points}
	for _, site := range v.Map.Sites {
		names.Labels = append(names.Labels, site.Name)
	}
	if labels, err := plotter.NewLabels(names); len(points) <= maxLabels && c.add(labels, err) {
		labels.Offset = vg.Point{X: radius + 3, Y: radius}
		below := map[plotter.XY]float64{} // the labels of sites in one place are stacked
		for i := range labels.TextStyle {
			labels.TextStyle[i].YAlign = draw.YAlignment(-below[points[i]])
			below[points[i]]++
			labels.TextStyle[i].Font = sans
			labels.TextStyle[i].Font.Size = radius * 2.2
		}
	}
	c.HideAxes()
	return c
}
