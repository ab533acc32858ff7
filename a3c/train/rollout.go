package train

import "github.com/nearhit/nearhit/a3c"

// A Step is one decision and what followed it, up to the same actor's next decision.
type Step struct {
	State   []float32
	Options []float32 // the available options' features, one after another
	Action  int       // the option taken
	// Reward is the discounted reward until the next decision, scaled so that a
	// value is a mean reward per unit of time. Discount applies to all after that.
	Reward   float64
	Discount float64
}

// A Rollout is one actor's consecutive decisions. The last is not learned from:
// its value stands in for everything later.
type Rollout []Step

// An Environment is one worker's source of experience.
type Environment interface {
	// Collect acts until it has rollouts with at least steps steps to learn from.
	// It samples from model's probabilities.
	Collect(model *a3c.Model, steps int) ([]Rollout, error)
}

// appendSamples turns a rollout into samples with n-step advantages. The
// returns of all lengths up to the rollout's are mixed with weight lambda per
// step; 1 gives the plain n-step return.
func appendSamples(samples []sample, m *a3c.Model, r Rollout, lambda float64) []sample {
	last := r[len(r)-1]
	nextValue, advantage := m.Value(last.State, last.Options), 0.0
	for i := len(r) - 2; i >= 0; i-- {
		s := r[i]
		value := m.Value(s.State, s.Options)
		advantage = s.Reward + s.Discount*nextValue - value + s.Discount*lambda*advantage
		samples = append(samples, sample{Step: s, advantage: advantage, target: value + advantage})
		nextValue = value
	}
	return samples
}
