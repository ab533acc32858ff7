package sim

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/traces"
)

// wanting leaves a viewer alone at first, and then wants one rung.
type wanting struct {
	kbps         float64
	fromSegments int
}

func (wanting) Name() string     { return "wanting" }
func (wanting) ChoosesAll() bool { return true }

func (w wanting) Choose(obs *agent.Observation) int {
	if obs.Segments < w.fromSegments {
		return 0
	}
	return slices.IndexFunc(obs.Options, func(o agent.Option) bool { return o.Kbps == w.kbps })
}

// alone returns a run with one steered viewer on a fast link, and those rungs of its title cached.
func alone(t *testing.T, s scenario.Scenario, policy agent.Policy, cached ...int) *Sim {
	t.Helper()
	s.Videos, s.Viewers, s.ArrivalSec, s.SizeSigma, s.CacheBytes, s.ShareFetches = 1, 1, 0, 0.05, 1e12, true
	s.MinVideoSec, s.MaxVideoSec, s.ScoredSec = 2*s.RunSec, 2*s.RunSec, s.RunSec
	s.OriginDelaySec, s.MinRoundTripSec, s.MaxRoundTripSec = 0.02, 0.01, 0.01
	link, err := traces.New([]traces.Sample{{Seconds: 1, Mbps: 200}})
	if err != nil {
		t.Fatal(err)
	}
	world := s.Draw(scenario.Links{{link}}, 1)
	run := New(world, Edge{Policy: policy, NoSubstitution: true}, 1)
	for segment := range world.Titles[0].Segments {
		for _, rung := range cached {
			run.sites[0].cache.add(object{0, segment, rung}, world.SizeBytes(0, segment, rung), false, 0)
		}
	}
	return run
}

func TestEachFamilyIsLedToTheWantedRungOrLeftAlone(t *testing.T) {
	t.Parallel()
	for _, name := range player.RealPlayers() {
		for _, step := range []float64{1.25, 1.5, 2, 3, 4} {
			for _, variant := range []titleVariant{{4, 0, 0}, {2, 0, 0}, {6, 1.3, 64}} {
				checkLed(t, name, step, variant)
			}
		}
	}
}

type titleVariant struct{ segmentSec, peakRatio, audioKbps float64 }

func checkLed(t *testing.T, name string, step float64, variant titleVariant) {
	s, _ := scenario.Reference("paper")
	s.Players = []string{name}
	s.RunSec = 220 * variant.segmentSec
	s.LadderKbps = []float64{600 / step, 600, 600 * step, 600 * step * step}
	s.SegmentSec, s.PeakRatio, s.AudioKbps = variant.segmentSec, variant.peakRatio, variant.audioKbps
	s.BackhaulMbps = 1.75 * s.LadderKbps[3] / 1e3
	run := alone(t, s, wanting{600 * max(1, s.PeakRatio), 30}, 1)
	var story []int
	run.Step()
	// A player that has never changed its rung would be taken for one that is set by hand.
	first := run.queue[slices.IndexFunc(run.queue, func(e *event) bool { return e.viewer != nil })].viewer
	first.session.Player.PinnedKbps = 1
	wanted, paced, steered, last := 0, 0, 0, 0
	run.OnArrival = func(a *Arrival) {
		if len(story) == 1 {
			first.session.Player.PinnedKbps = 0
		}
		story = append(story, a.Decision.Served)
		if a.NowSec() < s.RunSec*3/4 {
			return
		}
		last++
		if a.Decision.Served == 1 {
			wanted++
		}
		if a.Decision.Course.TargetKbps > 0 {
			steered++
		}
		if a.Decision.Course.MaxSec > 0 {
			paced++
		}
	}
	m := run.Run()
	led, follows := 10*wanted >= 9*last, name != "video.js-chromium" && name != "apple-guess"
	// No pace drains dash.js far enough with segments of 6 s. One that never climbs to where the backhaul
	// is short is not steered.
	follows = follows && (s.SegmentSec < 6 || (name != "dash.js" && 2*steered > last))
	if (!led && (follows || 10*paced > last)) || m.TimeoutRatio > 0 || m.StallSec > 0 {
		t.Errorf("%s, step %g, %+v: %d of its last %d as wanted and %d paced, timeouts %g, stalls %g: %v",
			name, step, variant, wanted, last, paced, m.TimeoutRatio, m.StallSec, runs(story))
	}
}

