package agent_test

import (
	"slices"
	"testing"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
)

// always wants one rung, whatever is asked for.
type always float64

func (always) Name() string     { return "always" }
func (always) ChoosesAll() bool { return true }

func (kbps always) Choose(obs *agent.Observation) int {
	return slices.IndexFunc(obs.Options, func(o agent.Option) bool { return o.Kbps == float64(kbps) })
}

// served takes a request through the core, with rungs 1 and 4 cached, and has it arrive at once.
func served(a *agent.Agent, v *agent.Viewer, policy agent.Policy, number, rung int, nowSec float64) float64 {
	turn, req := &agent.Turn{}, &agent.Request{AllRungs: true, DurationSec: 4, Requested: rung, Place: cachepolicy.Place{Title: 1, PositionSec: float64(4 * number)}}
	req.Bounds.NoFloor = true
	for i, kbps := range nineRungs {
		req.Ladder = append(req.Ladder, agent.Rung{Kbps: kbps, Cached: i == 1 || i == 4, Fetchable: true})
	}
	a.Begin(v, req, policy, nowSec, turn)
	a.Finish(v, turn, agent.Delivery{SizeBytes: 1e5, Complete: true}, nowSec+0.01)
	return nineRungs[turn.Served]
}

func TestSegmentIsReplacedOnlyByABetterOne(t *testing.T) {
	for _, c := range []struct{ heldKbps, originMbps, wantKbps float64 }{{375, 0.1, 1050}, {1050, 50, 1750}, {1050, 0.1, 1050}} {
		a, v := newSteeringAgent(), &agent.Viewer{}
		for number := range 5 {
			served(a, v, always(c.heldKbps), number, 4, 1000+float64(number)/10)
		}
		noteFetchAt(a, c.originMbps, 1001)
		if got := served(a, v, always(375), 3, 8, 1001); got != c.wantKbps {
			t.Errorf("%+v: got %g", c, got)
		}
	}
}

func TestPlayerThatKeepsIdlingHasAFullBuffer(t *testing.T) {
	a, v := newSteeringAgent(), &agent.Viewer{}
	for number := range 4 { // the edge has missed its start
		served(a, v, always(375), 50+number, 1, 1000+3.9*float64(number))
	}
	if got := v.BufferSec(1012); got < 8 {
		t.Errorf("%.1f s of buffer", got)
	}
}
