package a3c

import (
	"encoding/json"
	"math"
	"math/rand/v2"
	"slices"
)

// A Model is an actor and a critic over named features. Running it is safe for
// concurrent use as long as nobody changes the weights.
type Model struct {
	// StateFeatures describe the situation; OptionFeatures describe one option.
	StateFeatures  []string `json:"state_features"`
	OptionFeatures []string `json:"option_features"`
	// AllRungs says that it was trained to choose among all renditions, on hits too, and not only among the cached ones
	// on a miss.
	AllRungs bool `json:"all_rungs,omitempty"`
	// Training says how the weights were made.
	Training string `json:"training,omitempty"`
	// Actor reads the state and one option.
	Actor Network `json:"actor"`
	// Prices, if any, weigh each option feature into a term that is added to the
	// actor's score. Training leaves them as they are.
	Prices []float32 `json:"prices,omitempty"`
	// Only models of earlier releases have Prices and Base.
	// Base holds the weights of the written rule that the feature "base" scores options by.
	Base []float32 `json:"base,omitempty"`
	// Site is what `nearhit-train site` has fitted besides the networks, if anything.
	Site json.RawMessage `json:"site,omitempty"`
	// Critic reads what [Model.CriticInput] builds.
	Critic Network `json:"critic"`
}

// New returns a model with seeded random weights.
func New(stateFeatures, optionFeatures []string, seed uint64) *Model {
	return NewSized(stateFeatures, optionFeatures, 64, 32, seed)
}

// NewSized is New with the widths of the two hidden layers, each from 1 to 128.
func NewSized(stateFeatures, optionFeatures []string, hidden1, hidden2 int, seed uint64) *Model {
	rng := rand.New(rand.NewPCG(seed, 0))
	return &Model{
		StateFeatures:  slices.Clone(stateFeatures),
		OptionFeatures: slices.Clone(optionFeatures),
		Actor:          newNetwork(len(stateFeatures)+len(optionFeatures), hidden1, hidden2, rng),
		Critic:         newNetwork(len(stateFeatures)+2*len(optionFeatures), hidden1, hidden2, rng),
	}
}

// Clone returns a copy with its own weights.
func (m *Model) Clone() *Model {
	c := *m
	c.Actor.Weights, c.Critic.Weights = slices.Clone(m.Actor.Weights), slices.Clone(m.Critic.Weights)
	c.Prices, c.Base = slices.Clone(m.Prices), slices.Clone(m.Base)
	return &c
}

// Probabilities writes the actor's probability for each option into out.
// options holds len(out) rows of option features, one after another. An option
// that is not available is masked by leaving its row out.
func (m *Model) Probabilities(state, options []float32, out []float64) {
	var sharedBuffer, sumsBuffer [maxWidth]float32
	shared := sharedBuffer[:m.Actor.Hidden1]
	sums := sumsBuffer[:m.Actor.Hidden1]
	first, width := m.Actor.Layers()[0], len(m.OptionFeatures)
	accumulate(shared, state, first)
	total := 0.0
	for i := range out {
		copy(sums, shared)
		accumulate(sums, options[i*width:][:width], first[len(state)*len(sums):])
		score := m.Actor.output(sums)
		for j, price := range m.Prices {
			score += price * options[i*width+j]
		}
		out[i] = math.Exp(LogitBound * math.Tanh(float64(score)/LogitBound))
		total += out[i]
	}
	for i := range out {
		out[i] /= total
	}
}

// Value returns the critic's estimate of the mean reward per step from here on.
func (m *Model) Value(state, options []float32) float64 {
	var inputBuffer [3 * maxWidth]float32
	var sumsBuffer [maxWidth]float32
	input := inputBuffer[:m.Critic.Inputs]
	sums := sumsBuffer[:m.Critic.Hidden1]
	m.CriticInput(state, options, input)
	accumulate(sums, input, m.Critic.Layers()[0])
	return float64(m.Critic.output(sums))
}

// CriticInput fills input with the state, the first option, and the mean of the other options.
func (m *Model) CriticInput(state, options, input []float32) {
	width := len(m.OptionFeatures)
	n := copy(input, state)
	n += copy(input[n:], options[:width])
	mean, others := input[n:], options[width:]
	clear(mean)
	share := float32(width) / float32(max(len(others), width))
	for ; len(others) > 0; others = others[width:] {
		for i := range mean {
			mean[i] += others[i] * share
		}
	}
}
