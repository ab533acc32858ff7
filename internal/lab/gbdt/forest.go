package gbdt

import (
	"math/rand/v2"
	"slices"
)

// FitForest fits a random forest: each tree sees a bootstrap sample of the rows,
// and each split a third of the features. p.LearningRate is not used.
func FitForest(featureNames []string, rows [][]float64, targets []float64, p Params, seed uint64) (*Model, error) {
	p.LearningRate = 1 / float64(p.Trees)
	m, g, err := prepare(featureNames, rows, targets, p)
	if err != nil {
		return nil, err
	}
	rng := rand.New(rand.NewPCG(seed, 0))
	g.skipFeature = func() bool { return rng.IntN(3) > 0 }
	for range p.Trees {
		copy(g.residuals, targets)
		sample := make([]int32, len(rows))
		for i := range sample {
			sample[i] = rng.Int32N(int32(len(rows)))
		}
		slices.Sort(sample) // for the sake of the processor's cache
		m.add(g.grow(sample), p)
	}
	return m, nil
}
