// The simulator has one goroutine, and the race detector would make these trials ten times as slow. `make test-slow`
// runs them.

//go:build !race

package sim

import (
	"fmt"
	"os"
	"testing"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/decide/trial"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/traces"
)

// worst answers with the lowest rung. It does harm only without the floor and the plan.
type worst struct{}

func (worst) Name() string { return "worst" }

func (worst) ChoosesAll() bool { return true }

func (worst) Choose(obs *agent.Observation) (chosen int) {
	for i := range obs.Options {
		if obs.Options[i].Kbps < obs.Options[chosen].Kbps {
			chosen = i
		}
	}
	return chosen
}

// runTrial switches the whole edge as the server does, and reports whether the guard would have fired after any period.
func runTrial(policy agent.Policy, untriedShare float64, seed uint64) (v trial.Verdict, stopped bool) {
	const periodSec, pairs = 600, 8
	s, _ := scenario.Reference("campus")
	s.Viewers = 12
	s.Videos = 12
	s.BackhaulMbps = 7
	s.UntriedShare = untriedShare
	s.CacheBytes = 500e6
	s.RunSec = 2 * pairs * periodSec
	link, _ := traces.New([]traces.Sample{{Seconds: 1000, Mbps: 40 / s.RateScale}})
	run := New(s.Draw(scenario.Links{{link}}, seed),
		Edge{Policy: policy, Eviction: cachepolicy.ByPolicy, CapacityMbps: s.BackhaulMbps}, seed)
	if policy == (worst{}) {
		run.rules.NoFloor, run.rules.NoPlan = true, true
	}
	schedule, periods, last := trial.Schedule{PeriodSec: periodSec, Secret: fmt.Sprint(seed)}, trial.Periods{}, int64(0)
	run.OnArrival = func(a *Arrival) {
		period, treated, settled := schedule.At(run.nowSec)
		if settled {
			periods.Add(period, treated, a.Score.QoE)
		}
		if period != last {
			last, stopped = period, stopped || periods.Verdict().Harms
		}
		run.rules.Plain = !treated || agent.IsExact(policy)
		run.treat(a.viewer)
	}
	run.Run()
	return periods.Verdict(), stopped
}

// TRIALS=all runs a hundred of each, for docs/results.md.
func TestATrialByPeriodsTellsTheTruth(t *testing.T) {
	trials := map[bool]int{false: 12, true: 100}[os.Getenv("TRIALS") == "all"]
	rule, _ := agent.Written("rule")
	exact, _ := agent.Written("exact")
	var shown, imagined, stoppedGood, stoppedHarm int
	for seed := range uint64(trials) {
		if v, stopped := runTrial(rule, 1, seed); stopped {
			stoppedGood++
		} else if v.Lead > v.Interval {
			shown++
		}
		if v, _ := runTrial(exact, 1, seed); v.Lead > v.Interval {
			imagined++
		}
		if _, stopped := runTrial(worst{}, 0, seed); stopped {
			stoppedHarm++
		}
	}
	t.Logf("of %d: a gain shown in %d and stopped in %d, one imagined in %d, harm stopped in %d",
		trials, shown, stoppedGood, imagined, stoppedHarm)
	// A sound trial is wrong a few times in a hundred, so a short run allows for some bad luck.
	allowed := max(trials/10, 3)
	if min(shown, stoppedHarm) < trials-allowed || max(imagined, stoppedGood) > allowed {
		t.Fail()
	}
}
