package training

import (
	"math/rand/v2"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/a3c/train"
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/lab/sim"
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
// It is also their policy: it samples from the actor.
type environment struct {
	curriculum *Curriculum
	edge       sim.Edge // but for its policy
	reward     agent.Reward
	allRungs   bool
	discount   float64
	rng        *rand.Rand

	ageEvents int // by which each world starts older than the last

	runs    []*sim.Sim
	turn    int
	learned *agent.Learned

	ready      []train.Rollout
	readySteps int
}

func (*environment) Name() string { return "a3c" }

func (e *environment) ChoosesAll() bool { return e.allRungs }

func (e *environment) Choose(obs *agent.Observation) int {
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
func (e *environment) Collect(model *a3c.Model, steps int) ([]train.Rollout, error) {
	var err error
	if e.learned, err = agent.NewLearned(model); err != nil {
		return nil, err
	}
	for len(e.runs) < worldsPerWorker {
		// Start at different ages, so that cold and warm caches are always both present.
		run := e.newRun(len(e.runs))
		for range len(e.runs) * e.ageEvents {
			if !run.Step() {
				break
			}
		}
		e.runs = append(e.runs, run)
	}
	e.ready, e.readySteps = nil, 0
	const eventsPerTurn = 200
	for e.readySteps < steps {
		e.turn = (e.turn + 1) % len(e.runs)
		for range eventsPerTurn {
			if !e.runs[e.turn].Step() {
				e.runs[e.turn] = e.newRun(e.turn)
			}
		}
	}
	return e.ready, nil
}

// newRun keeps every third place for the first minutes of a world, which long runs would otherwise crowd out.
func (e *environment) newRun(place int) *sim.Sim {
	const coldSec = 400
	world := e.curriculum.Draw(e.rng)
	if place%3 == 0 {
		world.RunSec = min(world.RunSec, coldSec)
	}
	e.edge.Policy = e
	run := sim.New(world, e.edge, e.rng.Uint64())
	episodes := make([]train.Rollout, world.Viewers) // what of each viewer's session has not been handed over yet
	// Fetches are priced in ln bitrate, so another quality is brought to that scale.
	weights, unit := world.Weights(e.reward), world.QualityUnit()
	run.OnArrival = func(a *sim.Arrival) {
		steps, decision := &episodes[a.Viewer], a.Decision
		if decision.WasAsked() {
			e.addStep(steps, &decision.Observation, decision.Chosen)
		}
		if len(*steps) > 0 {
			// Hits and forced fetches between two decisions count towards the earlier one.
			qoe := (a.Score.Quality - weights.SwitchWeight*a.Score.Variation -
				weights.StallWeight*min(a.Score.StallSec, maxStallSec)) / unit
			step := &(*steps)[len(*steps)-1]
			step.Reward += step.Discount * (1 - e.discount) * (qoe - e.fetchCost(decision))
			step.Discount *= e.discount
		}
		if course := &decision.Course; course.WasAsked() { // which shows from the next segment on
			e.addStep(steps, &course.Observation, course.Chosen)
		}
		if a.Last {
			// The end of a title is not in the observation, so it only cuts the rollout short.
			e.handOver(*steps)
			*steps = nil
		}
	}
	return run
}

func (e *environment) fetchCost(d *choice.Decision) float64 {
	if d.Action != agent.Fetch {
		return 0
	}
	return e.reward.FetchCost(&d.Observation, &d.Observation.Options[d.Chosen])
}

func (e *environment) addStep(steps *train.Rollout, obs *agent.Observation, chosen int) {
	state, options := e.learned.Encode(make([]float32, 0, 32+20*len(obs.Options)), obs)
	step := train.Step{State: state, Options: options, Action: chosen, Discount: 1}
	*steps = append(*steps, step)
	if len(*steps) > rolloutSteps {
		e.handOver(*steps)
		*steps = append(make(train.Rollout, 0, rolloutSteps+1), step)
	}
}

func (e *environment) handOver(r train.Rollout) {
	if len(r) > 1 {
		e.ready, e.readySteps = append(e.ready, r), e.readySteps+len(r)-1
	}
}
