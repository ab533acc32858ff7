package learnsite

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/internal/lab/training"
	"github.com/nearhit/nearhit/throughput"
)

// leastGain is what a change must add to the merit, so that noise makes none.
const leastGain = 0.015

// ErrNeverFull is for a site that has nothing to ration.
var ErrNeverFull = errors.New("the backhaul has never been full in this log, so there is nothing to learn; " +
	"if the edge ran as a plain cache, give --backhaul-mbps")

// Settings say how to learn.
type Settings struct {
	BackhaulMbps float64    // 0 for what the edge has measured
	Steps        int64      // decisions to fine-tune the actor on; may be 0
	Present      *a3c.Model // the site's model so far, or nil
	OnStep       func()     // is called after each replay
}

// UsualSteps take a few seconds.
const UsualSteps = 100_000

// Replays is about how often Settings.OnStep is called.
const Replays = 25

// A Result is what has been learned. Its scores are simulated, on the days that were kept back.
type Result struct {
	Days, KeptBack int
	Model          *a3c.Model
	Changes        []string // in words
	// Present is as Builtin if the site has no model yet.
	Learned, Builtin, Present Score
}

// Wins reports whether the model is clearly better than the built-in one, and no worse than the present one.
func (r *Result) Wins() bool {
	return r.Learned.merit() > r.Builtin.merit()+leastGain && r.Learned.merit() >= r.Present.merit()
}

// PresentLoses reports whether the site's model so far is clearly worse than the built-in one.
func (r *Result) PresentLoses() bool { return r.Present.merit() < r.Builtin.merit()-leastGain }

// A learner holds the best model so far, on the days that it may learn from.
type learner struct {
	Settings
	replay  *replay
	network *a3c.Model
	tuning  models.Tuning
	merit   float64
	changes []string
}

// Learn fits the regressors, the plan's controls and the actor in turn, each only if that helps.
func (h *History) Learn(ctx context.Context, s Settings) (*Result, error) {
	backhaulMbps := cmp.Or(s.BackhaulMbps, quantile(0.5, h.capacitiesMbps))
	if backhaulMbps == 0 {
		return nil, ErrNeverFull
	}
	builtin, err := models.Network(models.Builtin)
	if err != nil {
		return nil, err
	}
	l := &learner{Settings: s, replay: h.newReplay(backhaulMbps), network: builtin, merit: math.Inf(-1)}
	l.tuning.Controls = controls.Default()
	l.fitRegressors(training.LoggedPairs(h.playbacks))
	if err := cmp.Or(l.fitControls(ctx, h.usual.LadderKbps), l.fineTune(ctx)); err != nil {
		return nil, err
	}
	result := &Result{
		Days:     len(h.days),
		KeptBack: (len(h.days) + 2) / 3,
		Model:    l.tuning.On(l.network),
		Changes:  l.changes,
	}
	result.Model.Training = "nearhit-train site; from " + builtin.ID()
	var errs [3]error
	result.Learned, errs[0] = l.score(ctx, result.Model, true)
	result.Builtin, errs[1] = l.score(ctx, builtin, true)
	result.Present, errs[2] = l.score(ctx, cmp.Or(s.Present, builtin), true)
	return result, cmp.Or(errs[:]...)
}

func edgeWith(model *a3c.Model) (sim.Edge, error) {
	policy, err := agent.NewLearned(model)
	if err != nil {
		return sim.Edge{}, err
	}
	builtin, err := models.Regressors("")
	if err != nil {
		return sim.Edge{}, err
	}
	fitted, regressors, err := models.TuningOf(policy)
	edge := sim.Edge{Policy: policy, Eviction: cachepolicy.ByPolicy, Controls: &fitted}
	edge.Regressors = cmp.Or(regressors, builtin)
	return edge, err
}

func (l *learner) score(ctx context.Context, model *a3c.Model, keptBack bool) (Score, error) {
	defer l.OnStep()
	edge, err := edgeWith(model)
	if err != nil {
		return Score{}, err
	}
	return l.replay.score(ctx, edge, keptBack)
}

// try keeps a network and its tuning if they are clearly better than the best so far.
func (l *learner) try(ctx context.Context, network *a3c.Model, tuning models.Tuning) (isKept bool, err error) {
	score, err := l.score(ctx, tuning.On(network), false)
	if err != nil || score.merit() < l.merit+leastGain {
		return false, err
	}
	l.network, l.tuning, l.merit = network, tuning, score.merit()
	return true, nil
}

