package training

import (
	"context"
	"math"
	"slices"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/sim"
)

// Calibrate searches for the best model's prices, and keeps them if they do better on the validation traces.
//
// The reward only estimates what a choice does to other viewers. The prices take
// up its bias, for they are scored by the QoE of the whole edge.
func (r *PolicyRun) Calibrate(ctx context.Context, onGeneration func()) error {
	if r.settings.Calibrations < 1 {
		return nil
	}
	const scorePerLogWeight = 3
	priced := func(weights []float64) *a3c.Model {
		model := r.Best.Clone()
		model.Prices = append(model.Prices, make([]float32, len(weights)-len(model.Prices))...)
		for i, weight := range weights {
			model.Prices[i] += float32(scorePerLogWeight * math.Log(weight))
		}
		return model
	}
	score := func(generation int, candidates [][]float64) ([]float64, error) {
		defer onGeneration()
		contenders := make([]eval.Contender, len(candidates))
		for i, weights := range candidates {
			policy, err := agent.NewLearned(priced(weights))
			if err != nil {
				return nil, err
			}
			contenders[i].Edge = sim.Edge{Policy: policy, Regressors: r.regressors}
		}
		return totalQoE(ctx, r.calibration, contenders, r.settings.StallAversion, r.settings.Seed, generation, nil)
	}
	start := slices.Repeat([]float64{1}, len(r.Best.OptionFeatures))
	best, err := Search{Generations: r.settings.Calibrations, Pairs: 6, Spread: 0.25, Seed: r.settings.Seed, Score: score}.Run(start)
	if err != nil {
		return err
	}
	return r.consider(ctx, priced(best))
}
