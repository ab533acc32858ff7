package forecast

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/decide/filling"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sheet"
	"github.com/nearhit/nearhit/traces"
)

// A Site is what the log does not say.
type Site struct {
	Origin       *origin.Client // nil to go by sizes alone
	BackhaulMbps float64
	CacheBytes   bytesize.Size
	// Plain, Trimmed and Nearhit are as eval.ParseContender makes them.
	Plain, Trimmed, Nearhit eval.Contender
	// OnStep is told of the work that goes on.
	OnStep func(what string, done, total int)
}

// A Forecast has nothing personal. docs/forecast.md describes its JSON.
type Forecast struct {
	Conclusion string `json:"conclusion"`
	// Results are those of a plain cache, a trimmed ladder, nearhit, and nearhit with filling.
	Results    []eval.Result `json:"results"`
	Viewings   int           `json:"viewings"`
	Titles     int           `json:"titles"`
	LoggedKbps float64       `json:"logged_kbps"`
	// NeededMbps is the backhaul with which a plain cache would match nearhit, or 0 if four times the present one is too little.
	NeededMbps  float64  `json:"plain_needs_mbps"`
	Assumptions []string `json:"assumptions"`
	Warnings    []string `json:"warnings"`

	scoredSec float64
}

// Forecast can be called once.
func (t *Traffic) Forecast(ctx context.Context, site Site) (*Forecast, error) {
	var titles []title
	if t.sortRequests(); site.Origin != nil {
		titles = t.readManifests(ctx, site.Origin, func(done, total int) { site.OnStep("reading manifests", done, total) })
	}
	titles = t.guessTitles(titles)
	all := t.viewings()
	if len(all) == 0 {
		return nil, errors.New("no viewing of DASH or HLS video is in the log; it needs requests for numbered segments, such as 12.m4s or 12.ts, that were answered with 200")
	}
	usual := t.usualTitle(titles)
	viewings := latest(all, usual.segmentSec)
	s := replayOf(viewings, usual)
	s.BackhaulMbps, s.CacheBytes = site.BackhaulMbps, site.CacheBytes
	f := &Forecast{Viewings: len(viewings), Titles: s.Videos, scoredSec: s.ScoredSec, Warnings: []string{}}
	f.describe(t, all, viewings, &usual, &s)
	return f, f.simulate(ctx, site, eval.Job{Scenario: s, Links: t.links(f, &s), FirstSeed: 1, Seeds: 2})
}

func (f *Forecast) assume(format string, args ...any) {
	f.Assumptions = append(f.Assumptions, fmt.Sprintf(format, args...))
}

func (f *Forecast) describe(t *Traffic, all, viewings []viewing, usual *title, s *scenario.Scenario) {
	var kbit, sec, tried float64
	for _, v := range viewings {
		if v.tried {
			tried++
		}
		if v.endSec-viewings[0].startSec >= s.RunSec-s.ScoredSec {
			kbit, sec = kbit+v.kbit, sec+v.watchedSec
		}
	}
	f.LoggedKbps = kbit / max(1, sec)
	source := "the sizes in the log, for its manifest could not be read; rungs that nobody asked for are missing"
	if usual.listed {
		source = "the origin's manifest"
	}
	f.assume("Every title has the most watched ladder, %s kbit/s, in segments of %.3g s. That is from %s.", strings.Trim(fmt.Sprintf("%.0f", usual.ladderKbps), "[]"), usual.segmentSec, source)
	f.assume("The last %d of %d viewings are replayed, over %.1f hours, from an empty cache. The last %.1f hours are scored.", len(viewings), len(all), s.RunSec/3600, s.ScoredSec/3600)
	f.assume("%.0f%% of the viewings are on devices that can take virtual hits. Players are guessed by their user agents, and audio is left out.", 100*tried/float64(len(viewings)))
	f.assume("Video has the whole backhaul of %g Mbit/s, the origin answers in 0.1 s, and all segments may be cached.", s.BackhaulMbps)
	if !t.tokens.IsZero() {
		f.Warnings = append(f.Warnings, "Viewers have URLs of their own, which no cache shares. The forecast holds only with "+strings.Join(t.tokens.Lines(), " and ")+"; `nearhit check --print-config` confirms that.")
	}
	if t.dropped > 0 {
		f.Warnings = append(f.Warnings, fmt.Sprintf("%d requests were past the limits and are left out; give the logs of fewer days.", t.dropped))
	}
}

// links are steady. A timed response may have waited for the backhaul, so the quicker ones show viewers' own links.
func (t *Traffic) links(f *Forecast, s *scenario.Scenario) scenario.Links {
	const leastTimed, fastMbps = 100, 50
	mbps := float64(fastMbps)
	if slices.Sort(t.linksMbps); len(t.linksMbps) >= leastTimed {
		mbps = min(mbps, max(1, t.linksMbps[len(t.linksMbps)*9/10]))
	}
	f.assume("Each viewer's own link carries %.0f Mbit/s.", mbps)
	link, _ := traces.New([]traces.Sample{{Seconds: 1000, Mbps: mbps / s.RateScale}}) // it is sound
	return scenario.Links{{link}}
}

