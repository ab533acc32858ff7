package training

import (
	"context"
	"math"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/sim"
)

// startPrices are where searches from zero end on the training traces. Above all they favour
// unbroken runs of one rendition, which spare later viewers a switch.
var startPrices = map[string]float64{"fetch": -0.8, "switch_size": -1.8, "size": 0.8, "next_cached": 2, "ahead_cached": 2.8, "fetch_congestion": -0.7, "fetch_slowdown": -0.7, "fetch_later": 0.7}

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
		model.Prices = make([]float32, len(weights))
		for i, weight := range weights {
			model.Prices[i] = float32(scorePerLogWeight * math.Log(weight))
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
		return totalQoE(ctx, r.calibration, contenders, r.settings.StallAversion, r.settings.Seed, generation)
	}
	var start []float64
	for _, name := range r.Best.OptionFeatures {
		start = append(start, math.Exp(startPrices[name]/scorePerLogWeight))
	}
	best, err := Search{Generations: r.settings.Calibrations, Pairs: 6, Spread: 0.25, Seed: r.settings.Seed, Score: score}.Run(start)
	if err != nil {
		return err
	}
	return r.consider(ctx, priced(best))
}
