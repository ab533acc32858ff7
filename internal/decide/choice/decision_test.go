package choice

import (
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/decide/site"
)

var nineRungs = []float64{235, 375, 560, 750, 1050, 1750, 2350, 3000, 4300}

// A rig takes one viewer's requests through the core. It is the holdings of every segment.
type rig struct {
	Decision
	rules      Rules
	standing   Standing
	adjust     func(*Bounds)
	origin     Origin
	ladderKbps []float64
	cached     uint32 // a bit for each rung

	edge   *Core
	player Viewer
}

func newRig(policy agent.Policy, cached uint32) *rig {
	planner := plan.NewPlanner(site.New(func() backhaul.Estimate { return backhaul.Estimate{} }), 1e9)
	ledger := cachepolicy.New(cachepolicy.Config{CapacityBytes: 1e9})
	r := &rig{rules: Rules{Policy: policy}, ladderKbps: nineRungs, cached: cached}
	r.edge = NewCore(planner, ledger, Fitted{Controls: controls.Default()})
	r.Request.DurationSec = 4
	return r
}

func (r *rig) sizeBytes(rung int) int64 {
	return int64(125 * r.ladderKbps[rung] * r.Request.DurationSec)
}

func (r *rig) Offer(rung int, source Source) (Offer, bool) {
	offer, isCached := Offer{Key: cachepolicy.Key{byte(rung)}}, r.cached>>rung&1 == 1
	if isCached {
		offer.SizeBytes = r.sizeBytes(rung)
	}
	return offer, source == FromOrigin || (source == FromStore && isCached)
}

func (*rig) CachedAhead(int) uint8    { return 0 }
func (r *rig) Next() (Holdings, bool) { return r, true }
func (*rig) UnfitRungs() uint64       { return 0 }

// ask takes a request up to its delivery.
func (r *rig) ask(segment, rung int, nowSec float64) {
	req := &r.Request
	req.Requested, req.Ladder = rung, req.Ladder[:0]
	req.Place = cachepolicy.Place{Title: 1, PositionSec: req.DurationSec * float64(segment)}
	for _, kbps := range r.ladderKbps {
		req.Ladder = append(req.Ladder, Rung{Kbps: kbps})
	}
	treatment := r.rules.Treat(r.standing)
	if r.adjust != nil {
		r.adjust(&treatment.Bounds)
	}
	r.Arrive(r.edge, &r.player, nil, treatment, nowSec)
	r.Choose(r, r.origin)
	r.Commit()
	r.Lead(r)
}

func (r *rig) get(segment, rung int, fromSec, toSec float64) Outcome {
	r.ask(segment, rung, fromSec)
	return r.Finish(Delivery{SizeBytes: r.sizeBytes(r.Served), Complete: true}, toSec)
}

func (r *rig) noteFetchAt(mbps, nowSec float64) {
	r.edge.Site.NoteFetch(site.FetchTiming{SizeBytes: 1e6, FlowSec: 8 / mbps}, nowSec)
}

// A wanting policy takes the option that is nearest to a bitrate.
type wanting struct {
	kbps float64
	name string
}

func (w wanting) Name() string   { return w.name }
func (wanting) ChoosesAll() bool { return true }

func (w wanting) Choose(obs *agent.Observation) (chosen int) {
	for i, o := range obs.Options {
		if math.Abs(o.Kbps-w.kbps) < math.Abs(obs.Options[chosen].Kbps-w.kbps) {
			chosen = i
		}
	}
	return chosen
}

func learned(tb testing.TB) agent.Policy {
	tb.Helper()
	policy, err := models.Policy("")
	if err != nil {
		tb.Fatal(err)
	}
	return policy
}

func TestBufferEstimate(t *testing.T) {
	r := newRig(agent.DefaultRule(), 1)
	for _, step := range []struct {
		what                                string
		segment                             int
		fromSec, toSec, bufferSec, stallSec float64
	}{
		{"start-up is no stall", 0, 0, 3, 4, 0},
		{"it fills", 1, 3, 4, 7, 0},
		{"a repeat adds nothing", 1, 4, 5, 6, 0},
		{"abandoned", 2, 5, 6, 5, 0},
		{"it runs dry", 2, 6, 13, 4, 2},
		{"it fills", 3, 13, 14, 7, 0},
		{"a pause is no stall", 4, 300, 301, 6, 0},
		{"a seek forwards", 25, 301, 305, 4, 0},
		{"a seek back", 5, 305, 306, 4, 0},
	} {
		r.ask(step.segment, 0, step.fromSec)
		outcome := r.Finish(Delivery{SizeBytes: 500e3, Complete: step.what != "abandoned"}, step.toSec)
		if got := r.player.BufferSec(step.toSec); got != step.bufferSec || outcome.StallSec != step.stallSec {
			t.Errorf("%+v: the buffer is %g s, and the stall %g s", step, got, outcome.StallSec)
		}
	}
}

