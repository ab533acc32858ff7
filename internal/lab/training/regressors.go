package training

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"
	"gonum.org/v1/gonum/mat"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/gbdt"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/throughput"
	"github.com/nearhit/nearhit/traces"
)

// A Pair is one delivery with the throughput that the other path would have had.
type Pair struct {
	Download  throughput.Download
	OtherMbps float64
	// LastOtherMbps is this viewer's last measurement on the other path, or 0.
	LastOtherMbps float64
}

// Target is what a regressor predicts.
func (p Pair) Target() float64 { return math.Log(p.OtherMbps / p.Download.Mbps()) }

// Pairs are the rows of both regressors.
type Pairs struct{ Hits, Misses []Pair }

// PairsCSV returns the features and, in the last column, the target.
func PairsCSV(pairs []Pair) []byte {
	text := []byte(strings.Join(throughput.FeatureNames(), ",") + ",ln_ratio\n")
	for _, p := range pairs {
		for _, value := range p.Download.Features() {
			text = append(strconv.AppendFloat(text, value, 'g', -1, 64), ',')
		}
		text = append(strconv.AppendFloat(text, p.Target(), 'g', -1, 64), '\n')
	}
	return text
}

// SimulatePairs runs the rule in as many of the curriculum's worlds, and keeps a
// sample of the deliveries. Calls of onWorld may overlap.
func SimulatePairs(ctx context.Context, all []*traces.Trace, worlds int, seed uint64, onWorld func()) (Pairs, error) {
	c, err := NewCurriculum(all, nil)
	if err != nil {
		return Pairs{}, err
	}
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	byWorld := make([]Pairs, worlds)
	for i := 0; i < worlds && ctx.Err() == nil; i++ {
		group.Go(func() error {
			byWorld[i] = samplePairs(c, rand.New(rand.NewPCG(seed, uint64(i))))
			onWorld()
			return nil
		})
	}
	_ = group.Wait() // none can fail
	var pairs Pairs
	for _, p := range byWorld {
		pairs = Pairs{append(pairs.Hits, p.Hits...), append(pairs.Misses, p.Misses...)}
	}
	return pairs, ctx.Err()
}

func samplePairs(c *Curriculum, rng *rand.Rand) (pairs Pairs) {
	const rowsPerWorld, maxRequests = 600, 2e4
	world := c.Draw(rng)
	requestsPerSec := float64(world.Viewers) / world.SegmentSec
	world.RunSec = min(world.RunSec, maxRequests/requestsPerSec)
	keep := rowsPerWorld / (world.RunSec * requestsPerSec)
	type paths struct{ hitMbps, missMbps float64 }
	last := make([]paths, world.Viewers)
	run := sim.New(world, sim.Edge{Policy: agent.DefaultRule()}, rng.Uint64())
	run.OnArrival = func(a *sim.Arrival) {
		rows := &pairs.Hits
		same := &last[a.Viewer].hitMbps
		other := last[a.Viewer].missMbps
		if a.Decision.Action == agent.Fetch {
			rows = &pairs.Misses
			same = &last[a.Viewer].missMbps
			other = last[a.Viewer].hitMbps
		}
		if rng.Float64() < keep {
			*rows = append(*rows, Pair{a.Download, a.OtherPathMbps(), other})
		}
		*same = a.Download.Mbps()
		if a.Last {
			last[a.Viewer] = paths{}
		}
	}
	run.Run()
	return pairs
}

// RegressorErrors are root mean square errors in ln throughput, on rows that were not fitted.
type RegressorErrors struct {
	Boosted, Linear float64
	SameAsLast      float64 // the viewer's last measurement on the other path
	SameAsObserved  float64
}

// DefaultBoosting is kept small, because a regressor runs on every miss.
func DefaultBoosting() gbdt.Params {
	return gbdt.Params{Trees: 30, Leaves: 31, MinLeafRows: 100, LearningRate: 0.2}
}

// A regressor needs this many rows to be fitted, and to be checked.
const minFitRows, minHeldOutRows = 50, 1

func enoughRows(fit, heldOut []Pair) bool {
	return len(fit) >= minFitRows && len(heldOut) >= minHeldOutRows
}

func countRows(fit, heldOut []Pair) string {
	return fmt.Sprintf("%d to fit on (needs %d), %d to check on (needs %d)",
		len(fit), minFitRows, len(heldOut), minHeldOutRows)
}

// CheckPairs returns an error with the counts if either regressor has too few rows.
func CheckPairs(fit, heldOut Pairs) error {
	if enoughRows(fit.Hits, heldOut.Hits) && enoughRows(fit.Misses, heldOut.Misses) {
		return nil
	}
	return fmt.Errorf("too few usable hits or misses to fit the regressors\n  hits:   %s\n  misses: %s",
		countRows(fit.Hits, heldOut.Hits), countRows(fit.Misses, heldOut.Misses))
}

// FitRegressor fits one regressor, and measures it and its baselines on heldOut.
func FitRegressor(fit, heldOut []Pair, params gbdt.Params) (*gbdt.Model, RegressorErrors, error) {
	if !enoughRows(fit, heldOut) {
		return nil, RegressorErrors{}, fmt.Errorf("too few rows for a regressor: %s", countRows(fit, heldOut))
	}
	rows := make([][]float64, len(fit))
	targets := make([]float64, len(fit))
	for i, p := range fit {
		rows[i], targets[i] = p.Download.Features(), p.Target()
	}
	params.MinLeafRows = min(params.MinLeafRows, len(fit)/10) // or a short log would allow no split at all
	model, err := gbdt.Fit(throughput.FeatureNames(), rows, targets, params)
	if err != nil {
		return nil, RegressorErrors{}, err
	}
	linear := fitLinear(rows, targets)
	rmse := func(predict func(Pair) float64) float64 {
		sum := 0.0
		for _, p := range heldOut {
			miss := predict(p) - p.Target()
			sum += miss * miss
		}
		return math.Sqrt(sum / float64(len(heldOut)))
	}
	return model, RegressorErrors{
		Boosted:        rmse(func(p Pair) float64 { return model.Predict(p.Download.Features()) }),
		Linear:         rmse(func(p Pair) float64 { return mat.Dot(linear, linearTerms(p.Download.Features())) }),
		SameAsObserved: rmse(func(Pair) float64 { return 0 }),
		SameAsLast: rmse(func(p Pair) float64 {
			if p.LastOtherMbps == 0 {
				return 0
			}
			return math.Log(p.LastOtherMbps / p.Download.Mbps())
		}),
	}, nil
}

// linearTerms gives least squares the features and their logarithms, for a fair baseline.
func linearTerms(features []float64) *mat.VecDense {
	terms := []float64{1}
	for _, v := range features {
		terms = append(terms, v, math.Log(v+1e-2))
	}
	return mat.NewVecDense(len(terms), terms)
}

func fitLinear(rows [][]float64, targets []float64) *mat.VecDense {
	width := linearTerms(rows[0]).Len()
	design := mat.NewDense(len(rows), width, nil)
	for i, row := range rows {
		design.SetRow(i, linearTerms(row).RawVector().Data)
	}
	// By SVD, because a feature may be constant.
	weights := mat.NewVecDense(width, nil)
	var svd mat.SVD
	if svd.Factorize(design, mat.SVDThin) {
		svd.SolveVecTo(weights, mat.NewVecDense(len(targets), targets), svd.Rank(1e-12))
	}
	return weights
}
