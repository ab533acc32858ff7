package agent_test

import (
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
)

// A wilful policy takes the option that it is told to, counted from the last.
type wilful struct{ pick *int }

func (wilful) Name() string { return "wilful" }

func (wilful) ChoosesAll() bool { return true }

func (w wilful) Choose(obs *agent.Observation) int {
	return len(obs.Options) - 1 - *w.pick%len(obs.Options)
}

var fourRungs = []float64{200, 400, 800, 1600}

// requestFor returns one for a segment of 2 s. cached has a bit for each rung.
func requestFor(number, rung int, cached uint) *agent.Request {
	req := &agent.Request{DurationSec: 2, Requested: rung, Place: cachepolicy.Place{Title: 1, PositionSec: 2 * float64(number)}}
	for i, kbps := range fourRungs {
		req.Ladder = append(req.Ladder, agent.Rung{Kbps: kbps, Key: cachepolicy.Key{byte(number), byte(i)}, Cached: cached>>i&1 == 1, SizeBytes: int64(kbps * 250)})
	}
	return req
}

func newCore() *agent.Agent {
	return agent.New(cachepolicy.New(cachepolicy.Config{CapacityBytes: 1e9}), nil, agent.DefaultReward())
}

func TestNoPolicyBreaksABound(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var viewer agent.Viewer
		var turn agent.Turn
		core, pick, highest := newCore(), 0, 0
		for number := range rapid.IntRange(1, 12).Draw(t, "segments") {
			req := requestFor(number, rapid.IntRange(0, 3).Draw(t, "rung"), rapid.UintRange(0, 15).Draw(t, "cached"))
			req.Bounds = agent.Bounds{
				Class:    rapid.SampledFrom([]agent.Class{agent.Tried, agent.Tried, agent.Untried, agent.Recorder}).Draw(t, "class"),
				SaveData: rapid.Bool().Draw(t, "saves"), Unclear: rapid.Bool().Draw(t, "unclear"), NoCeiling: rapid.Bool().Draw(t, "lifted"),
			}
			req.AllRungs = rapid.Bool().Draw(t, "all")
			for i := range req.Ladder {
				req.Ladder[i].Fetchable = true
			}
			pick, highest = rapid.IntRange(0, 3).Draw(t, "pick"), max(highest, req.Requested)
			core.Begin(&viewer, req, wilful{&pick}, float64(number), &turn)
			core.Finish(&viewer, &turn, agent.Delivery{SizeBytes: req.Ladder[turn.Served].SizeBytes, Complete: true}, float64(number)+0.01)
			most := highest
			if b := req.Bounds; b.SaveData || b.Unclear || b.Class != agent.Tried {
				most = req.Requested
			} else if b.NoCeiling {
				most = 3
			}
			// All is fast here, so nothing lifts the floor.
			if turn.Served < req.Requested || turn.Served > most {
				t.Fatalf("rung %d was served for %d, under %+v", turn.Served, req.Requested, req.Bounds)
			}
		}
	})
}

func TestAViewerWhoseLinkCollapsesGetsNoMoreThanItAsksFor(t *testing.T) {
	for name, c := range map[string]struct {
		lastSec                float64
		givesUp, originFailing bool
		want                   int
	}{
		"a fast link":              {lastSec: 0.1, want: 3},
		"a link of 3.2 Mbit/s":     {lastSec: 1, want: 3},
		"a link of 800 kbit/s":     {lastSec: 4, want: 2},
		"a link of 200 kbit/s":     {lastSec: 16, want: 0},
		"a response given up":      {lastSec: 1, givesUp: true, want: 0},
		"one that the origin lost": {lastSec: 1, givesUp: true, originFailing: true, want: 3},
	} {
		var viewer agent.Viewer
		var turn agent.Turn
		core, highest, nowSec := newCore(), wilful{new(int)}, 0.0
		for number, sec := range []float64{0.5, 0.5, 0.5, c.lastSec} {
			givesUp := c.givesUp && number == 3
			core.Begin(&viewer, requestFor(number, 3, 0b1111), highest, nowSec, &turn)
			nowSec += sec
			core.Finish(&viewer, &turn, agent.Delivery{SizeBytes: 400e3, Complete: !givesUp, Unmeasured: givesUp}, nowSec)
		}
		req := requestFor(4, 0, 0b1111)
		req.AllRungs, req.Bounds.OriginFailing, req.Report = true, c.originFailing, agent.Report{HasBuffer: true, BufferSec: 3}
		core.Begin(&viewer, req, highest, nowSec, &turn)
		if turn.Served != c.want || (turn.BoundBy == agent.ByLink) != (c.want < 3) {
			t.Errorf("%s: rung %d, bound by %v; want rung %d", name, turn.Served, turn.BoundBy.Names(), c.want)
		}
	}
}

