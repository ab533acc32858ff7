package choice

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/playback"
	"github.com/nearhit/nearhit/internal/decide/site"
)

// newSmallRig has four rungs, and segments of 2 s.
func newSmallRig(policy agent.Policy, cached uint32) *rig {
	r := newRig(policy, cached)
	r.ladderKbps, r.Request.DurationSec = []float64{200, 400, 800, 1600}, 2
	return r
}

func TestNoPolicyBreaksABoundWhateverItsName(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r, ceiling := newSmallRig(nil, 0), 0
		name := rapid.SampledFrom([]string{"mine", "highest", "lower", "closest"}).Draw(t, "name")
		for segment := range rapid.IntRange(1, 12).Draw(t, "segments") {
			r.cached = rapid.Uint32Range(0, 15).Draw(t, "cached")
			r.rules.Policy = wanting{rapid.SampledFrom(r.ladderKbps).Draw(t, "wanted"), name}
			r.rules.NoCeiling = rapid.Bool().Draw(t, "lifted")
			r.standing.Class = rapid.SampledFrom([]Class{Tried, Tried, Untried, Recorder}).Draw(t, "class")
			saves, isUnclear := rapid.Bool().Draw(t, "saves"), rapid.Bool().Draw(t, "unclear")
			r.adjust = func(b *Bounds) { b.SaveData, b.Unclear = saves, isUnclear }
			rung := rapid.IntRange(0, 3).Draw(t, "rung")
			ceiling = max(ceiling, rung)
			r.get(segment, rung, float64(segment), float64(segment)+0.01)
			most := ceiling
			if saves || isUnclear || r.standing.Class != Tried {
				most = rung
			} else if r.rules.NoCeiling {
				most = 3
			}
			if r.Served < rung || r.Served > most { // all is fast here, so nothing lifts the floor
				t.Fatalf("rung %d was served for %d, under %+v", r.Served, rung, r.Bounds)
			}
		}
	})
}

func TestAViewerWhoseLinkCollapsesGetsNoMoreThanItAsksFor(t *testing.T) {
	for name, c := range map[string]struct {
		lastSec float64
		givesUp bool
		want    int
	}{
		"a fast link":          {lastSec: 0.1, want: 3},
		"a link of 3.2 Mbit/s": {lastSec: 1, want: 3},
		"a link of 800 kbit/s": {lastSec: 4, want: 2},
		"a link of 200 kbit/s": {lastSec: 16, want: 0},
		"a response given up":  {lastSec: 1, givesUp: true, want: 0},
	} {
		r, nowSec := newSmallRig(wanting{kbps: 1600}, 0b1111), 0.0
		for segment, sec := range []float64{0.5, 0.5, 0.5, c.lastSec} {
			givesUp := c.givesUp && segment == 3
			r.ask(segment, 3, nowSec)
			nowSec += sec
			r.Finish(Delivery{SizeBytes: 400e3, Complete: !givesUp, Unmeasured: givesUp}, nowSec)
		}
		r.Request.Report = playback.Report{HasBuffer: true, BufferSec: 3}
		r.ask(4, 0, nowSec)
		if r.Served != c.want || (r.RuledOut == ByLink) != (c.want < 3) {
			t.Errorf("%s: rung %d, bound by %v; want rung %d", name, r.Served, r.RuledOut.Names(), c.want)
		}
	}
}

func TestBaselinesAreBlindButWhatStandsInForTheOriginIsNot(t *testing.T) {
	highest, _ := agent.Written("highest")
	for _, c := range []struct {
		policy agent.Policy
		origin Origin
		want   int
	}{{highest, Healthy, 3}, {agent.DefaultRule(), Failed, 0}} {
		r := newSmallRig(c.policy, 0b1001)
		r.origin = c.origin
		r.ask(0, 1, 0)
		if r.Served != c.want {
			t.Errorf("%s: rung %d, bound by %v", c.policy.Name(), r.Served, r.RuledOut.Names())
		}
	}
}

func TestExpectedFetchFollowsItsOwnOriginDownAndUp(t *testing.T) {
	r := newSmallRig(wanting{kbps: 1600}, 0b0111)
	r.Request.Report = playback.Report{HasBuffer: true, BufferSec: 3, ThroughputMbps: 100}
	decide := func(origin string, rung int, nowSec float64) (served int, probes bool) {
		r.Request.Origin = origin
		r.ask(int(nowSec), rung, nowSec)
		r.Finish(Delivery{SizeBytes: 1e5, Unmeasured: true, Complete: true}, nowSec)
		return r.Served, r.Course.FetchesNext
	}
	decide("slow", 0, 0) // from which it steps up, as an automatic player does
	for range 50 {
		r.edge.Site.NoteFetch(site.FetchTiming{Origin: "slow", SizeBytes: 400e3, FlowSec: 0.01}, 1)
	}
	r.edge.Site.NoteFetch(site.FetchTiming{Origin: "slow", WaitSec: 1, SizeBytes: 400e3, FlowSec: 5}, 10)
	if served, probes := decide("slow", 3, 10); served != 2 || r.RuledOut != ByRescue || probes {
		t.Errorf("after a fetch of 6 s: rung %d, and %+v", served, r.Observation)
	}
	if served, _ := decide("another", 3, 11); served != 3 {
		t.Errorf("another origin: rung %d", served)
	}
	_, first := decide("slow", 3, 25)
	if _, second := decide("slow", 3, 26); !first || second || r.Action != agent.Virtual {
		t.Errorf("one request, which is not made to wait, must lead to a probe; got %t and %t", first, second)
	}
	r.edge.Site.NoteFetch(site.FetchTiming{Origin: "slow", SizeBytes: 400e3, FlowSec: 0.05}, 26)
	if served, _ := decide("slow", 3, 27); served != 3 {
		t.Errorf("after it has recovered: rung %d", served)
	}
}

func TestSegmentIsReplacedOnlyByABetterOne(t *testing.T) {
	for _, c := range []struct{ heldKbps, originMbps, wantKbps float64 }{
		{375, 0.1, 1050}, {1050, 50, 1750}, {1050, 0.1, 1050},
	} {
		r := newRig(wanting{kbps: c.heldKbps}, 0b10010)
		r.rules.NoFloor = true
		for segment := range 5 {
			r.get(segment, 4, 1000+float64(segment)/10, 1000.01+float64(segment)/10)
		}
		r.noteFetchAt(c.originMbps, 1001)
		r.rules.Policy = wanting{kbps: 375}
		r.ask(3, 8, 1001)
		if r.ServedKbps() != c.wantKbps {
			t.Errorf("%+v: got %g", c, r.ServedKbps())
		}
	}
}
