package agent_test

import (
	"fmt"
	"math"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/decide/models"
)

func Example() {
	ledger := cachepolicy.New(cachepolicy.Config{CapacityBytes: 1e9})
	core := agent.New(ledger, nil, agent.DefaultReward())
	request := agent.Request{DurationSec: 4, Requested: 0, Ladder: []agent.Rung{
		{Kbps: 600, Key: cachepolicy.Key{1}},
		{Kbps: 1000, Key: cachepolicy.Key{2}, Cached: true, SizeBytes: 500e3},
	}}
	policy, _ := agent.Written("closest")
	var viewer agent.Viewer
	var turn agent.Turn
	core.Begin(&viewer, &request, policy, 0, &turn)
	outcome := core.Finish(&viewer, &turn, agent.Delivery{SizeBytes: 500e3, Complete: true}, 1)
	fmt.Printf("%s: %g kbit/s, QoE %.2f\n", turn.Action, request.Ladder[turn.Served].Kbps, outcome.QoE)
	// Output: virtual: 1000 kbit/s, QoE 0.51
}

type playback struct {
	core   *agent.Agent
	policy agent.Policy
	viewer agent.Viewer
	turn   agent.Turn
	req    agent.Request
}

func newPlayback(tb testing.TB) *playback {
	tb.Helper()
	policy, err := models.Policy("")
	if err != nil {
		tb.Fatal(err)
	}
	regressors, _ := models.Regressors("")
	p := &playback{core: agent.New(cachepolicy.New(cachepolicy.Config{CapacityBytes: 1e9}), regressors, agent.DefaultReward()), policy: policy}
	p.req = agent.Request{DurationSec: 4, Requested: 2, Place: cachepolicy.Place{Title: 1}}
	for i, kbps := range []float64{350, 600, 1000, 2000, 3000} {
		p.req.Ladder = append(p.req.Ladder, agent.Rung{Kbps: kbps, Key: cachepolicy.Key{byte(i)}, Cached: i != 2, SizeBytes: int64(kbps * 500)})
	}
	return p
}

func (p *playback) get(positionSec, fromSec, toSec float64, complete bool) agent.Outcome {
	p.req.Place.PositionSec = positionSec
	p.core.Begin(&p.viewer, &p.req, p.policy, fromSec, &p.turn)
	return p.core.Finish(&p.viewer, &p.turn, agent.Delivery{SizeBytes: 500e3, Complete: complete}, toSec)
}

func TestBufferEstimate(t *testing.T) {
	p := newPlayback(t)
	for _, step := range []struct {
		what                                             string
		positionSec, fromSec, toSec, bufferSec, stallSec float64
	}{
		{"start-up is no stall", 0, 0, 3, 4, 0},
		{"it fills", 4, 3, 4, 7, 0},
		{"a repeat adds nothing", 4, 4, 5, 6, 0},
		{"abandoned", 8, 5, 6, 5, 0},
		{"it runs dry", 8, 6, 13, 4, 2},
		{"it fills", 12, 13, 14, 7, 0},
		{"a pause is no stall", 16, 300, 301, 6, 0},
		{"a seek forwards", 100, 301, 305, 4, 0},
		{"a seek back", 20, 305, 306, 4, 0},
	} {
		outcome := p.get(step.positionSec, step.fromSec, step.toSec, step.what != "abandoned")
		if got := p.viewer.BufferSec(step.toSec); got != step.bufferSec || outcome.StallSec != step.stallSec {
			t.Errorf("%s: buffer %g s and stall %g s, want %g and %g", step.what, got, outcome.StallSec, step.bufferSec, step.stallSec)
		}
	}
}

