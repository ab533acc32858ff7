package training

import (
	"context"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/throughput"
	"github.com/nearhit/nearhit/traces"
)

// RuleCandidates is how many rules [TuneRule] runs in each scenario and generation.
const RuleCandidates = 12

// TuneRule searches from the default rule for the weights with the best mean [merit] over the scenarios.
// It calls onRun, concurrently, after each simulated run.
func TuneRule(ctx context.Context, all []*traces.Trace, scenarios []scenario.Scenario, regressors *throughput.Regressors,
	stallAversion float64, generations int, seed uint64, onRun func(),
) (agent.Rule, error) {
	tuned, err := settings(scenarios, all)
	if err != nil {
		return agent.Rule{}, err
	}
	rule := func(weights []float64) agent.Rule {
		r := agent.Rule{AllRungs: true}
		for i, weight := range r.Weights() {
			*weight = weights[i]
		}
		return r
	}
	score := func(generation int, candidates [][]float64) ([]float64, error) {
		contenders := make([]eval.Contender, len(candidates))
		for i, weights := range candidates {
			contenders[i].Edge = sim.Edge{Policy: rule(weights), Regressors: regressors}
		}
		return totalQoE(ctx, tuned, contenders, stallAversion, seed, generation, onRun)
	}
	var start []float64
	for _, weight := range new(agent.DefaultRule()).Weights() {
		start = append(start, *weight)
	}
	best, err := Search{Generations: generations, Pairs: RuleCandidates / 2, Spread: 0.3, Seed: seed, Score: score}.Run(start)
	if err != nil {
		return agent.Rule{}, err
	}
	return rule(best), nil
}

// merit is QoE, less a price on stalls where they are frequent enough to be noticed.
func merit(r *eval.Result, stallAversion float64) float64 {
	const tolerableSec, weight = 0.002, 3
	return r.QoE - weight*stallAversion*max(0, r.StallSec-tolerableSec)
}

// totalQoE runs each contender once in each setting, in worlds that are new for every generation of a search.
func totalQoE(ctx context.Context, all []setting, contenders []eval.Contender, stallAversion float64, seed uint64, generation int, onRun func()) ([]float64, error) {
	totals := make([]float64, len(contenders))
	for n, s := range all {
		job := eval.Job{Scenario: s.scenario, Links: s.links, FirstSeed: seed<<33 + uint64(generation*len(all)+n), Seeds: 1, OnRun: onRun}
		results, err := job.Run(ctx, contenders...)
		if err != nil {
			return nil, err
		}
		for i := range results {
			totals[i] += merit(&results[i], stallAversion*s.scenario.QualityUnit())
		}
	}
	return totals, nil
}
