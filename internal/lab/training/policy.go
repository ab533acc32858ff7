package training

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/a3c/train"
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/throughput"
	"github.com/nearhit/nearhit/traces"
)

// PolicySettings are the choices that a resumed run must keep.
type PolicySettings struct {
	Seed        uint64
	Steps       int64
	Checkpoints int
	PaperState  bool
	// AsPublished trains in the given scenarios alone, and without the bounds on how far a viewer is overruled.
	AsPublished   bool
	Init          string // the model to start from, if any
	Reward        agent.Reward
	LearningRate  float64
	EntropyWeight float64
	Lambda        float64
	Discount      float64
	// StallAversion counts where models are compared; see merit.
	StallAversion float64
}

// PaperSettings are those of the LFBM paper's agent. The paper does not state the optimiser's.
func PaperSettings(steps int64) PolicySettings {
	return PolicySettings{
		Seed: 1, Steps: steps, Checkpoints: 4, PaperState: true, AsPublished: true, Reward: agent.PaperReward(),
		LearningRate: 0.002, EntropyWeight: 0.015, Lambda: 0.8, Discount: 0.9,
	}
}

// A CurvePoint is the QoE on the validation traces after so many steps.
type CurvePoint struct {
	Steps int64
	QoE   float64
}

// Progress is what a run has found so far.
type Progress struct {
	Curve   []CurvePoint
	RuleQoE float64 // on the same validation runs
	Best    *a3c.Model
	BestQoE float64
}

// A PolicyRun trains one policy.
type PolicyRun struct {
	Progress

	settings     PolicySettings
	trainer      *train.Trainer
	curriculum   *Curriculum
	validation   []setting
	edge         sim.Edge // but for its policy
	environments []train.Environment
}

// NewPolicyRun prepares a run. Checkpoints are chosen on the own scenarios if
// there are any, and else on the reference scenarios.
func NewPolicyRun(
	s PolicySettings, all []*traces.Trace, own []scenario.Scenario, regressors *throughput.Regressors,
) (*PolicyRun, error) {
	if s.Steps < 1 || s.Checkpoints < 1 {
		return nil, errors.New("--steps and --checkpoints must be at least 1")
	}
	if !(s.Discount > 0 && s.Discount < 1 && s.Lambda >= 0 && s.Lambda <= 1 && s.LearningRate > 0 &&
		s.EntropyWeight >= 0) {
		return nil, errors.New(
			"--discount and --lambda must lie between 0 and 1, --learning-rate above 0, and --entropy not below")
	}
	fit, validation := Split(all)
	r := &PolicyRun{settings: s, edge: sim.Edge{Regressors: regressors, Unbounded: s.AsPublished}}
	var err error
	if r.curriculum, err = NewCurriculum(fit, own); err != nil {
		return nil, err
	}
	r.curriculum.isOwnOnly = r.curriculum.isOwnOnly || s.AsPublished
	if len(own) == 0 {
		own = references()
	}
	if r.validation, err = settings(own, validation); err != nil {
		return nil, err
	}
	features := agent.WideFeatures
	if s.PaperState {
		features = agent.PaperFeatures
	}
	config := train.Config{
		Steps: s.Steps, LearningRate: s.LearningRate, EntropyWeight: s.EntropyWeight,
		AdvantageScale: 1 / (1 - s.Discount), Lambda: s.Lambda,
	}
	state, option := features()
	model := a3c.NewSized(state, option, 32, 16, s.Seed) // small enough for nine options in ten microseconds
	model.AllRungs = !s.PaperState
	if s.Init != "" {
		if model, err = models.Network(s.Init); err != nil {
			return nil, err
		}
	}
	r.trainer = train.New(model, config)
	return r, nil
}

// Score names the QoE that it is trained and validated for.
func (r *PolicyRun) Score() string { return r.validation[0].scenario.Score() }

// Steps returns the number of decisions learned from. It may be called while Next runs.
func (r *PolicyRun) Steps() int64 { return r.trainer.Steps() }

// Done reports whether the last checkpoint has been reached.
func (r *PolicyRun) Done() bool { return len(r.Curve) > r.settings.Checkpoints }

// Next trains up to the next checkpoint and validates it. workers may be 0 for one per core.
func (r *PolicyRun) Next(ctx context.Context, workers int) error {
	if workers < 1 {
		workers = runtime.GOMAXPROCS(0)
	}
	if len(r.Curve) == 0 {
		if err := r.begin(ctx); err != nil {
			return err
		}
	}
	for len(r.environments) < workers {
		r.environments = append(r.environments, &environment{
			curriculum: r.curriculum, edge: r.edge, reward: r.settings.Reward,
			ageEvents: int(min(25000, r.settings.Steps/2)),
			allRungs:  r.Best.AllRungs, discount: r.settings.Discount,
			rng: rand.New(rand.NewPCG(r.settings.Seed, uint64(r.Steps())<<16+uint64(len(r.environments)))),
		})
	}
	untilSteps := r.settings.Steps * int64(len(r.Curve)) / int64(r.settings.Checkpoints)
	if err := r.trainer.Run(ctx, r.environments, untilSteps); err != nil {
		return err
	}
	return r.consider(ctx, r.trainer.Model())
}

// begin validates the rule and the model that the run starts with, which stays the best unless a later one beats it.
func (r *PolicyRun) begin(ctx context.Context) (err error) {
	if r.RuleQoE, err = r.validate(ctx, agent.DefaultRule()); err != nil {
		return err
	}
	return r.consider(ctx, r.trainer.Model())
}

// Warning says in what way the best model is a disappointment, or is empty.
func (r *PolicyRun) Warning() string {
	const noise = 0.005
	switch {
	case r.BestQoE < r.RuleQoE-noise:
		return fmt.Sprintf("this model is worse than the written rule, at a validation QoE of %.3f against %.3f; "+
			"use --policy rule, or train with more --steps", r.BestQoE, r.RuleQoE)
	case r.BestQoE <= r.Curve[0].QoE:
		return "training found nothing better than the model that it began with, so that is what was written; " +
			"more --steps may help"
	}
	return ""
}

// consider adds a model to the curve, and keeps it if it is the best so far.
func (r *PolicyRun) consider(ctx context.Context, model *a3c.Model) error {
	policy, err := agent.NewLearned(model)
	if err != nil {
		return err
	}
	qoe, err := r.validate(ctx, policy)
	if err != nil {
		return err
	}
	r.Curve = append(r.Curve, CurvePoint{r.Steps(), qoe})
	if r.Best == nil || qoe > r.BestQoE {
		r.Best, r.BestQoE = model, qoe
	}
	return nil
}

// validate uses the same seeds every time, and none that `nearhit eval` uses.
func (r *PolicyRun) validate(ctx context.Context, policy agent.Policy) (float64, error) {
	const firstSeed, seeds = 1 << 32, 2
	qoe, edge := 0.0, r.edge
	edge.Policy = policy
	for _, v := range r.validation {
		job := eval.Job{Scenario: v.scenario, Links: v.links, FirstSeed: firstSeed, Seeds: seeds}
		results, err := job.Run(ctx, eval.Contender{Edge: edge})
		if err != nil {
			return 0, err
		}
		qoe += merit(&results[0], r.settings.StallAversion*v.scenario.QualityUnit()) / float64(len(r.validation))
	}
	return qoe, nil
}