func TestStartDoesNotSwingPastTheCachedRung(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"hls.js", "shaka", "dash.js"} {
		for _, backhaulMbps := range []float64{0.3, 0.5, 0.7} {
			s, _ := scenario.Reference("paper")
			s.Players = []string{name}
			s.RunSec = 40
			s.LadderKbps = []float64{150, 400, 900}
			s.SegmentSec = 2
			s.BackhaulMbps = backhaulMbps
			run, asked := alone(t, s, wanting{kbps: 400}, 0, 1), []int{}
			run.sites[0].core.Site.NoteFetch(site.FetchTiming{SizeBytes: 1e6, FlowSec: 8 / backhaulMbps}, 0)
			run.OnArrival = func(a *Arrival) { asked = append(asked, a.Decision.Served) }
			m := run.Run()
			if slices.Contains(asked[5:], 2) || (name != "dash.js" && m.RepeatRatio*m.Segments > 3.5) ||
				asked[len(asked)-1] != 1 {
				t.Errorf("%s behind %g Mbit/s: %v, with %.0f requests made again",
					name, backhaulMbps, runs(asked), m.RepeatRatio*m.Segments)
			}
		}
	}
}

func TestStopgapDoesNotFillMinutesOfBuffer(t *testing.T) {
	t.Parallel()
	for _, substituted := range []bool{false, true} {
		s, _ := scenario.Reference("paper")
		s.Players, s.RunSec, s.BackhaulMbps = []string{"hls.js"}, 300, 2
		run, deepestSec := alone(t, s, wanting{kbps: 600, fromSegments: 2}, 0, 1), 0.0
		run.edge.NoSubstitution = !substituted
		var story []int
		run.OnArrival = func(a *Arrival) {
			deepestSec, story = max(deepestSec, a.viewer.session.Player.BufferSec()), append(story, a.Decision.Served)
		}
		if m := run.Run(); deepestSec > 120 || m.BitrateKbps < 550 {
			t.Errorf("substituted %t: %.0f s of buffer, at %.0f kbit/s: %s",
				substituted, deepestSec, m.BitrateKbps, runs(story))
		}
	}
}

func TestSubstitutedPlayerIsNotHeldUnderItsCeilingByTheBackhaulsRate(t *testing.T) {
	t.Parallel()
	s, _ := scenario.Load("../../../scenarios/crowd.json")
	link, _ := traces.New([]traces.Sample{{Seconds: 1, Mbps: 25}})
	const seeds = 120 // the mean of a dozen varies by 0.02
	gain := 0.0
	for seed := range uint64(seeds) {
		for sign, alone := range map[float64]bool{1: false, -1: true} {
			edge := Edge{Policy: agent.DefaultRule(), CapacityMbps: s.BackhaulMbps, NoSteering: alone}
			gain += sign * New(s.Draw(scenario.Links{{link}}, seed), edge, seed).Run().QoE / seeds
		}
	}
	t.Logf("helping players to climb gains %.3f", gain)
	if gain < 0.03 {
		t.Errorf("helping players to climb gains only %.3f", gain)
	}
}

func TestRealPlayersAreScoredByWhatTheyShow(t *testing.T) {
	t.Parallel()
	for _, name := range player.RealPlayers() {
		s, _ := scenario.Reference("paper")
		s.Players, s.RunSec, s.BackhaulMbps, s.AudioKbps = []string{name}, 400, 100, 128
		exact, _ := agent.Written("exact")
		m := alone(t, s, exact).Run()
		if math.Abs(m.Segments-100) > 1 || m.BitrateKbps < 2800 || m.BitrateKbps > 3000 || m.StallSec > 0 {
			t.Errorf("%s with room: %+v", name, m)
		}
	}
}

// runs writes 1, 1, 2 as "1×2 2×1".
func runs(rungs []int) (text string) {
	for start, i := 0, 1; i <= len(rungs); i++ {
		if i == len(rungs) || rungs[i] != rungs[start] {
			text, start = text+fmt.Sprintf("%d×%d ", rungs[start], i-start), i
		}
	}
	return text
}
