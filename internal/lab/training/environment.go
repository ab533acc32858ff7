package training

import (
	"math"
	"math/rand/v2"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/a3c/train"
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/gbdt"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/throughput"
)

const (
	rolloutSteps = 12
	// worldsPerWorker are run in turns. In one world at a time, thousands of
	// updates in a row would see one backhaul and one ladder.
	worldsPerWorker = 12
	// maxStallSec caps what one outage, which no choice prevents, adds to the noise.
	maxStallSec = 4
)

// An environment is one worker's simulations. Each viewer in them is an episode.
// It is also their policy: it samples from the actor, or mostly follows the rule.
type environment struct {
	curriculum *Curriculum
	regressors *throughput.Regressors
	reward     agent.Reward
	later      *gbdt.Model // see fitLaterGain; nil if the reward has no use for it
	allRungs   bool
	discount   float64
	rng        *rand.Rand

	runs    []*sim.Sim
	turn    int
	learned *agent.Learned
	imitate bool

	ready      []train.Rollout
	readySteps int
}

func (*environment) Name() string { return "a3c" }

func (e *environment) ChoosesAll() bool { return e.allRungs }

func (e *environment) Choose(obs *agent.Observation) int {
	if e.imitate {
		return agent.DefaultRule().Choose(obs)
	}
	e.learned.Choose(obs)
	draw := e.rng.Float64()
	for i, option := range obs.Options {
		draw -= option.Probability
		if draw < 0 {
			return i
		}
	}
	return 0
}

// Collect implements train.Environment.
func (e *environment) Collect(model *a3c.Model, steps int, imitate bool) ([]train.Rollout, error) {
	var err error
	if e.learned, err = agent.NewLearned(model); err != nil {
		return nil, err
	}
	for len(e.runs) < worldsPerWorker {
		// Start at different ages, so that cold and warm caches are always both present.
		e.imitate = true
		run := e.newRun()
		for range len(e.runs) * 25000 {
			run.Step()
		}
		e.runs = append(e.runs, run)
	}
	e.imitate, e.ready, e.readySteps = imitate, nil, 0
	const eventsPerTurn = 200
	for e.readySteps < steps {
		e.turn = (e.turn + 1) % len(e.runs)
		for range eventsPerTurn {
			if !e.runs[e.turn].Step() {
				e.runs[e.turn] = e.newRun()
			}
		}
	}
	return e.ready, nil
}

// An episode is the part of a viewer's session that has not been handed over yet.
type episode struct {
	steps    train.Rollout
	lastKbps float64
}

func (e *environment) newRun() *sim.Sim {
	world := e.curriculum.Draw(e.rng)
	run := sim.New(world, sim.Edge{Policy: e, Regressors: e.regressors}, e.rng.Uint64())
	episodes := make([]episode, world.Viewers)
	run.OnArrival = func(a *sim.Arrival) {
		ep := &episodes[a.Viewer]
		if a.Turn.Decided() {
			e.addStep(ep, a.Turn)
		}
		if len(ep.steps) > 0 {
			// Hits and forced fetches between two decisions count towards the earlier one.
			qoe := e.reward.QoE(a.Score.Kbps, ep.lastKbps, world.LadderKbps[0], min(a.Score.StallSec, maxStallSec))
			step := &ep.steps[len(ep.steps)-1]
			step.Reward += step.Discount * (1 - e.discount) * (qoe - e.fetchCost(a))
			step.Discount *= e.discount
		}
		ep.lastKbps = a.Score.Kbps
		if a.Last {
			// The end of a title is not in the observation, so it only cuts the rollout short.
			e.handOver(ep.steps)
			*ep = episode{}
		}
	}
	return run
}

// fetchCost prices what a fetch did to others: the time by which it held up their fetches, and the quality that later viewers get from it.
func (e *environment) fetchCost(a *sim.Arrival) float64 {
	if a.Turn.Action != agent.Fetch {
		return 0
	}
	r, obs := &e.reward, &a.Turn.Observation
	cost := r.MissRateWeight*math.Log(a.Score.Kbps/obs.LowestKbps) + r.MissPenalty + r.CongestionWeight*a.DelayedSec/obs.SegmentSec
	if e.later != nil && startedFetch(a.Turn) {
		cost -= r.LaterWeight * e.later.Predict(laterRow(a.Turn))
	}
	return cost
}

func (e *environment) addStep(ep *episode, turn *agent.Turn) {
	obs := &turn.Observation
	state, options := e.learned.Encode(make([]float32, 0, 32+16*len(obs.Options)), obs)
	step := train.Step{State: state, Options: options, Action: turn.Chosen, Discount: 1}
	if ep.steps = append(ep.steps, step); len(ep.steps) > rolloutSteps {
		e.handOver(ep.steps)
		ep.steps = append(make(train.Rollout, 0, rolloutSteps+1), step)
	}
}

func (e *environment) handOver(r train.Rollout) {
	if len(r) > 1 {
		e.ready, e.readySteps = append(e.ready, r), e.readySteps+len(r)-1
	}
}
