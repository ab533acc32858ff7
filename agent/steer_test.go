package agent_test

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
)

var nineRungs = []float64{235, 375, 560, 750, 1050, 1750, 2350, 3000, 4300}

func newSteeringAgent() *agent.Agent {
	return agent.New(cachepolicy.New(cachepolicy.Config{CapacityBytes: 1e9}), nil, agent.DefaultReward())
}

func noteFetchAt(a *agent.Agent, mbps, nowSec float64) {
	a.NoteFetch(agent.FetchTiming{SizeBytes: 1e6, FlowSec: 8 / mbps}, nowSec)
}

// steered takes a request through all steps, with only rung 1 cached.
func steered(a *agent.Agent, v *agent.Viewer, class agent.Class, number, rung int, nowSec float64) *agent.Turn {
	turn, req := &agent.Turn{}, &agent.Request{
		AllRungs: true, DurationSec: 4, Requested: rung, Place: cachepolicy.Place{Title: 1, PositionSec: float64(4 * number)}, Bounds: agent.Bounds{Class: class},
	}
	for i, kbps := range nineRungs {
		req.Ladder = append(req.Ladder, agent.Rung{Kbps: kbps, Cached: i == 1, Fetchable: true, SizeBytes: int64(kbps * 500)})
	}
	exact, _ := agent.Written("exact")
	a.Arrive(v, req, nowSec, turn)
	a.Choose(v, req, exact, nowSec, turn)
	a.Commit(v, req, nowSec, turn)
	if a.Steers(req, agent.DefaultRule(), nowSec) {
		a.Steer(v, req, agent.DefaultRule(), nowSec, turn)
	}
	return turn
}

func TestPacingLeavesHalfTheBufferAndSparesStartsAndPinnedViewers(t *testing.T) {
	paced := 0
	rapid.Check(t, func(t *rapid.T) {
		a, v, nowSec, number, sinceStart := newSteeringAgent(), &agent.Viewer{}, 1000.0, 0, 0
		class, originMbps := agent.Class(rapid.IntRange(0, 2).Draw(t, "class")), rapid.SampledFrom([]float64{0.5, 2, 100}).Draw(t, "origin")
		asked := map[int]bool{}
		for range 30 {
			if rapid.IntRange(0, 15).Draw(t, "seek") == 7 {
				number, sinceStart = number+100, 0
			}
			rung := rapid.SampledFrom([]int{1, 1, 8, 4}).Draw(t, "rung")
			asked[rung] = true
			noteFetchAt(a, originMbps, nowSec)
			turn, sizeBytes := steered(a, v, class, number, rung, nowSec), int64(nineRungs[rung]*500)
			holdSec := turn.Course.HoldSec(sizeBytes)
			if holdSec > 0 {
				paced++
				if holdSec > v.BufferSec(nowSec)/2 || sinceStart < 2+int(class) || class == agent.Recorder || originMbps == 100 || len(asked) == 1 {
					t.Fatalf("held for %.1f s with %.1f s of buffer, %d segments after a start", holdSec, v.BufferSec(nowSec), sinceStart)
				}
			}
			nowSec += max(holdSec, rapid.Float64Range(0.01, 6).Draw(t, "took"))
			a.Finish(v, turn, agent.Delivery{SizeBytes: sizeBytes, Complete: true, Held: holdSec > 0}, nowSec)
			number, sinceStart = number+1, sinceStart+1
		}
	})
	if paced == 0 {
		t.Error("nothing was ever paced")
	}
}

func TestManifestIsThinnedOnlyUnderLastingCongestionForFastViewers(t *testing.T) {
	const onlyThreeRungs = 0b011101110
	for _, c := range []struct {
		forSec, originMbps, linkMbps float64
		want                         uint64
	}{{900, 1, 50, onlyThreeRungs}, {300, 1, 50, 0}, {900, 8, 50, 0}, {900, 1, 3, 0}} {
		a, v, nowSec := newSteeringAgent(), &agent.Viewer{}, 1000.0
		for number := 0; nowSec < 1000+c.forSec; number, nowSec = number+1, nowSec+4 {
			noteFetchAt(a, c.originMbps, nowSec)
			a.Finish(v, steered(a, v, agent.Recorder, number, 1, nowSec), agent.Delivery{SizeBytes: 1e6, Complete: true}, nowSec+8/c.linkMbps)
		}
		if got := a.Thin(nineRungs, "", agent.DefaultRule(), nowSec); got != c.want || a.Thin(nineRungs, "", agent.DefaultRule(), nowSec+200) != 0 {
			t.Errorf("%+v: %09b", c, got)
		}
	}
}

func TestSegmentThatIsAskedForAgainAtThePlayheadIsNotHeld(t *testing.T) {
	a, v, nowSec := newSteeringAgent(), &agent.Viewer{}, 1000.0
	for number, rung := range []int{1, 8, 1, 1, 1, 1, 1} {
		noteFetchAt(a, 0.5, nowSec)
		turn := steered(a, v, agent.Tried, number, rung, nowSec)
		nowSec += 0.01
		a.Finish(v, turn, agent.Delivery{SizeBytes: 1e6, Complete: true}, nowSec)
	}
	if ahead, again := steered(a, v, agent.Tried, 7, 8, nowSec), steered(a, v, agent.Tried, 0, 8, nowSec); ahead.Course.MaxSec == 0 || again.Course.MaxSec > 0 {
		t.Errorf("ahead: %+v, again: %+v", ahead.Course.Steering, again.Course.Steering)
	}
}

func TestLimitLeavesARungThatShakaCannotHaveShunned(t *testing.T) {
	a, v, nowSec := newSteeringAgent(), &agent.Viewer{}, 1000.0
	for number := range 30 {
		noteFetchAt(a, 0.3, nowSec)
		rung, special := map[int]int{0: 8, 5: 0}[number]
		if !special {
			rung = 1
		}
		turn := steered(a, v, agent.Untried, number, rung, nowSec)
		if recent := number > 5 && number < 14; number > 0 && (recent || number < 5 || number > 17) && turn.Course.Limits == recent {
			t.Errorf("segment %d: %+v", number, turn.Course.Steering)
		}
		a.Finish(v, turn, agent.Delivery{SizeBytes: 1e6, Complete: true}, nowSec+0.1)
		nowSec += min(4, float64(number)+0.1)
	}
}
