// Package chart draws line charts as SVG.
package chart

import (
	"bytes"
	"fmt"
	"image/color"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// A Line is one named series.
type Line struct {
	Name string
	X, Y []float64
}

// A Chart is lines over shared axes, with the legend beside them.
type Chart struct {
	Title, XLabel, YLabel string
	Lines                 []Line
	Markers               bool // mark each point
}

// The Okabe-Ito colours stay apart for colour-blind readers.
var palette = []color.RGBA{
	{0x00, 0x72, 0xb2, 0xff}, {0xd5, 0x5e, 0x00, 0xff}, {0x00, 0x9e, 0x73, 0xff}, {0xcc, 0x79, 0xa7, 0xff},
	{0xe6, 0x9f, 0x00, 0xff}, {0x56, 0xb4, 0xe9, 0xff}, {0x55, 0x55, 0x55, 0xff},
}

// SVG returns the chart as an svg element.
func (c Chart) SVG() ([]byte, error) {
	const width, height, legendWidth = 560, 300, 90
	p, legend := plot.New(), plot.NewLegend()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = c.Title, c.XLabel, c.YLabel
	for _, f := range []*font.Font{
		&p.Title.TextStyle.Font, &p.X.Label.TextStyle.Font, &p.Y.Label.TextStyle.Font,
		&p.X.Tick.Label.Font, &p.Y.Tick.Label.Font, &legend.TextStyle.Font,
	} {
		f.Variant = "Sans"
	}
	grid := plotter.NewGrid()
	grid.Horizontal.Color, grid.Vertical.Color = color.Gray{0xe4}, color.Gray{0xe4}
	p.Add(grid)
	for i, l := range c.Lines {
		points := make(plotter.XYs, len(l.X))
		for j := range points {
			points[j] = plotter.XY{X: l.X[j], Y: l.Y[j]}
		}
		line, markers, err := plotter.NewLinePoints(points)
		if err != nil {
			return nil, fmt.Errorf("draw %s: %w", l.Name, err)
		}
		line.Color, line.Width = palette[i%len(palette)], 1.6
		if i >= len(palette) {
			line.Dashes = []vg.Length{4, 3}
		}
		p.Add(line)
		if c.Markers {
			markers.Color, markers.Shape = line.Color, draw.CircleGlyph{}
			p.Add(markers)
		}
		legend.Add(l.Name, line)
	}
	canvas := vgsvg.New(width, height)
	whole := draw.New(canvas)
	whole.SetColor(color.White)
	whole.Fill(whole.Path())
	p.Draw(draw.Crop(whole, 4, -legendWidth-8, 4, -4))
	legend.Top, legend.Left, legend.Padding = true, true, 3
	legend.Draw(draw.Crop(whole, width-legendWidth, 0, 0, -24))
	var b bytes.Buffer
	if _, err := canvas.WriteTo(&b); err != nil {
		return nil, err
	}
	_, element, _ := bytes.Cut(b.Bytes(), []byte("<svg"))
	return append([]byte("<svg"), element...), nil
}
