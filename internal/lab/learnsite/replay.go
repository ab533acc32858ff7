package learnsite

import (
	"context"
	"math"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"
	"gonum.org/v1/gonum/stat"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/logged"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/traces"
)

// This file plays a site's days again, under another model.

// A run is a cold day and the warm ones that follow it, with one guess at their players.
type run struct {
	scenario scenario.Scenario
	seed     uint64
	days     []day
}

// A replay is safe for concurrent use.
type replay struct {
	runs  []run
	links scenario.Links
}

func quantile(share float64, values []float64) float64 {
	if len(values) == 0 {
		return 0
	}
	return stat.Quantile(share, stat.Empirical, slices.Sorted(slices.Values(values)), nil)
}

// newReplay repeats a short history with more seeds, so that each takes about as long.
func (h *History) newReplay(backhaulMbps float64) *replay {
	const wantedSegments, mostSeeds = 60_000, 16
	segments := 0.0
	for _, d := range h.days {
		for _, v := range d.viewings {
			segments += v.watchedSec / h.usual.DurationSec
		}
	}
	r := &replay{links: h.links()}
	for seed := range uint64(min(max(wantedSegments/segments, 1), mostSeeds)) {
		for rest := h.days; len(rest) > 0; {
			n := 1
			for n < len(rest) && !rest[n].isCold {
				n++
			}
			r.runs = append(r.runs, run{h.scenarioOf(rest[:n], backhaulMbps, seed), seed, rest[:n]})
			rest = rest[n:]
		}
	}
	return r
}

// links are from hits alone, which the backhaul cannot have held back. Without any, viewers' links count as fast.
func (h *History) links() scenario.Links {
	const fastMbps = 25
	var all []*traces.Trace
	for _, p := range h.playbacks {
		var hits logged.Playback
		for i := range p {
			if p[i].Action != agent.Fetch {
				hits = append(hits, p[i])
			}
		}
		if trace := hits.Trace(nil); trace != nil {
			all = append(all, trace)
		}
	}
	if len(all) == 0 {
		fast, _ := traces.New([]traces.Sample{{Seconds: 1000, Mbps: fastMbps}}) // it is sound
		all = append(all, fast)
	}
	return scenario.Links{all}
}

func (h *History) scenarioOf(days []day, backhaulMbps float64, seed uint64) scenario.Scenario {
	const longestTitleSec, roomyCacheBytes, usualQueueSec = 6 * 3600, 1e12, 0.5
	s, _ := scenario.Reference("campus")
	s.LadderKbps = h.usual.LadderKbps[:min(len(h.usual.LadderKbps), agent.MaxOptions)]
	s.SegmentSec = h.usual.DurationSec
	s.RateScale, s.MaxBufferSec = 1, max(s.MaxBufferSec, 3*s.SegmentSec)
	s.BackhaulMbps, s.CacheBytes, s.OriginDelaySec = backhaulMbps, roomyCacheBytes, quantile(0.1, h.waitsSec)
	if 2*h.farOnes > h.observations {
		s.RealLink = scenario.RealLink{RoundTripSec: s.OriginDelaySec, QueueSec: usualQueueSec}
		s.OriginDelaySec = 0
	}
	played := &scenario.Replay{}
	titles := map[string]int{}
	zeroSec := days[0].viewings[0].startSec
	s.RunSec, s.ArrivalSec = 1, 0
	for _, d := range days {
		for _, v := range d.viewings {
			if _, isKnown := titles[v.title]; !isKnown {
				titles[v.title] = len(played.Segments)
				played.Segments = append(played.Segments, 0)
			}
			first := int(math.Mod(v.fromSec, longestTitleSec) / s.SegmentSec)
			lengthSec := min(v.toSec-v.fromSec, v.watchedSec, longestTitleSec)
			own := scenario.Viewing{
				StartSec: v.startSec - zeroSec, Title: titles[v.title], Untried: !v.isTried,
				FirstSegment: first, EndSegment: first + max(1, int(lengthSec/s.SegmentSec)),
				Player: v.player(len(played.Viewings) + int(seed)),
			}
			played.Segments[own.Title] = max(played.Segments[own.Title], own.EndSegment)
			played.Viewings = append(played.Viewings, own)
			s.RunSec = max(s.RunSec, v.endSec-zeroSec)
		}
	}
	s.ScoredSec = s.RunSec
	return s.Replaying(played)
}

// player guesses by the kind of device, because the log does not say.
func (v *viewing) player(turn int) string {
	if v.device == "tv" || v.device == "other" {
		return []string{"media3", "apple-guess"}[turn%2]
	}
	return []string{"hls.js", "dash.js", "shaka"}[turn%3]
}

// A Score has means for each segment.
type Score struct{ QoE, StallSec float64 }

// merit makes a stall cost more than QoE does, because one viewer harmed outweighs a better average.
func (s Score) merit() float64 {
	const stallAversion = 3
	return s.QoE - stallAversion*s.StallSec
}

type tally struct{ qoe, stallSec, segments float64 }

// score returns how viewers fare on the days that are kept back, or on the others.
func (r *replay) score(ctx context.Context, edge sim.Edge, keptBack bool) (Score, error) {
	tallies := make([]tally, len(r.runs))
	var workers errgroup.Group
	workers.SetLimit(runtime.GOMAXPROCS(0))
	for i := range r.runs {
		if own := &r.runs[i]; slices.ContainsFunc(own.days, func(d day) bool { return d.isKeptBack == keptBack }) {
			workers.Go(func() error {
				if ctx.Err() == nil {
					tallies[i] = own.play(r.links, edge, keptBack)
				}
				return ctx.Err()
			})
		}
	}
	err := workers.Wait()
	var total tally
	for _, t := range tallies {
		total = tally{total.qoe + t.qoe, total.stallSec + t.stallSec, total.segments + t.segments}
	}
	return Score{total.qoe / max(1, total.segments), total.stallSec / max(1, total.segments)}, err
}

func (r *run) play(links scenario.Links, edge sim.Edge, keptBack bool) (t tally) {
	simulation := sim.New(r.scenario.Draw(links, r.seed), edge, r.seed)
	today, zeroSec := 0, r.days[0].viewings[0].startSec
	simulation.OnArrival = func(a *sim.Arrival) {
		for today+1 < len(r.days) && zeroSec+a.NowSec() >= r.days[today+1].viewings[0].startSec {
			today++
		}
		if r.days[today].isKeptBack != keptBack || !a.IsScored() {
			return
		}
		t.qoe += a.Score.QoE
		t.stallSec += a.Score.StallSec
		if !a.Score.Correction {
			t.segments++
		}
	}
	simulation.Run()
	return t
}
