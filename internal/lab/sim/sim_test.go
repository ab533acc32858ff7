package sim

import (
	"math"
	"reflect"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/traces"
)

func TestRunsRepeatAndKeepTheirLimits(t *testing.T) {
	all := traces.Generate(1, 6)
	rapid.Check(t, func(t *rapid.T) {
		s, _ := scenario.Reference("paper")
		s.Videos, s.Viewers, s.ArrivalSec, s.RunSec, s.ScoredSec, s.CacheBytes = 3, 6, 30, 120, 120, 20e6
		s.Players = []string{rapid.SampledFrom(player.Algorithms()).Draw(t, "player")}
		s.BackhaulMbps = rapid.Float64Range(1, 10).Draw(t, "backhaul")
		s.Live = rapid.Bool().Draw(t, "live")
		s.ShareFetches = rapid.Bool().Draw(t, "share")
		s.Edges, s.Transcoders = rapid.IntRange(1, 3).Draw(t, "edges"), rapid.IntRange(0, 1).Draw(t, "transcoders")
		s.LeaveShare = 0.3
		s.SeekShare = 0.3
		s.PinShare = 0.3
		s.DaySec = rapid.SampledFrom([]float64{0, 100}).Draw(t, "day")
		edge := Edge{
			Policy:   agent.DefaultRule(),
			Prefetch: rapid.SampledFrom([]string{"off", "next"}).Draw(t, "prefetch"),
		}
		links, _ := s.Links(all)
		seed := rapid.Uint64().Draw(t, "seed")
		run := New(s.Draw(links, seed), edge, seed)
		m := run.Run()
		if again := New(s.Draw(links, seed), edge, seed).Run(); !reflect.DeepEqual(m, again) {
			t.Fatalf("%+v, and then %+v", m, again)
		}
		if m.Segments == 0 || m.BackhaulMbps > s.BackhaulMbps || run.sites[0].cache.ledger.UsedBytes() > 20e6 ||
			math.Abs(m.Quality-m.Variation-2.14*m.StallSec-m.QoE) > 1e-9 {
			t.Fatalf("%+v", m)
		}
	})
}

func TestBackhaulIsSharedMaxMin(t *testing.T) {
	b := link{capacityMbps: 10, flows: []flow{{limitMbps: 1}, {limitMbps: 2.8}, {limitMbps: 8}, {limitMbps: 9}}}
	if got := b.level(0); math.Abs(got-3.1) > 1e-9 {
		t.Errorf("the two fast flows get %g Mbit/s each, want 3.1", got)
	}
}

func TestPinnedAndUntriedViewersGetWhatTheyAskFor(t *testing.T) {
	for name, c := range map[string]struct{ pinned, untried float64 }{"untried": {0, 1}, "pinned": {1, 0}, "free": {}} {
		s, _ := scenario.Reference("campus")
		s.Viewers = 10
		s.Videos = 2
		s.BackhaulMbps = 8
		s.RunSec = 600
		s.ScoredSec = 600
		s.PinShare = c.pinned
		s.UntriedShare = c.untried
		links, _ := s.Links(traces.Generate(1, 6))
		run, raised, lowered := New(s.Draw(links, 1), Edge{Policy: agent.DefaultRule()}, 1), 0, 0
		run.OnArrival = func(a *Arrival) {
			if a.Decision.Served > a.viewer.decision.Request.Requested {
				raised++
			} else if a.Decision.Served < a.viewer.decision.Request.Requested {
				lowered++
			}
		}
		run.Run()
		if (raised > 0) != (name == "free") || (lowered > 0) != (name == "free") {
			t.Errorf("%s: %d segments were raised and %d lowered", name, raised, lowered)
		}
	}
}

func TestLoadFollowsTheDayAndTheBackhaulItsTrace(t *testing.T) {
	s, _ := scenario.Reference("day")
	s.DaySec, s.RunSec, s.MinVideoSec, s.MaxVideoSec = 2400, 4800, 40, 80
	links, _ := s.Links(traces.Generate(1, 6))
	world := s.Draw(links, 1)
	run, rates := New(world, Edge{Policy: agent.DefaultRule()}, 1), map[float64]bool{}
	var byHour [24]int
	run.OnArrival = func(a *Arrival) {
		byHour[int(a.NowSec()/100)%24]++
		rates[run.link.capacityMbps] = true
	}
	run.Run()
	if byHour[12] < 4*byHour[0] || byHour[0] == 0 || len(rates) < 10 {
		t.Errorf("segments by the hour: %v; %d rates of the backhaul", byHour, len(rates))
	}
}

func TestTranscodedSegmentsAreServedButNeverEnterTheCache(t *testing.T) {
	s, _ := scenario.Reference("paper")
	s.Viewers, s.Videos, s.Transcoders, s.ShareFetches, s.RunSec, s.ScoredSec = 12, 1, 4, true, 900, 900
	s.BackhaulMbps = 4
	links, _ := s.Links(traces.Generate(1, 6))
	lower, _ := agent.Written("lower")
	run, made, cached := New(s.Draw(links, 1), Edge{Policy: lower, Prefetch: "next"}, 1), 0, 0
	run.OnArrival = func(a *Arrival) {
		if at, o := a.viewer.site, a.viewer.object; a.Decision.Action == agent.Hit && at.hasTranscoded(o) {
			made++
			if at.cache.holds(o) {
				cached++
			}
		}
	}
	run.Run()
	if made == 0 || cached > made/2 { // another viewer may have had one fetched
		t.Errorf("%d transcoded segments were served, of which %d were cached", made, cached)
	}
}
