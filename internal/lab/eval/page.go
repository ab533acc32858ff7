package eval

import (
	"bytes"
	"context"
	_ "embed"
	"html/template"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/lab/chart"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

//go:embed page.html
var pageSource string

// The curves scale the scenario's backhaul and cache by these factors.
var sweepFactors = []float64{0.5, 0.75, 1, 1.5, 2, 3}

const maxSweepSeeds = 3

// PageRuns returns how many more runs Page makes for each contender.
func (j Job) PageRuns() int {
	sweeps := 2
	if j.Scenario.BackhaulMbps == 0 {
		sweeps = 1
	}
	return sweeps * len(sweepFactors) * min(j.Seeds, maxSweepSeeds)
}

// Page returns a self-contained HTML report of the job's results, with curves
// over backhaul and cache size, for which it runs the contenders again.
func (j Job) Page(ctx context.Context, contenders []Contender, results []Result) ([]byte, error) {
	charts := []chart.Chart{distribution(results)}
	if j.Scenario.BackhaulMbps > 0 {
		c, err := j.sweep(ctx, contenders, "backhaul, Mbit/s", func(s *scenario.Scenario, factor float64) float64 {
			s.BackhaulMbps *= factor
			return s.BackhaulMbps
		})
		if err != nil {
			return nil, err
		}
		charts = append(charts, c)
	}
	c, err := j.sweep(ctx, contenders, "cache size, GB", func(s *scenario.Scenario, factor float64) float64 {
		s.CacheBytes = bytesize.Size(float64(s.CacheBytes) * factor)
		return float64(s.CacheBytes) / 1e9
	})
	if err != nil {
		return nil, err
	}
	page := struct {
		Job
		SweepSeeds int
		Rows       [][]string
		Leads      []string
		Charts     []template.HTML
	}{Job: j, SweepSeeds: min(j.Seeds, maxSweepSeeds), Rows: Rows(results), Leads: Leads(results)}
	for _, c := range append(charts, c) {
		svg, err := c.SVG()
		if err != nil {
			return nil, err
		}
		page.Charts = append(page.Charts, template.HTML(svg)) //nolint:gosec // the plotter escapes its text
	}
	var b bytes.Buffer
	err = template.Must(template.New("").Parse(pageSource)).Execute(&b, page)
	return b.Bytes(), err
}

// distribution leaves out the lowest 2%, whose long stalls would flatten the rest.
func distribution(results []Result) chart.Chart {
	c := chart.Chart{Title: "Sessions by QoE", XLabel: "QoE of a session", YLabel: "percentile"}
	for i := range results {
		line, sessions := chart.Line{Name: results[i].Policy}, results[i].SessionQoE
		for percent := 2; percent <= 100 && len(sessions) > 0; percent++ {
			line.X, line.Y = append(line.X, sessions[(len(sessions)-1)*percent/100]), append(line.Y, float64(percent))
		}
		c.Lines = append(c.Lines, line)
	}
	return c
}

func (j Job) sweep(ctx context.Context, contenders []Contender, label string, scale func(*scenario.Scenario, float64) float64) (chart.Chart, error) {
	c := chart.Chart{Title: "QoE by " + label, XLabel: label, YLabel: "QoE", Markers: true, Lines: make([]chart.Line, len(contenders))}
	for _, factor := range sweepFactors {
		scaled := j
		scaled.Seeds = min(j.Seeds, maxSweepSeeds)
		x := scale(&scaled.Scenario, factor)
		results, err := scaled.Run(ctx, contenders...)
		if err != nil {
			return chart.Chart{}, err
		}
		for i := range results {
			line := &c.Lines[i]
			line.Name, line.X, line.Y = results[i].Policy, append(line.X, x), append(line.Y, results[i].QoE)
		}
	}
	return c, nil
}