func TestBaselinesAreBlindUnlessTheyStandIn(t *testing.T) {
	highest, _ := agent.Written("highest")
	for standsIn, want := range map[bool]int{false: 3, true: 1} {
		req, turn := requestFor(0, 1, 0b1001), agent.Turn{}
		req.Bounds.EvenBaselines = standsIn
		newCore().Begin(&agent.Viewer{}, req, highest, 0, &turn)
		if turn.Served != want || slices.Equal(turn.BoundBy.Names(), []string{"ceiling", "by-hand"}) != standsIn {
			t.Errorf("rung %d, bound by %v", turn.Served, turn.BoundBy.Names())
		}
	}
}

func TestExpectedFetchFollowsItsOwnOriginDownAndUp(t *testing.T) {
	var viewer agent.Viewer
	core, fetches := newCore(), 3 // it asks for the fetch, which is the first of four options
	decide := func(origin string, nowSec float64) (turn agent.Turn) {
		req := requestFor(int(nowSec), 3, 0b0111)
		req.Origin, req.Report = origin, agent.Report{HasBuffer: true, BufferSec: 3, ThroughputMbps: 100}
		core.Begin(&viewer, req, wilful{&fetches}, nowSec, &turn)
		core.Finish(&viewer, &turn, agent.Delivery{SizeBytes: 1e5, Unmeasured: true, Complete: true}, nowSec)
		return turn
	}
	var first agent.Turn // from which it steps up, as an automatic player does
	core.Begin(&viewer, requestFor(0, 0, 0b0001), wilful{&fetches}, 0, &first)
	core.Finish(&viewer, &first, agent.Delivery{Unmeasured: true, Complete: true}, 0)
	for range 50 {
		core.NoteFetch(agent.FetchTiming{Origin: "slow", SizeBytes: 400e3, FlowSec: 0.01}, 1)
	}
	core.NoteFetch(agent.FetchTiming{Origin: "slow", WaitSec: 1, SizeBytes: 400e3, FlowSec: 5}, 10)
	if turn := decide("slow", 10); math.Abs(turn.Observation.Options[0].DownloadSec-6) > 0.5 || turn.Served != 2 || turn.BoundBy != agent.ByRescue || turn.Probe {
		t.Errorf("after a fetch of 6 s: %+v", turn)
	}
	if turn := decide("another", 11); turn.Served != 3 {
		t.Errorf("another origin: %+v", turn)
	}
	if first, second := decide("slow", 25), decide("slow", 26); !first.Probe || second.Probe || first.Action != agent.Virtual {
		t.Errorf("one viewer, who is not made to wait, must be asked to probe; got %t and %t", first.Probe, second.Probe)
	}
	core.NoteFetch(agent.FetchTiming{Origin: "slow", SizeBytes: 400e3, FlowSec: 0.05}, 26)
	if turn := decide("slow", 27); turn.Served != 3 {
		t.Errorf("after it has recovered: %+v", turn)
	}
}

func TestOnlyAWidePolicyOfAWillingCallerHasTheWholeChoice(t *testing.T) {
	narrow := agent.DefaultRule()
	narrow.AllRungs = false
	for _, c := range []struct {
		policy   agent.Policy
		allRungs bool
		cached   uint
		options  int
	}{
		{agent.DefaultRule(), true, 0b0101, 4}, {agent.DefaultRule(), true, 0b0100, 4},
		{agent.DefaultRule(), false, 0b0101, 0}, {narrow, true, 0b0101, 0}, {narrow, true, 0b0100, 2},
	} {
		req, turn := requestFor(0, 0, c.cached), agent.Turn{}
		req.AllRungs, req.Bounds.NoCeiling = c.allRungs, true
		for i := range req.Ladder {
			req.Ladder[i].Fetchable = true
		}
		newCore().Begin(&agent.Viewer{}, req, c.policy, 0, &turn)
		if len(turn.Observation.Options) != c.options || (turn.Action == agent.Fetch) == req.Ladder[turn.Served].Cached {
			t.Errorf("%+v: %+v", c, turn)
		}
	}
}
