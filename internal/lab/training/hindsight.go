package training

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/lab/gbdt"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/throughput"
)

// What a fetch gives later viewers shows only after up to an hour, and varies far more than the rest of the reward. So it is
// measured beforehand in whole runs, by following each fetched segment, and trees learn its mean from what was known at the fetch.

const hindsightSec = 3600

var laterNames = []string{"reuse", "followers", "residence", "fill", "reach", "over_below", "first", "under_above", "over_lowest", "under_top", "steady", "audience"}

func laterRow(turn *agent.Turn) []float64 {
	obs := &turn.Observation
	o := &obs.Options[turn.Chosen]
	overBelow := math.Log(o.Kbps / cmp.Or(o.BelowKbps, obs.LowestKbps))
	first := 0.0
	if o.BelowKbps == 0 {
		first = 1
	}
	return []float64{
		obs.Reuse, obs.Followers, obs.ResidenceSec, obs.CacheFill, o.Reach, overBelow, first, o.AboveKbps / o.Kbps,
		o.Kbps / obs.LowestKbps, obs.HighestKbps / o.Kbps, obs.Load(o), obs.Reuse * o.Reach * (overBelow + first/2),
	}
}

func startedFetch(turn *agent.Turn) bool {
	return turn.Action == agent.Fetch && !turn.Nearby && !turn.Observation.Options[turn.Chosen].Arriving
}

// An explorer now and then takes any option, so that there are rows for fetches that its policy would not make.
type explorer struct {
	agent.Policy
	rng *rand.Rand
}

func (e explorer) ChoosesAll() bool { return agent.ChoosesAll(e.Policy) }

func (e explorer) Choose(obs *agent.Observation) int {
	const share = 0.03
	chosen := e.Policy.Choose(obs)
	if other := e.rng.IntN(len(obs.Options)); e.rng.Float64() < share {
		obs.Options[chosen].Probability, chosen = 0, other
		obs.Options[chosen].Probability = 1
	}
	return chosen
}

// fitLaterGain returns a model of the quality that later viewers get from a fetch under a policy.
func fitLaterGain(ctx context.Context, c *Curriculum, policy agent.Policy, regressors *throughput.Regressors, worlds int, seed uint64) (*gbdt.Model, error) {
	rows, gains := make([][][]float64, worlds), make([][]float64, worlds)
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := 0; i < worlds && ctx.Err() == nil; i++ {
		group.Go(func() error {
			rng := rand.New(rand.NewPCG(^seed, uint64(i)))
			rows[i], gains[i] = followFetches(c, sim.Edge{Policy: explorer{policy, rng}, Regressors: regressors}, rng)
			return nil
		})
	}
	_ = group.Wait()
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return gbdt.Fit(laterNames, slices.Concat(rows...), slices.Concat(gains...), gbdt.Params{Trees: 60, Leaves: 24, LearningRate: 0.12, MinLeafRows: 100})
}

// followFetches credits a fetch, each time that it is served again, with its quality above the next cached rendition.
// A first copy also spares the first of those viewers a fetch.
func followFetches(c *Curriculum, edge sim.Edge, rng *rand.Rand) (rows [][]float64, gains []float64) {
	const maxRows, maxGain = 6000, 30
	type followed struct {
		row        int
		untilSec   float64
		sparedLoad float64
	}
	world, fetches := c.Draw(rng), map[cachepolicy.Key]*followed{}
	lastSec := max(world.RunSec/2, world.RunSec-hindsightSec)
	keep := maxRows / (0.4 * lastSec * float64(world.Viewers) / world.SegmentSec)
	run := sim.New(world, edge, rng.Uint64())
	run.OnArrival = func(a *sim.Arrival) {
		if startedFetch(a.Turn) {
			delete(fetches, a.Key)
			if a.NowSec() < lastSec && rng.Float64() < keep {
				obs := &a.Turn.Observation
				fetches[a.Key] = &followed{len(rows), a.NowSec() + hindsightSec, obs.Load(&obs.Options[a.Turn.Chosen])}
				rows, gains = append(rows, laterRow(a.Turn)), append(gains, 0)
			}
		} else if f := fetches[a.Key]; f != nil && a.NowSec() < f.untilSec {
			belowKbps := a.NextCachedKbps()
			gain := math.Log(a.Score.Kbps / cmp.Or(belowKbps, world.LadderKbps[0]))
			if belowKbps == 0 {
				gain += f.sparedLoad * world.LadderKbps[0] / a.Score.Kbps
			}
			gains[f.row], f.sparedLoad = min(maxGain, gains[f.row]+gain), 0
		}
	}
	run.Run()
	return rows, gains
}
