package train

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/nearhit/nearhit/a3c"
)

func noise(rng *rand.Rand, n int) []float32 {
	values := make([]float32, n)
	for i := range values {
		values[i] = float32(rng.NormFloat64())
	}
	return values
}

// fixture has decisions of 2 to 6 options, and output weights large enough to matter.
func fixture(t *testing.T) (*a3c.Model, *graph, []sample) {
	t.Helper()
	rng, m := rand.New(rand.NewPCG(1, 2)), a3c.New([]string{"a", "b", "c"}, []string{"x", "y"}, 1)
	for _, n := range []*a3c.Network{&m.Actor, &m.Critic} {
		for i := range n.Layers()[2] {
			n.Layers()[2][i] *= 10
		}
	}
	var samples []sample
	for options := 2; options <= 6; options++ {
		samples = append(samples, sample{
			Step{State: noise(rng, 3), Options: noise(rng, 2*options), Action: rng.IntN(options)},
			rng.NormFloat64(),
			rng.NormFloat64(),
		})
	}
	g, err := newGraph(m)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { g.machine.Close() })
	return m, g, samples
}

func gradientOf(t *testing.T, g *graph, m *a3c.Model, samples []sample, entropyWeight float64) []float32 {
	t.Helper()
	gradient := make([]float32, len(m.Actor.Weights)+len(m.Critic.Weights))
	if taken, err := g.run(m, samples, entropyWeight, gradient); err != nil || taken != len(samples) {
		t.Fatal(taken, err)
	}
	return gradient
}

func TestServingPassAgreesWithGorgonia(t *testing.T) {
	m, g, samples := fixture(t)
	gradientOf(t, g, m, samples, 0)
	logP := floats(g.logProbabilities)
	for i, s := range samples {
		p := make([]float64, len(s.Options)/2)
		m.Probabilities(s.State, s.Options, p)
		for option := range p {
			if want := math.Exp(float64(logP[option])); math.Abs(p[option]-want) > 1e-5 {
				t.Errorf("decision %d, option %d: probability %g, Gorgonia's %g", i, option, p[option], want)
			}
		}
		if got, want := m.Value(s.State, s.Options), float64(floats(g.values)[i]); math.Abs(got-want) > 1e-5 {
			t.Errorf("decision %d: value %g, Gorgonia's %g", i, got, want)
		}
		logP = logP[len(p):]
	}
}

// The loss is written out again here, on the serving pass, so that the graph is checked against the formula.
func TestGradientAgreesWithFiniteDifferences(t *testing.T) {
	const entropyWeight, step = 0.3, 1e-3
	m, g, samples := fixture(t)
	loss := func() (sum float64) {
		for _, s := range samples {
			p := make([]float64, len(s.Options)/2)
			m.Probabilities(s.State, s.Options, p)
			sum += math.Pow(m.Value(s.State, s.Options)-s.target, 2) - s.advantage*math.Log(p[s.Action])
			for _, share := range p {
				sum += entropyWeight * share * math.Log(share)
			}
		}
		return sum
	}
	gradientOf(t, g, m, samples[:2], 1) // nothing of an earlier batch may remain
	gradient, centre := gradientOf(t, g, m, samples, entropyWeight), loss()
	for _, network := range []*a3c.Network{&m.Actor, &m.Critic} {
		for number, layer := range network.Layers() {
			telling := 0
			for i, weight := range layer {
				layer[i] = weight + step
				up := (loss() - centre) / step
				layer[i] = weight - step
				down := (centre - loss()) / step
				layer[i] = weight
				// At a ReLU's kink the two slopes differ, and the gradient lies between them.
				got, slack := float64(gradient[i]), 0.004+0.005*math.Abs(up)
				if got < min(up, down)-slack || got > max(up, down)+slack {
					t.Errorf("layer %d, weight %d: gradient %g, finite differences %g and %g", number, i, got, down, up)
				}
				if math.Abs(got) > 10*slack {
					telling++
				}
			}
			gradient = gradient[len(layer):]
			if telling < 10 {
				t.Errorf("layer %d has only %d gradients well above the tolerance", number, telling)
			}
		}
	}
}

// A bandit rewards the option whose first feature is highest.
type bandit struct{ rng *rand.Rand }

func (b bandit) Collect(m *a3c.Model, steps int) (rollouts []Rollout, _ error) {
	for range steps {
		s, p := Step{State: []float32{1}, Options: noise(b.rng, 2)}, make([]float64, 2)
		m.Probabilities(s.State, s.Options, p)
		if b.rng.Float64() > p[0] {
			s.Action = 1
		}
		s.Reward = float64(s.Options[s.Action])
		rollouts = append(rollouts, Rollout{s, s})
	}
	return rollouts, nil
}

func Example() {
	config := Config{Steps: 10_000, LearningRate: 0.01, AdvantageScale: 1, Lambda: 1}
	trainer := New(a3c.New([]string{"one"}, []string{"worth"}, 1), config)
	err := trainer.Run(context.Background(), []Environment{bandit{rand.New(rand.NewPCG(1, 0))}}, config.Steps)
	if err != nil {
		panic(err)
	}
	p := make([]float64, 2)
	trainer.Model().Probabilities([]float32{1}, []float32{-1, 1}, p)
	fmt.Printf("%.1f\n", p)
	// Output: [0.0 1.0]
}

func TestWorkersLearnAndACheckpointKeepsIt(t *testing.T) {
	config := Config{Steps: 10_000, LearningRate: 0.01, AdvantageScale: 1, Lambda: 1}
	untrained := a3c.New([]string{"one"}, []string{"worth"}, 1)
	first, second := New(untrained, config), New(untrained, config)
	err := first.Run(context.Background(),
		[]Environment{bandit{rand.New(rand.NewPCG(1, 0))}, bandit{rand.New(rand.NewPCG(2, 0))}}, config.Steps)
	if err != nil {
		t.Fatal(err)
	}
	saved, _ := first.MarshalBinary()
	if err := second.UnmarshalBinary(saved); err != nil || second.Steps() != first.Steps() {
		t.Fatal(err, second.Steps())
	}
	p := make([]float64, 2)
	second.Model().Probabilities([]float32{1}, []float32{-1, 1}, p)
	if p[1] < 0.9 {
		t.Errorf("probabilities %v; the second option is the better", p)
	}
}
