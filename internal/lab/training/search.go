package training

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
)

// Search is an evolution strategy over positive weights, for a noisy score.
type Search struct {
	Generations int
	Pairs       int     // mirrored pairs of candidates in a generation
	Spread      float64 // of the first generation, in ln weight
	Seed        uint64
	// Score rates candidates. All of one generation must meet the same worlds.
	Score func(generation int, candidates [][]float64) ([]float64, error)
}

// Run returns the mean of the centres of the last third of the generations, which has less noise than the last.
func (s Search) Run(start []float64) ([]float64, error) {
	rng := rand.New(rand.NewPCG(s.Seed, 0))
	centre := slices.Clone(start)
	mean := slices.Repeat([]float64{1}, len(start))
	averaged := (s.Generations + 2) / 3
	for generation := range s.Generations {
		spread := s.Spread * (1 - 0.6*float64(generation)/float64(s.Generations))
		candidates := make([][]float64, 2*s.Pairs)
		ranking := make([]int, 2*s.Pairs)
		for i := range candidates {
			ranking[i] = i
			for j, weight := range centre {
				if i%2 == 0 {
					candidates[i] = append(candidates[i], weight*math.Exp(spread*rng.NormFloat64()))
				} else {
					candidates[i] = append(candidates[i], weight*weight/candidates[i-1][j])
				}
			}
		}
		scores, err := s.Score(generation, candidates)
		if err != nil {
			return nil, err
		}
		slices.SortFunc(ranking, func(a, b int) int { return cmp.Compare(scores[b], scores[a]) })
		// Move to the geometric mean of the better half, the best counting most.
		logs, total := make([]float64, len(centre)), 0.0
		for rank, i := range ranking[:s.Pairs] {
			say := math.Log((float64(s.Pairs) + 0.5) / float64(rank+1))
			total += say
			for j, weight := range candidates[i] {
				logs[j] += say * math.Log(weight)
			}
		}
		for j := range centre {
			centre[j] = math.Exp(logs[j] / total)
			if generation >= s.Generations-averaged {
				mean[j] *= math.Pow(centre[j], 1/float64(averaged))
			}
		}
	}
	return mean, nil
}
