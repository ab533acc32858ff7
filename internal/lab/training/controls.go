package training

import (
	"context"
	"strconv"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/throughput"
	"github.com/nearhit/nearhit/traces"
)

// Candidates is how many sets of controls a [ControlSearch] runs in each scenario and generation.
const Candidates = 12

// A ControlSearch looks for the controls under which the rule has the best mean [merit] over some scenarios.
type ControlSearch struct {
	Traces        []*traces.Trace
	Scenarios     []scenario.Scenario
	Regressors    *throughput.Regressors
	StallAversion float64
	Generations   int
	Seed          uint64
	RuleOnly      bool   // leaves all but the rule's weights as they are
	OnRun         func() // is called after each simulated run, concurrently
}

// Run begins at the shipped controls.
func (s *ControlSearch) Run(ctx context.Context) (controls.Controls, error) {
	tuned, err := settings(s.Scenarios, s.Traces)
	if err != nil {
		return controls.Controls{}, err
	}
	score := func(generation int, candidates [][]float64) ([]float64, error) {
		contenders := make([]eval.Contender, len(candidates))
		for i, values := range candidates {
			c := s.controlsWith(values)
			contenders[i].Edge = sim.Edge{Policy: agent.Rule(c.Rule), Controls: &c, Regressors: s.Regressors}
		}
		return s.totalMerit(ctx, tuned, contenders, generation)
	}
	var start []float64
	for _, number := range s.numbers(new(controls.Default())) {
		start = append(start, *number)
	}
	best, err := Search{Generations: s.Generations, Pairs: Candidates / 2, Spread: 0.2, Seed: s.Seed, Score: score}.Run(
		start)
	return s.controlsWith(best), err
}

func (s *ControlSearch) numbers(c *controls.Controls) []*float64 {
	if s.RuleOnly {
		return controls.Numbers(&c.Rule)
	}
	return controls.Numbers(c)
}

// controlsWith keeps three digits of each value, because the search resolves no more.
func (s *ControlSearch) controlsWith(values []float64) controls.Controls {
	c := controls.Default()
	numbers := s.numbers(&c)
	for i, value := range values {
		*numbers[i], _ = strconv.ParseFloat(strconv.FormatFloat(value, 'g', 3, 64), 64)
	}
	return c
}

// merit is QoE, less a price on stalls where they are frequent enough to be noticed.
func merit(r *eval.Result, stallAversion float64) float64 {
	const tolerableSec, weight = 0.002, 3
	return r.QoE - weight*stallAversion*max(0, r.StallSec-tolerableSec)
}

// totalMerit runs each contender once in each setting, in worlds that are new for every generation.
func (s *ControlSearch) totalMerit(
	ctx context.Context, all []setting, contenders []eval.Contender, generation int,
) ([]float64, error) {
	totals := make([]float64, len(contenders))
	for n, own := range all {
		seed := s.Seed<<33 + uint64(generation*len(all)+n)
		job := eval.Job{Scenario: own.scenario, Links: own.links, FirstSeed: seed, Seeds: 1, OnRun: s.OnRun}
		results, err := job.Run(ctx, contenders...)
		if err != nil {
			return nil, err
		}
		for i := range results {
			totals[i] += merit(&results[i], s.StallAversion*own.scenario.QualityUnit())
		}
	}
	return totals, nil
}
