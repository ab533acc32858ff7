package forecast

import (
	"context"
	"slices"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/decide/filling"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/traces"
)

// A Site is what the log does not say.
type Site struct {
	Origin       *origin.Client // nil to go by the log alone
	BackhaulMbps float64
	// RoundTripSec is 0 for an ideal link, which has no LossShare either.
	RoundTripSec, LossShare float64
	CacheBytes              bytesize.Size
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
	// NeededMbps is the backhaul with which a plain cache would match nearhit, or 0 if four times the present one is
	// too little.
	NeededMbps  float64   `json:"plain_needs_mbps"`
	Assumptions []string  `json:"assumptions"`
	Warnings    []string  `json:"warnings"`
	LeftOut     []LeftOut `json:"left_out"`

	scoredSec float64
	doubts    []string // why there can be no firm verdict
}

// The indexes of the Results.
const (
	plain = iota
	trimmed
	nearhit
	filled
)

// Forecast can be called once.
func (t *Traffic) Forecast(ctx context.Context, site Site) (*Forecast, error) {
	t.settle()
	var liveRungs map[string]place
	if site.Origin != nil {
		var err error
		onManifest := func(done, total int) { site.OnStep("reading manifests", done, total) }
		if liveRungs, err = t.readManifests(ctx, site.Origin, onManifest); err != nil {
			return nil, err
		}
	}
	t.guessPlaces(liveRungs)
	all := t.viewings()
	f := &Forecast{Results: []eval.Result{}, Assumptions: []string{}, Warnings: []string{}, LeftOut: t.allLeftOut()}
	if len(all) == 0 {
		return f, f.concludeWithoutViewings(t)
	}
	viewings := latest(all)
	s := replayOf(viewings)
	s.BackhaulMbps, s.CacheBytes = site.BackhaulMbps, site.CacheBytes
	if site.RoundTripSec > 0 {
		s.OriginDelaySec = 0
		s.RealLink = scenario.RealLink{
			RoundTripSec: site.RoundTripSec,
			LossShare:    site.LossShare,
			QueueSec:     site.RoundTripSec,
		}
	}
	f.Viewings, f.Titles = len(viewings), s.Videos
	f.scoredSec = s.ScoredSec
	f.describeTitles(viewings, &s)
	f.describeViewers(t, viewings, len(all), &s)
	f.describeLink(&s)
	f.describeGaps(t, all)
	job := eval.Job{Scenario: s, Links: t.links(f, &s), FirstSeed: 1, Seeds: seedsFor(viewings)}
	if err := f.simulate(ctx, site, job); err != nil {
		return nil, err
	}
	f.conclude()
	return f, nil
}

// seedsFor gives a short log more seeds, because chance weighs more in it, and they cost less.
func seedsFor(viewings []*viewing) int {
	segments := 0
	for _, v := range viewings {
		segments += v.segments
	}
	return min(max(mostSegments/segments, 3), 16)
}

// links are steady. A timed response may have waited for the backhaul, so the quicker ones show viewers' own links.
func (t *Traffic) links(f *Forecast, s *scenario.Scenario) scenario.Links {
	const leastTimed, fastMbps = 100, 50
	mbps := float64(fastMbps)
	slices.Sort(t.linksMbps)
	if len(t.linksMbps) >= leastTimed {
		mbps = min(mbps, max(1, t.linksMbps[len(t.linksMbps)*9/10]))
	}
	f.assume("Each viewer's own link carries %.0f Mbit/s.", mbps)
	link, _ := traces.New([]traces.Sample{{Seconds: 1000, Mbps: mbps / s.RateScale}}) // it is sound
	return scenario.Links{{link}}
}

// usableShare returns how much of a link's rate nearhit gets. It keeps the queue short, so a long link runs dry for
// moments, which the simulator's smooth flows do not show. With real packets it fills about 85% of a link of 600 ms.
func usableShare(roundTripSec float64) float64 {
	const longSec, idleShare = 0.6, 0.15
	return 1 - idleShare*min(1, roundTripSec/longSec)
}

func (f *Forecast) simulate(ctx context.Context, site Site, job eval.Job) (err error) {
	const steps = 3
	contenders := []eval.Contender{
		plain:   site.Plain,
		trimmed: site.Trimmed,
		nearhit: site.Nearhit,
		filled:  site.Nearhit,
	}
	contenders[filled].Name = "a3c+fill"
	contenders[filled].Edge.Fill = filling.Rules{On: true}
	usableMbps := site.BackhaulMbps * usableShare(site.RoundTripSec)
	contenders[filled].Edge.CapacityMbps = usableMbps
	contenders[nearhit].Edge.CapacityMbps = usableMbps
	search := job
	search.Seeds = max(1, job.Seeds/3)

	site.OnStep("simulating", 0, steps)
	if err := search.Trim(ctx, contenders); err != nil {
		return err
	}
	site.OnStep("simulating", 1, steps)
	if f.Results, err = job.Run(ctx, contenders[:nearhit]...); err != nil {
		return err
	}
	job.Scenario.BackhaulMbps = usableMbps
	own, err := job.Run(ctx, contenders[nearhit:]...)
	if err != nil {
		return err
	}
	f.Results = append(f.Results, own...)
	site.OnStep("simulating", 2, steps)
	if f.compare(nearhit, plain) <= 0 {
		f.NeededMbps = site.BackhaulMbps
		return nil
	}
	for _, times := range []float64{4, 3, 2, 1.5, 1.25} {
		search.Scenario.BackhaulMbps = times * site.BackhaulMbps
		faster, err := search.Run(ctx, site.Plain)
		if err != nil || faster[0].QoE < f.Results[nearhit].QoE-noticeable/2 {
			return err
		}
		f.NeededMbps = search.Scenario.BackhaulMbps
	}
	return nil
}
