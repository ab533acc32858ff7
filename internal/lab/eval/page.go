package eval

import (
	"bytes"
	"cmp"
	"context"
	_ "embed"
	"html/template"
	"path/filepath"
	"slices"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/lab/chart"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

//go:embed page.html
var pageSource string

// The curves scale the scenario's backhaul and cache by these factors.
var sweepFactors = []float64{0.5, 0.75, 1, 1.5, 2, 3}

const maxSweepSeeds = 3

// A page is what page.html shows.
type page struct {
	Job
	Conclusion
	TracesDir  string
	TraceSets  []traceSet
	Ladder     string
	SweepSeeds int
	Baseline   string // the name of what every panel is compared with
	Bars       []bar
	Rows       [][]string
	Leads      []string
	Figures    []figure
}

// A traceSet is the traces of one family.
type traceSet struct {
	Name       string
	Files      []string
	MedianMbps float64 // of the traces' means
}

// A bar is one result in the ranking. Its positions are percentages of the scale.
type bar struct {
	*Result
	Name, Description           string
	Nearhit                     bool
	StartPercent, WidthPercent  float64
	LowPercent, IntervalPercent float64
}

// A figure is a chart, split into a panel for each contender.
type figure struct {
	Title  string
	Panels []panel
}

type panel struct {
	Name string
	SVG  template.HTML
}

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
// tracesDir is where the job's traces were read from.
func (j Job) Page(ctx context.Context, tracesDir string, contenders []Contender, results []Result) ([]byte, error) {
	charts, err := j.charts(ctx, contenders, results)
	if err != nil {
		return nil, err
	}
	p := page{
		Job: j, Conclusion: Conclude(results), TracesDir: tracesDir, TraceSets: traceSets(j.Links, tracesDir),
		Ladder:     listKbps(j.Scenario.LadderKbps),
		SweepSeeds: min(j.Seeds, maxSweepSeeds), Bars: ranking(results), Rows: Rows(results), Leads: Leads(results),
	}
	for i := range results {
		p.Rows[i+1][0] = results[i].fullName()
	}
	if len(results) > 1 {
		p.Baseline = results[p.baseline].fullName()
	}
	for _, c := range charts {
		f, err := split(c, p.baseline)
		if err != nil {
			return nil, err
		}
		p.Figures = append(p.Figures, f)
	}
	var b bytes.Buffer
	err = template.Must(template.New("").Parse(pageSource)).Execute(&b, &p)
	return b.Bytes(), err
}

func traceSets(links scenario.Links, tracesDir string) []traceSet {
	sets := make([]traceSet, len(links))
	for i, family := range links {
		var meansMbps []float64
		for _, t := range family {
			sets[i].Files, meansMbps = append(sets[i].Files, filepath.Base(t.Name)), append(meansMbps, t.MeanMbps())
		}
		slices.Sort(meansMbps)
		sets[i].Name, sets[i].MedianMbps = cmp.Or(family[0].Family, filepath.Base(tracesDir)),
			meansMbps[len(meansMbps)/2]
	}
	return sets
}

// ranking returns the results from best to worst, as bars from zero on one scale.
func ranking(results []Result) []bar {
	low, high := 0.0, 1e-9 // never equal
	for i := range results {
		low, high = min(low, results[i].QoE), max(high, results[i].QoE)
	}
	// A wide interval runs off the scale, or it would shrink all the bars.
	maxReach := (high - low) / 5
	for i := range results {
		reach := min(results[i].Interval.QoE, maxReach)
		low = min(low, results[i].QoE-reach)
		high = max(high, results[i].QoE+reach)
	}
	percent := func(from, to float64) float64 { return 100 * (to - from) / (high - low) }
	bars := make([]bar, len(results))
	for i := range results {
		r := &results[i]
		bars[i] = bar{
			Result: r, Name: r.fullName(), Description: r.description(), Nearhit: r.isNearhit(),
			StartPercent: percent(low, min(0, r.QoE)), WidthPercent: percent(min(0, r.QoE), max(0, r.QoE)),
			LowPercent: percent(low, r.QoE-r.Interval.QoE), IntervalPercent: percent(-r.Interval.QoE, r.Interval.QoE),
		}
	}
	slices.SortStableFunc(bars, func(a, b bar) int { return cmp.Compare(b.QoE, a.QoE) })
	return bars
}

// split gives each line a panel in which it is compared with the baseline's.
func split(c chart.Chart, baseline int) (figure, error) {
	f, floor := figure{Title: c.Title}, axisFloor(c.Lines)
	for i, line := range c.Lines {
		if i == baseline && len(c.Lines) > 1 {
			continue
		}
		svg, err := c.Panel(i, baseline, floor)
		if err != nil {
			return figure{}, err
		}
		f.Panels = append(f.Panels, panel{line.Name, template.HTML(svg)}) //nolint:gosec // the plotter escapes its text
	}
	return f, nil
}

// axisFloor returns the QoE below which points are outliers that would flatten
// all other lines. It leaves some of every line in view.
func axisFloor(lines []chart.Line) float64 {
	floor := -0.5 // anything above this is always shown
	var all []float64
	for _, line := range lines {
		if len(line.Y) > 0 {
			all, floor = append(all, line.Y...), min(floor, slices.Max(line.Y))
		}
	}
	if len(all) == 0 {
		return floor
	}
	slices.Sort(all)
	lowerQuartile, upperQuartile := all[len(all)/4], all[len(all)*3/4]
	return min(floor, lowerQuartile-(upperQuartile-lowerQuartile))
}

func (j Job) charts(ctx context.Context, contenders []Contender, results []Result) ([]chart.Chart, error) {
	charts := []chart.Chart{distribution(results)}
	if j.Scenario.BackhaulMbps > 0 {
		c, err := j.sweep(ctx, contenders, func(s *scenario.Scenario, factor float64) float64 {
			s.BackhaulMbps *= factor
			return s.BackhaulMbps
		})
		if err != nil {
			return nil, err
		}
		c.Title = "With a slower or faster backhaul"
		c.XLabel = "backhaul, Mbit/s"
		charts = append(charts, c)
	}
	c, err := j.sweep(ctx, contenders, func(s *scenario.Scenario, factor float64) float64 {
		s.CacheBytes = bytesize.Size(float64(s.CacheBytes) * factor)
		return float64(s.CacheBytes) / 1e9
	})
	c.Title, c.XLabel = "With a smaller or larger cache", "cache size, GB"
	return append(charts, c), err
}

// distribution leaves out the lowest 2%, whose long stalls would flatten the rest.
func distribution(results []Result) chart.Chart {
	c := chart.Chart{
		Title:  "From the worst viewing session to the best",
		XLabel: "percentile of sessions",
		YLabel: "QoE",
	}
	for i := range results {
		line := chart.Line{Name: results[i].fullName()}
		sessions := results[i].SessionQoE
		for percent := 2; percent <= 100 && len(sessions) > 0; percent++ {
			line.X = append(line.X, float64(percent))
			line.Y = append(line.Y, sessions[(len(sessions)-1)*percent/100])
		}
		c.Lines = append(c.Lines, line)
	}
	return c
}

// sweep runs the contenders at each of sweepFactors. scale changes the scenario, and returns the value for the x axis.
func (j Job) sweep(
	ctx context.Context, contenders []Contender, scale func(*scenario.Scenario, float64) float64,
) (chart.Chart, error) {
	c := chart.Chart{YLabel: "QoE", Markers: true, Lines: make([]chart.Line, len(contenders))}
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
			line.Name = results[i].fullName()
			line.X = append(line.X, x)
			line.Y = append(line.Y, results[i].QoE)
		}
	}
	return c, nil
}