func TestPlayerThatKeepsIdlingHasAFullBuffer(t *testing.T) {
	r := newRig(agent.DefaultRule(), 1)
	for n := range 4 { // the edge has missed its start
		r.get(50+n, 0, 1000+3.9*float64(n), 1000.01+3.9*float64(n))
	}
	if got := r.player.BufferSec(1012); got < 8 {
		t.Errorf("%.1f s of buffer", got)
	}
}

func TestAnyLadderGetsASoundAnswer(t *testing.T) {
	policy := learned(t)
	rapid.Check(t, func(t *rapid.T) {
		r := newRig(policy, rapid.Uint32().Draw(t, "cached"))
		r.rules.NoCeiling, r.rules.NoFloor = true, true
		r.Request.DurationSec = rapid.Float64Range(0.1, 30).Draw(t, "duration")
		r.ladderKbps = rapid.SliceOfNDistinct(rapid.Float64Range(1, 1e5), 2, 30, rapid.ID).Draw(t, "ladder")
		slices.Sort(r.ladderKbps)
		for segment := range 3 {
			nowSec, rung := 5*float64(segment), rapid.IntRange(0, len(r.ladderKbps)-1).Draw(t, "rung")
			outcome := r.get(segment, rung, nowSec, nowSec+rapid.Float64Range(0, 5).Draw(t, "took"))
			total := 0.0
			for _, option := range r.Observation.Options {
				total += option.Probability
			}
			isCached := r.cached>>r.Served&1 == 1
			if (r.Action == agent.Fetch) == isCached || math.IsNaN(outcome.Reward) || math.Abs(total-1) > 1e-9 {
				t.Fatalf("%s of rung %d: %+v, %+v", r.Action, r.Served, outcome, r.Observation)
			}
		}
	})
}

func TestTheRewardIsThatOfTraining(t *testing.T) {
	r := newRig(wanting{kbps: 1050}, 0)
	r.ask(0, 4, 0)
	r.Guide = agent.Guide{AimKbps: 1050, PricePerMbps: 0.5}
	r.Choose(r, Healthy)
	outcome := r.Finish(Delivery{SizeBytes: 5e5, Complete: true}, 1)
	if want := math.Log(1050.0/235) - 0.5*1.05; math.Abs(outcome.Reward-want) > 1e-6 {
		t.Errorf("the reward is %g, and not the quality less the plan's price, %g", outcome.Reward, want)
	}
}

func TestForwardPassAllocatesNothing(t *testing.T) {
	r := newRig(learned(t), 0b100010001)
	r.rules.NoCeiling, r.rules.NoFloor = true, true
	r.get(0, 2, 0, 1)
	if allocations := testing.AllocsPerRun(100, func() { r.Policy.Choose(&r.Observation) }); allocations != 0 {
		t.Errorf("%g allocations", allocations)
	}
}

// A whole decision: tracking, a regressor, nine options through the actor, and the ledger.
func BenchmarkDecision(b *testing.B) {
	regressors, _ := models.Regressors("")
	for _, policy := range []agent.Policy{learned(b), agent.DefaultRule()} {
		b.Run(policy.Name(), func(b *testing.B) {
			r := newRig(policy, 0b100010001)
			r.rules.NoCeiling, r.rules.NoFloor = true, true
			r.edge.SetFitted(Fitted{controls.Default(), regressors})
			b.ReportAllocs()
			for segment := 0; b.Loop(); segment++ {
				r.get(segment, 2, 4*float64(segment), 4*float64(segment)+2)
			}
		})
	}
}

func TestSlowFetchFromAFastOriginMeasuresTheViewersLink(t *testing.T) {
	linkMbps := func(originMbps float64) float64 {
		exact, _ := agent.Written("exact")
		r := newRig(exact, 0)
		r.ladderKbps = []float64{1000}
		for segment := range 8 {
			sec := 8 * float64(segment)
			r.noteFetchAt(originMbps, sec)
			r.get(segment, 0, sec, sec+8)
		}
		if !r.player.Link.WasTimed {
			return 0
		}
		return r.player.Link.Mbps()
	}
	if fast, slow := linkMbps(20), linkMbps(0.5); math.Abs(fast-0.5) > 0.01 || slow != 0 {
		t.Errorf("fetches at 0.5 Mbit/s show a link of %.2f from a fast origin, and %.2f from a slow one", fast, slow)
	}
}