func (f *Forecast) simulate(ctx context.Context, site Site, job eval.Job) (err error) {
	const steps = 3
	filled := site.Nearhit
	filled.Name, filled.Edge.Fill = "a3c+fill", filling.Rules{On: true}
	contenders := []eval.Contender{site.Plain, site.Trimmed, site.Nearhit, filled}
	contenders[2].Edge.CapacityMbps, contenders[3].Edge.CapacityMbps = site.BackhaulMbps, site.BackhaulMbps
	search := job
	search.Seeds = 1
	if site.OnStep("simulating", 0, steps); search.Trim(ctx, contenders) != nil {
		return ctx.Err()
	}
	site.OnStep("simulating", 1, steps)
	if f.Results, err = job.Run(ctx, contenders...); err != nil {
		return err
	}
	site.OnStep("simulating", 2, steps)
	for _, times := range []float64{4, 3, 2, 1.5, 1} {
		search.Scenario.BackhaulMbps = times * site.BackhaulMbps
		if plain, err := search.Run(ctx, site.Plain); err != nil || plain[0].QoE < f.Results[2].QoE-0.02 {
			break
		}
		f.NeededMbps = search.Scenario.BackhaulMbps
	}
	f.conclude()
	return ctx.Err()
}

func (f *Forecast) conclude() {
	const noticeable, matches = 0.05, 0.25
	plain, trimmed, own, filled := &f.Results[0], &f.Results[1], &f.Results[2], &f.Results[3]
	f.Conclusion = fmt.Sprintf("In a simulation of this log, nearhit gives %.0f kbit/s where a plain cache gives %.0f, and a QoE of %.2f against %.2f. The best trimmed ladder gets %.2f.",
		own.BitrateKbps, plain.BitrateKbps, own.QoE, plain.QoE, trimmed.QoE)
	if max(own.QoE, filled.QoE) < plain.QoE+noticeable {
		f.Conclusion = fmt.Sprintf("There is nothing to gain here: in a simulation of this log, a plain cache gets a QoE of %.2f, and nearhit %.2f.", plain.QoE, own.QoE)
	} else if filled.QoE > own.QoE+noticeable {
		f.Conclusion += fmt.Sprintf(" Filling in idle hours raises that to %.2f, for %.0f GB a day.", filled.QoE, filled.FillGBPerDay)
	}
	if ratio := plain.BitrateKbps / f.LoggedKbps; max(ratio, 1/ratio) > 1+matches {
		f.Warnings = append(f.Warnings, "The simulated plain cache does not match the log, so distrust this forecast. Check --backhaul-mbps; small screens and slow Wi-Fi also hold players down.")
	}
}

// Sheet returns the forecast for people.
func (f *Forecast) Sheet() *sheet.Sheet {
	rows := [][]string{{"", "QoE", "kbit/s", "stalled, s a segment", "backhaul in use, Mbit/s", "fetched"}}
	for i, name := range []string{"plain cache", "trimmed ladder", "nearhit", "nearhit with filling"} {
		r := &f.Results[i]
		rows = append(rows, []string{
			name, fmt.Sprintf("%.2f", r.QoE), fmt.Sprintf("%.0f", r.BitrateKbps), fmt.Sprintf("%.3f", r.StallSec), fmt.Sprintf("%.1f", r.BackhaulMbps),
			bytesize.Size(r.BackhaulMbps * 125e3 * f.scoredSec).String(),
		})
	}
	needed := fmt.Sprintf("To match nearhit, a plain cache needs about %.3g Mbit/s.", f.NeededMbps)
	if f.NeededMbps == 0 {
		needed = "A plain cache does not match nearhit with four times the backhaul."
	}
	s := &sheet.Sheet{Title: "What nearhit would gain here", Conclusion: f.Conclusion, Sections: []sheet.Section{
		{Heading: "Simulated", Rows: rows, Lines: []string{
			needed, fmt.Sprintf("The trimmed ladder lists %s kbit/s, chosen with hindsight.", strings.Trim(fmt.Sprintf("%.0f", f.Results[1].LadderKbps), "[]")),
			"QoE rises by 0.1 with a tenth more bitrate, and falls with switches and stalls.",
		}},
		{Heading: "How well it matches the log", Lines: []string{fmt.Sprintf("Viewers got %.0f kbit/s in the log, and %.0f behind the simulated plain cache.", f.LoggedKbps, f.Results[0].BitrateKbps)}},
		{Heading: "What had to be assumed", Lines: f.Assumptions},
	}}
	if len(f.Warnings) > 0 {
		s.Sections = slices.Insert(s.Sections, 1, sheet.Section{Heading: "Warnings", Lines: f.Warnings})
	}
	return s
}