func TestOnlyTheRequestOrACachedRenditionIsServed(t *testing.T) {
	p, nowSec := newPlayback(t), 0.0
	rapid.Check(t, func(t *rapid.T) {
		p.req.Ladder, p.req.DurationSec = nil, rapid.Float64Range(0.1, 30).Draw(t, "duration")
		kbps := 0.0
		for i, cached := range rapid.SliceOfN(rapid.Bool(), 1, 30).Draw(t, "cached") {
			kbps += rapid.Float64Range(1, 9000).Draw(t, "step")
			p.req.Ladder = append(p.req.Ladder, agent.Rung{Kbps: kbps, Key: cachepolicy.Key{byte(i)}, Cached: cached, SizeBytes: rapid.Int64Range(1, 1e9).Draw(t, "size")})
		}
		p.req.Requested = rapid.IntRange(0, len(p.req.Ladder)-1).Draw(t, "requested")
		nowSec += 5
		outcome := p.get(nowSec, nowSec, nowSec+rapid.Float64Range(0, 5).Draw(t, "took"), true)
		if (p.turn.Action == agent.Fetch) == p.req.Ladder[p.turn.Served].Cached || (p.turn.Action == agent.Virtual) == (p.turn.Served == p.req.Requested) || math.IsNaN(outcome.Reward) {
			t.Fatalf("%+v, %+v", p.turn, outcome)
		}
		total := 0.0
		for _, option := range p.turn.Observation.Options {
			total += option.Probability
		}
		if p.turn.Action != agent.Hit && math.Abs(total-1) > 1e-9 {
			t.Fatalf("the probabilities sum to %g", total)
		}
	})
}

func TestForwardPassAllocatesNothing(t *testing.T) {
	p := newPlayback(t)
	p.get(0, 0, 1, true)
	if allocations := testing.AllocsPerRun(100, func() { p.policy.Choose(&p.turn.Observation) }); allocations != 0 {
		t.Errorf("%g allocations", allocations)
	}
}

// A whole decision: tracking, both regressors' turn, nine options through the actor, and the ledger.
func BenchmarkDecision(b *testing.B) {
	learned := newPlayback(b).policy
	for _, policy := range []agent.Policy{learned, agent.DefaultRule()} {
		b.Run(policy.Name(), func(b *testing.B) {
			p := newPlayback(b)
			p.policy, p.req.AllRungs, p.req.Bounds, p.req.Ladder = policy, true, agent.Bounds{NoCeiling: true, NoFloor: true}, nil
			for i, kbps := range []float64{235, 375, 560, 750, 1050, 1750, 2350, 3000, 4300} {
				p.req.Ladder = append(p.req.Ladder, agent.Rung{Kbps: kbps, Key: cachepolicy.Key{byte(i)}, Cached: i%4 == 0, Fetchable: true, SizeBytes: int64(kbps * 500)})
			}
			b.ReportAllocs()
			for sec := 0.0; b.Loop(); sec += 4 {
				p.get(sec, sec, sec+2, true)
			}
		})
	}
}

func TestSlowFetchFromAFastOriginMeasuresTheViewersLink(t *testing.T) {
	linkMbps := func(originMbps float64) float64 {
		p := newPlayback(t)
		p.policy, _ = agent.Written("exact")
		for i := range 8 {
			sec := 8 * float64(i)
			p.core.NoteFetch(agent.FetchTiming{SizeBytes: 1e6, FlowSec: 8 / originMbps}, sec)
			p.core.Arrive(&p.viewer, &p.req, sec, &p.turn)
			p.core.Choose(&p.viewer, &p.req, p.policy, sec, &p.turn)
			p.core.Finish(&p.viewer, &p.turn, agent.Delivery{SizeBytes: 500e3, Complete: true}, sec+8)
		}
		return p.turn.Observation.AccessMbps
	}
	if fast, slow := linkMbps(20), linkMbps(0.5); math.Abs(fast-0.5) > 0.01 || slow <= fast {
		t.Errorf("fetches at 0.5 Mbit/s show a link of %.2f from a fast origin, and %.2f from a slow one", fast, slow)
	}
}
