package bitrate

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/a3c/train"
	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/lab/gbdt"
)

// A Fitted is a model that can be saved.
type Fitted struct {
	Name       string
	Model      predict.Model
	Importance []float64 // by feature; nil for the MLP
	Save       func(path string) error
}

// FitSteps is how often Fit reports progress.
const FitSteps = boostedTrees + forestTrees + mlpRounds

const boostedTrees, forestTrees, mlpRounds = 200, 40, 40

// Split keeps every fifth session back.
func Split(sessions []Session) (fit, heldOut []Example) {
	for i, s := range sessions {
		if i%5 == 4 {
			heldOut = append(heldOut, s...)
		} else {
			fit = append(fit, s...)
		}
	}
	return fit, heldOut
}

// Fit returns boosted trees, a random forest and an MLP. The trees regress whether a rung is the one requested.
func Fit(ctx context.Context, examples []Example, seed uint64, onStep func()) ([]Fitted, error) {
	const minExamples = 100
	if len(examples) < minExamples {
		return nil, errors.New("fewer than 100 requests to fit on; give it more playbacks")
	}
	var rows [][]float64
	var targets []float64
	for _, e := range examples {
		rows = append(rows, e.Rows...)
		targets = append(targets, make([]float64, len(e.Rows))...)
		targets[len(targets)-len(e.Rows)+e.Next] = 1
	}
	boosted, err := gbdt.Fit(predict.FeatureNames(), rows, targets, gbdt.Params{
		Trees:        boostedTrees,
		Leaves:       48,
		MinLeafRows:  40,
		LearningRate: 0.1,
		OnTree:       onStep,
	})
	if err = errors.Join(err, ctx.Err()); err != nil {
		return nil, err
	}
	forest, err := gbdt.FitForest(predict.FeatureNames(), rows, targets,
		gbdt.Params{Trees: forestTrees, Leaves: 600, MinLeafRows: 5, OnTree: onStep}, seed)
	if err != nil {
		return nil, err
	}
	mlp, err := fitMLP(ctx, examples, seed, onStep)
	if err != nil {
		return nil, err
	}
	return []Fitted{
		ofTrees("boosted trees", boosted), ofTrees("random forest", forest),
		{"MLP", predict.OfNetwork(mlp), nil, mlp.Save},
	}, nil
}

func ofTrees(name string, m *gbdt.Model) Fitted {
	return Fitted{
		name, predict.OfTrees(m.Predict), m.Importance(),
		func(path string) error { return atomicfile.Write(path, []byte(m.Text())) },
	}
}

// fitMLP has the paper's two layers.
func fitMLP(ctx context.Context, examples []Example, seed uint64, onStep func()) (*a3c.Model, error) {
	names, steps := predict.FeatureNames(), int64(mlpRounds*len(examples))
	model := a3c.NewSized(names[:predict.StateFeatures], names[predict.StateFeatures:], 30, 15, seed)
	trainer := train.New(model, train.Config{Steps: steps, Supervised: true, LearningRate: 3e-3, EntropyWeight: 0.3})
	viewers := []train.Environment{teacher{examples, rand.New(rand.NewPCG(seed, 4))}}
	for round := range int64(mlpRounds) {
		if err := trainer.Run(ctx, viewers, steps*(round+1)/mlpRounds); err != nil {
			return nil, err
		}
		onStep()
	}
	return trainer.Model(), nil
}

type teacher struct {
	examples []Example
	rng      *rand.Rand
}

func (t teacher) Collect(_ *a3c.Model, steps int) (rollouts []train.Rollout, _ error) {
	for range steps {
		e := t.examples[t.rng.IntN(len(t.examples))]
		state, options := predict.NetworkInputs(e.Rows)
		rollouts = append(rollouts, slices.Repeat(train.Rollout{{State: state, Options: options, Action: e.Next}}, 2))
	}
	return rollouts, nil
}

// A Score says how often a model is right.
type Score struct {
	Accuracy, OnSwitches float64
	Confusion            [][]int // by the rung requested, then the rung predicted
}

// Measure scores a model or, if that is nil, "same as last".
func Measure(model predict.Model, examples []Example) (s Score) {
	switches, rungs := 0.0, 0
	for _, e := range examples {
		rungs = max(rungs, len(e.Rows))
	}
	for range rungs {
		s.Confusion = append(s.Confusion, make([]int, rungs))
	}
	for _, e := range examples {
		predicted := e.Last
		if model != nil {
			predicted = model.Best(e.Rows)
		}
		right := 0.0
		s.Confusion[e.Next][predicted]++
		if predicted == e.Next {
			right = 1
		}
		s.Accuracy += right
		if e.Next != e.Last {
			switches, s.OnSwitches = switches+1, s.OnSwitches+right
		}
	}
	s.Accuracy /= float64(max(1, len(examples)))
	s.OnSwitches /= max(1, switches)
	return s
}
