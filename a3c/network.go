// Package a3c holds the actor-critic network, its file and its forward pass.
//
// The actor scores each option with the same weights, so one model serves any
// number of options. Package train fits the weights; this package needs no
// machine-learning library and allocates nothing while it runs them.
package a3c

import (
	"math"
	"math/rand/v2"
)

const (
	// LogitBound limits scores to ±LogitBound, by LogitBound × tanh(z ÷ LogitBound),
	// so that their exponentials cannot overflow in float32.
	LogitBound = 12

	maxWidth = 128 // of a hidden layer, or of either kind of feature
)

// A Network has two hidden ReLU layers and one output. It has no biases: one
// input is constant instead.
type Network struct {
	Inputs  int `json:"inputs"`
	Hidden1 int `json:"hidden1"`
	Hidden2 int `json:"hidden2"`
	// Weights holds the three layers in turn, each with one row per input.
	Weights []float32 `json:"weights"`
}

func newNetwork(inputs, hidden1, hidden2 int, rng *rand.Rand) Network {
	n := Network{Inputs: inputs, Hidden1: hidden1, Hidden2: hidden2}
	n.Weights = make([]float32, n.weightCount())
	deviations := [3]float64{math.Sqrt(2 / float64(inputs)), math.Sqrt(2 / float64(hidden1)), 0.02}
	for i, layer := range n.Layers() {
		for j := range layer {
			layer[j] = float32(rng.NormFloat64() * deviations[i])
		}
	}
	return n
}

func (n *Network) weightCount() int { return n.Inputs*n.Hidden1 + n.Hidden1*n.Hidden2 + n.Hidden2 }

// Layers returns the three parts of Weights, without copying.
func (n *Network) Layers() [3][]float32 {
	first := n.Inputs * n.Hidden1
	second := first + n.Hidden1*n.Hidden2
	return [3][]float32{n.Weights[:first], n.Weights[first:second], n.Weights[second:]}
}

// output finishes a pass from the first layer's sums, which it overwrites.
func (n *Network) output(sums []float32) float32 {
	var buffer [maxWidth]float32
	hidden, layers := buffer[:n.Hidden2], n.Layers()
	for i, v := range sums {
		sums[i] = max(v, 0)
	}
	accumulate(hidden, sums, layers[1])
	var out float32
	for i, v := range hidden {
		out += max(v, 0) * layers[2][i]
	}
	return out
}

// accumulate adds inputs × weights to sums. It skips zero inputs, which are
// half of a ReLU layer, and takes four rows a pass to save loads and stores.
func accumulate(sums, inputs, weights []float32) {
	width := len(sums)
	var rows [4]int
	pending := 0
	for i, x := range inputs {
		if x == 0 {
			continue
		}
		rows[pending] = i
		pending++
		if pending < len(rows) {
			continue
		}
		pending = 0
		xa := inputs[rows[0]]
		xb := inputs[rows[1]]
		xc := inputs[rows[2]]
		a := weights[rows[0]*width:][:width]
		b := weights[rows[1]*width:][:width]
		c, d := weights[rows[2]*width:][:width], weights[i*width:][:width]
		for j := range sums {
			sums[j] += (xa*a[j] + xb*b[j]) + (xc*c[j] + x*d[j])
		}
	}
	for _, i := range rows[:pending] {
		x, row := inputs[i], weights[i*width:][:width]
		for j := range sums {
			sums[j] += x * row[j]
		}
	}
}
