package agent

import (
	"fmt"
	"math"
	"slices"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/internal/base/controls"
)

// stackInputs is room for the inputs of MaxOptions options, so that choosing allocates nothing.
const stackInputs = 400

// Learned is the A3C policy. It serves the option that the actor finds most probable.
type Learned struct {
	model   *a3c.Model
	id      string
	state   []func(*Observation) float64
	options []func(*Observation, *Option) float64
	base    Rule
	baseAt  int // among the options' features, or −1
}

// NewLearned returns the policy of a model, which must not change afterwards.
func NewLearned(model *a3c.Model) (*Learned, error) {
	if err := model.Validate(); err != nil {
		return nil, fmt.Errorf("unusable model: %w", err)
	}
	unknown := func(name string) error {
		return fmt.Errorf(
			"the model reads the feature %q, which this nearhit does not know; upgrade nearhit or retrain", name)
	}
	l := &Learned{model: model, id: model.ID(), baseAt: slices.Index(model.OptionFeatures, baseFeature)}
	weights := controls.Numbers(&l.base)
	for i, weight := range model.Base {
		if i == len(weights) {
			return nil, unknown("base, with more weights")
		}
		*weights[i] = float64(weight)
	}
	for _, name := range model.StateFeatures {
		i := slices.IndexFunc(stateFeatures, func(f stateFeature) bool { return f.name == name })
		if i < 0 {
			return nil, unknown(name)
		}
		l.state = append(l.state, stateFeatures[i].value)
	}
	for _, name := range model.OptionFeatures {
		i := slices.IndexFunc(optionFeatures, func(f optionFeature) bool { return f.name == name })
		if i < 0 {
			return nil, unknown(name)
		}
		l.options = append(l.options, optionFeatures[i].value)
	}
	return l, nil
}

// Name returns "a3c".
func (*Learned) Name() string { return "a3c" }

// ChoosesAll implements [WidePolicy].
func (l *Learned) ChoosesAll() bool { return l.model.AllRungs }

// ModelID identifies the weights.
func (l *Learned) ModelID() string { return l.id }

// Site returns [a3c.Model.Site].
func (l *Learned) Site() []byte { return l.model.Site }

// Encode appends the network's inputs to buffer, and returns their two parts.
func (l *Learned) Encode(buffer []float32, obs *Observation) (state, options []float32) {
	const limit = 8 // an absurd measurement must not swamp the other inputs
	start := len(buffer)
	for _, value := range l.state {
		buffer = append(buffer, float32(min(max(value(obs), -limit), limit)))
	}
	for i := range obs.Options {
		for _, value := range l.options {
			buffer = append(buffer, float32(min(max(value(obs, &obs.Options[i]), -limit), limit)))
		}
	}
	state, options = buffer[start:][:len(l.state)], buffer[start+len(l.state):]
	if l.baseAt >= 0 {
		audience := math.Pow(obs.Reuse, l.base.Reuse)
		best := float32(math.Inf(-1))
		for i := range obs.Options {
			score := float32(l.base.score(obs, &obs.Options[i], audience))
			options[i*len(l.options)+l.baseAt], best = score, max(best, score)
		}
		for at := l.baseAt; at < len(options); at += len(l.options) {
			options[at] = max(options[at]-best, -limit/2)
		}
	}
	return state, options
}

// Choose falls back to [DefaultRule] if the network's output is not a number.
func (l *Learned) Choose(obs *Observation) int {
	state, options := l.Encode(make([]float32, 0, stackInputs), obs)
	probabilities := make([]float64, 0, MaxOptions)
	for range obs.Options {
		probabilities = append(probabilities, 0)
	}
	l.model.Probabilities(state, options, probabilities)
	best := 0
	for i, p := range probabilities {
		if math.IsNaN(p) {
			return DefaultRule().Choose(obs)
		}
		obs.Options[i].Probability = p
		if p > probabilities[best] {
			best = i
		}
	}
	return best
}

// Value returns the critic's estimate of the viewer's mean reward per segment from here on.
func (l *Learned) Value(obs *Observation) float64 {
	return l.model.Value(l.Encode(make([]float32, 0, stackInputs), obs))
}
