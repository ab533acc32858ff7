// Package simulate scores a policy of your own in nearhit's simulator, just as `nearhit eval` scores the built-in ones.
package simulate

import (
	"context"
	"errors"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/traces"
)

// A Result has means for each segment, over all seeds.
type Result struct {
	// Score says in words what the scenario means by QoE.
	Score string

	QoE, BitrateKbps, StallSec, BackhaulMbps float64
	// SeedQoE has each run's QoE. A seed gives every policy the same viewers, so compare them seed by seed.
	SeedQoE []float64
}

// Run plays a scenario with the seeds from 1 up, on all cores, so the policy must be safe for concurrent use.
// The scenario is a name or a file, as for `nearhit eval --scenario`.
func Run(
	ctx context.Context, policy agent.Policy, scenarioName string, links []*traces.Trace, seeds int,
) (Result, error) {
	if policy == nil || seeds < 1 {
		return Result{}, errors.New("a simulation needs a policy and at least one seed")
	}
	job := eval.Job{FirstSeed: 1, Seeds: seeds}
	regressors, err := models.Regressors("")
	if err == nil {
		job.Scenario, err = scenario.Load(scenarioName)
	}
	if err == nil {
		job.Links, err = job.Scenario.Links(links)
	}
	if err != nil {
		return Result{}, err
	}
	results, err := job.Run(ctx, eval.Contender{Edge: sim.Edge{Policy: policy, Regressors: regressors}})
	if err != nil {
		return Result{}, err
	}
	r := &results[0]
	return Result{job.Scenario.Score(), r.QoE, r.BitrateKbps, r.StallSec, r.BackhaulMbps, r.SeedQoE}, nil
}
