package training

import (
	"context"
	"math/rand/v2"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/a3c/train"
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sim"
)

// FineTune goes on training a model in one site's scenarios alone. Of edge, it takes all but the policy.
func FineTune(
	ctx context.Context, model *a3c.Model, own []scenario.Scenario, links scenario.Links, edge sim.Edge, steps int64,
) (*a3c.Model, error) {
	const workers, discount = 2, 0.9
	curriculum := &Curriculum{isOwnOnly: true}
	for _, s := range own {
		curriculum.own = append(curriculum.own, setting{s, links})
	}
	var environments []train.Environment
	for worker := range uint64(workers) {
		environments = append(environments, &environment{
			curriculum: curriculum, edge: edge, reward: agent.DefaultReward(), allRungs: model.AllRungs,
			discount: discount, rng: rand.New(rand.NewPCG(worker, 0)),
		})
	}
	trainer := train.New(model, train.Config{
		Steps: steps, LearningRate: 3e-4, EntropyWeight: 3e-3, AdvantageScale: 1 / (1 - discount), Lambda: 0.8,
	})
	err := trainer.Run(ctx, environments, steps)
	return trainer.Model(), err
}