// fitRegressors keeps the site's own if they predict viewers who were kept back better than the built-in ones do.
func (l *learner) fitRegressors(fit, heldOut training.Pairs) {
	builtin, _ := models.Regressors("") // a replay reports its error
	miss, missErrors, missErr := training.FitRegressor(fit.Hits, heldOut.Hits, training.DefaultBoosting())
	hit, hitErrors, hitErr := training.FitRegressor(fit.Misses, heldOut.Misses, training.DefaultBoosting())
	if missErr != nil || hitErr != nil { // too few pairs
		return
	}
	before := logError(heldOut.Hits, builtin.MissMbps) + logError(heldOut.Misses, builtin.HitMbps)
	if after := missErrors.Boosted + hitErrors.Boosted; after < 0.9*before {
		l.tuning.MissGivenHit, l.tuning.HitGivenMiss = miss.Text(), hit.Text()
		l.changes = append(l.changes, fmt.Sprintf("The regressors' error falls by %.0f%%.", 100*(1-after/before)))
	}
}

// logError returns the root mean square error in ln throughput.
func logError(pairs []training.Pair, predict func(throughput.Download) float64) float64 {
	sum := 0.0
	for _, p := range pairs {
		miss := math.Log(predict(p.Download) / p.OtherMbps)
		sum += miss * miss
	}
	return math.Sqrt(sum / float64(len(pairs)))
}

// A knob is one control that a site may set for itself.
type knob struct {
	of     func(*controls.Controls) *float64
	values []float64
	text   string // says what a value does
}

func knobs(ladderKbps []float64) []knob {
	var topsKbps []float64
	for _, kbps := range ladderKbps[1 : len(ladderKbps)-1] {
		topsKbps = append(topsKbps, math.Ceil(1.05*kbps)) // other titles' rungs lie nearby
	}
	return []knob{
		{
			func(c *controls.Controls) *float64 { return &c.Plan.TopKbps }, topsKbps,
			"From the first viewer on, no rung above %.0f kbit/s is listed unless it is cached.",
		},
		{
			func(c *controls.Controls) *float64 { return &c.Plan.YoungSec }, []float64{0.01},
			"Manifests list few rungs once the edge has seen %g s of demand.",
		},
		{
			func(c *controls.Controls) *float64 { return &c.Reading.FurthestSec }, []float64{1, 60, 1800},
			"The edge reads at most %.0f s ahead.",
		},
		{
			func(c *controls.Controls) *float64 { return &c.Reading.BackhaulShare }, []float64{0.3, 1.5},
			"A read begins while the fetches under way want less than %g times the backhaul.",
		},
		{
			func(c *controls.Controls) *float64 { return &c.Plan.BackhaulShare }, []float64{0.4, 0.9},
			"The plan fills %g of the backhaul.",
		},
		{
			func(c *controls.Controls) *float64 { return &c.Plan.FairShare }, []float64{0.5, 1.3},
			"No title is planned below %g times a viewer's equal share.",
		},
	}
}

func (l *learner) fitControls(ctx context.Context, ladderKbps []float64) error {
	if _, err := l.try(ctx, l.network, l.tuning); err != nil {
		return err
	}
	for _, k := range knobs(ladderKbps) {
		change := ""
		for _, value := range k.values {
			tuning := l.tuning
			*k.of(&tuning.Controls) = value
			isKept, err := l.try(ctx, l.network, tuning)
			if err != nil {
				return err
			} else if isKept {
				change = fmt.Sprintf(k.text, value)
			}
		}
		if change != "" {
			l.changes = append(l.changes, change)
		}
	}
	return nil
}

// fineTune learns only from runs without a day that is kept back, or else from the first days of a warm site.
func (l *learner) fineTune(ctx context.Context) error {
	var worlds []scenario.Scenario
	for _, r := range l.replay.runs {
		s := r.scenario
		for i := len(r.days) - 1; i >= 0; i-- {
			if r.days[i].isKeptBack {
				s.RunSec = r.days[i].viewings[0].startSec - r.days[0].viewings[0].startSec
			}
		}
		if s.RunSec > 0 {
			worlds = append(worlds, s)
		}
	}
	edge, err := edgeWith(l.tuning.On(l.network))
	if err != nil || l.Steps == 0 || len(worlds) == 0 {
		return err
	}
	network, err := training.FineTune(ctx, l.network, worlds, l.replay.links, edge, l.Steps)
	if err != nil {
		return err
	}
	isKept, err := l.try(ctx, network, l.tuning)
	if isKept {
		l.changes = append(l.changes, fmt.Sprintf("The actor has learned from %d more decisions.", l.Steps))
	}
	return err
}
