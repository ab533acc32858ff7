// Package chart draws line charts as SVG.
package chart

import (
	"bytes"
	"fmt"
	"image/color"
	"math"
	"strconv"
	"time"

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
	XIsDays               bool // X counts days from 1970, and is shown as dates
}

// The Okabe-Ito colours stay apart for colour-blind readers.
var palette = []color.RGBA{
	{0x00, 0x72, 0xb2, 0xff}, {0xd5, 0x5e, 0x00, 0xff}, {0x00, 0x9e, 0x73, 0xff}, {0xcc, 0x79, 0xa7, 0xff},
	{0xe6, 0x9f, 0x00, 0xff}, {0x56, 0xb4, 0xe9, 0xff}, {0x55, 0x55, 0x55, 0xff},
}

// SVG returns the chart as an svg element.
func (c Chart) SVG() ([]byte, error) {
	const width, height, legendWidth = 560, 300, 90
	p, legend := c.newPlot(), plot.NewLegend()
	p.Title.Text, legend.TextStyle.Font.Variant = c.Title, "Sans"
	for i, l := range c.Lines {
		style := draw.LineStyle{Color: palette[i%len(palette)], Width: 1.6}
		if i >= len(palette) {
			style.Dashes = []vg.Length{4, 3}
		}
		line, err := addLine(p, l, style, c.Markers)
		if err != nil {
			return nil, err
		}
		legend.Add(l.Name, line)
	}
	return render(width, height, func(whole draw.Canvas) {
		p.Draw(draw.Crop(whole, 4, -legendWidth-8, 4, -4))
		legend.Top = true
		legend.Left = true
		legend.Padding = 3
		legend.Draw(draw.Crop(whole, width-legendWidth, 0, 0, -24))
	})
}

// Panel returns a small svg element with one of the chart's lines, for charts
// whose lines would hide each other. All panels of a chart have the same axes.
// The reference line is drawn behind it as a wide grey band, so both show even
// where they are equal. The title and the names are left to the caller.
// The y axis ends at floor if any point is lower.
func (c Chart) Panel(line, reference int, floor float64) ([]byte, error) {
	const width, height = 210, 180
	p := c.newPlot()
	if _, err := addLine(p, c.Lines[reference], draw.LineStyle{Color: color.Gray{0xbc}, Width: 6}, false); err != nil {
		return nil, err
	}
	if _, err := addLine(p, c.Lines[line], draw.LineStyle{Color: palette[0], Width: 1.6}, c.Markers); err != nil {
		return nil, err
	}
	for _, l := range c.Lines {
		for i := range l.X {
			p.X.Min, p.X.Max = min(p.X.Min, l.X[i]), max(p.X.Max, l.X[i])
			p.Y.Min, p.Y.Max = min(p.Y.Min, l.Y[i]), max(p.Y.Max, l.Y[i])
		}
	}
	p.Y.Min = max(p.Y.Min, floor)
	margin := (p.Y.Max - p.Y.Min) / 25
	if margin > 0 {
		p.Y.Min, p.Y.Max = p.Y.Min-margin, p.Y.Max+margin
	}
	p.X.Tick.Marker, p.Y.Tick.Marker = plot.TickerFunc(roundTicks), plot.TickerFunc(roundTicks)
	p.X.Tick.Label.Font.Size, p.Y.Tick.Label.Font.Size = 11, 11
	p.X.Tick.Length, p.Y.Tick.Length = 3, 3
	return render(width, height, func(whole draw.Canvas) { p.Draw(draw.Crop(whole, 2, -6, 4, -4)) })
}

// roundTicks returns up to six ticks, 1, 2 or 5 times a power of ten apart.
func roundTicks(low, high float64) (ticks []plot.Tick) {
	least := (high - low) / 5.5
	step := math.Pow(10, math.Floor(math.Log10(least)))
	for _, factor := range []float64{1, 2, 5, 10} {
		if step*factor >= least {
			step *= factor
			break
		}
	}
	decimals := max(0, -int(math.Floor(math.Log10(step)+1e-9)))
	for n := int64(math.Ceil(low / step)); float64(n)*step <= high && len(ticks) < 6; n++ {
		value := float64(n) * step
		ticks = append(ticks, plot.Tick{Value: value, Label: strconv.FormatFloat(value, 'f', decimals, 64)})
	}
	return ticks
}

// dayTicks returns up to seven dates.
func dayTicks(low, high float64) (ticks []plot.Tick) {
	for day := math.Ceil(low); day <= high; day += math.Ceil((high - low + 1) / 7) {
		ticks = append(ticks, plot.Tick{
			Value: day,
			Label: time.Unix(0, 0).UTC().AddDate(0, 0, int(day)).Format("2 Jan"),
		})
	}
	return ticks
}

// newPlot returns the chart's axes and grid.
func (c Chart) newPlot() *plot.Plot {
	p := plot.New()
	p.X.Label.Text, p.Y.Label.Text = c.XLabel, c.YLabel
	for _, f := range []*font.Font{
		&p.Title.TextStyle.Font, &p.X.Label.TextStyle.Font, &p.Y.Label.TextStyle.Font, &p.X.Tick.Label.Font,
		&p.Y.Tick.Label.Font,
	} {
		f.Variant = "Sans"
	}
	if c.XIsDays {
		p.X.Tick.Marker = plot.TickerFunc(dayTicks)
	}
	grid := plotter.NewGrid()
	grid.Horizontal.Color, grid.Vertical.Color = color.Gray{0xe4}, color.Gray{0xe4}
	p.Add(grid)
	return p
}

func addLine(p *plot.Plot, l Line, style draw.LineStyle, withMarkers bool) (*plotter.Line, error) {
	points := make(plotter.XYs, len(l.X))
	for i := range points {
		points[i] = plotter.XY{X: l.X[i], Y: l.Y[i]}
	}
	line, markers, err := plotter.NewLinePoints(points)
	if err != nil {
		return nil, fmt.Errorf("draw %s: %w", l.Name, err)
	}
	line.LineStyle = style
	p.Add(line)
	if withMarkers {
		markers.Color, markers.Shape = style.Color, draw.CircleGlyph{}
		p.Add(markers)
	}
	return line, nil
}

// render returns what paint draws on a white canvas, as an svg element.
func render(width, height vg.Length, paint func(draw.Canvas)) ([]byte, error) {
	canvas := vgsvg.New(width, height)
	whole := draw.New(canvas)
	whole.SetColor(color.White)
	whole.Fill(whole.Path())
	paint(whole)
	var b bytes.Buffer
	if _, err := canvas.WriteTo(&b); err != nil {
		return nil, err
	}
	_, element, _ := bytes.Cut(b.Bytes(), []byte("<svg"))
	return append([]byte("<svg"), element...), nil
}
