package train

import "math"

// adam is the state of the Adam optimiser for one network, shared by all workers.
// Gorgonia's solvers keep their moments private, so they could not be checkpointed.
type adam struct {
	Mean     []float32
	Variance []float32
	Updates  int
}

func newAdam(weights int) adam {
	return adam{Mean: make([]float32, weights), Variance: make([]float32, weights)}
}

// step moves weights against the mean gradient of samples. It leaves them alone
// if the gradient is not finite.
func (a *adam) step(weights, gradient []float32, samples int, learningRate float64) {
	const beta1, beta2, epsilon, maxNorm = 0.9, 0.999, 1e-6, 2
	squares := 0.0
	for _, g := range gradient {
		squares += float64(g) * float64(g)
	}
	if math.IsNaN(squares) || math.IsInf(squares, 0) {
		return
	}
	scale := float32(1 / max(float64(samples), math.Sqrt(squares)/maxNorm))
	a.Updates++
	rate := float32(learningRate * math.Sqrt(1-math.Pow(beta2, float64(a.Updates))) /
		(1 - math.Pow(beta1, float64(a.Updates))))
	for i, g := range gradient {
		// The offset keeps the moments of dead units out of the slow denormal range.
		g = g*scale + 1e-15
		a.Mean[i] += (1 - beta1) * (g - a.Mean[i])
		a.Variance[i] += (1 - beta2) * (g*g - a.Variance[i])
		weights[i] -= rate * a.Mean[i] / (float32(math.Sqrt(float64(a.Variance[i]))) + epsilon)
	}
}
