package training_test

import (
	"strings"
	"testing"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/training"
	"github.com/nearhit/nearhit/traces"
)

func train(t *testing.T, adjust func(*training.PolicySettings)) *training.PolicyRun {
	t.Helper()
	s, _ := scenario.Reference("starved")
	s.Viewers, s.Videos, s.BackhaulMbps, s.CacheBytes, s.RunSec, s.ScoredSec = 8, 4, 2, 200e6, 600, 300
	settings := training.PolicySettings{
		Seed:         1,
		Steps:        600,
		Checkpoints:  2,
		Reward:       agent.DefaultReward(),
		LearningRate: 0.001,
		Lambda:       0.7,
		Discount:     0.9,
	}
	adjust(&settings)
	run, err := training.NewPolicyRun(settings, traces.Generate(1, 10), []scenario.Scenario{s}, nil)
	for err == nil && !run.Done() {
		err = run.Next(t.Context(), 2)
	}
	if err != nil {
		t.Fatal(err)
	}
	return run
}

func TestTheSameCommandGivesTheSameModel(t *testing.T) {
	t.Parallel()
	quick := func(s *training.PolicySettings) { s.LearningRate = 0.01 }
	first, second := train(t, quick), train(t, quick)
	if first.Best.ID() != second.Best.ID() || first.Curve[2] != second.Curve[2] ||
		first.Curve[2].QoE == first.Curve[0].QoE {
		t.Errorf("%v and %v", first.Curve, second.Curve)
	}
	if !strings.Contains(first.Warning(), "worse than the written rule") {
		t.Errorf("at %.3f against the rule's %.3f, the warning is %q", first.BestQoE, first.RuleQoE, first.Warning())
	}
}

func TestARunEndsWithItsBestCheckpoint(t *testing.T) {
	t.Parallel()
	run := train(t, func(s *training.PolicySettings) { s.LearningRate, s.EntropyWeight = 10, 10 })
	if run.BestQoE != max(run.Curve[0].QoE, run.Curve[1].QoE, run.Curve[2].QoE) {
		t.Errorf("the curve is %v, the best %.3f and the rule %.3f", run.Curve, run.BestQoE, run.RuleQoE)
	}
}

func TestFineTuningStartsFromTheGivenModel(t *testing.T) {
	t.Parallel()
	run := train(t, func(s *training.PolicySettings) {
		s.Init = models.Builtin
		s.LearningRate = 10
		s.EntropyWeight = 10
	})
	if builtin, _ := models.Policy(""); run.Best.ID() != builtin.ModelID() {
		t.Errorf("a run that collapses should end with the model that it was given; its curve is %v", run.Curve)
	}
}
