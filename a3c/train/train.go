// Package train fits an a3c.Model by asynchronous advantage actor-critic, with
// Gorgonia. Each worker has its own environment and its own copy of the weights, which
// the others' updates make stale while it acts. They apply their gradients to one
// shared optimiser in a fixed order, so that a run can be repeated.
package train

import (
	"cmp"
	"context"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/a3c"
)

const stepsPerUpdate = 512

// Config holds the settings of a whole run.
type Config struct {
	Steps int64 // decisions to learn from
	// LearningRate and EntropyWeight hold at the start, and fall in a line towards the end.
	LearningRate  float64
	EntropyWeight float64
	// AdvantageScale turns advantages, which are in units of mean reward, into total reward.
	AdvantageScale float64
	Lambda         float64 // 1 for plain n-step advantages; less trusts the critic sooner
	// Supervised fits a classifier: each step's action is the right answer, and the rates stay as they start.
	Supervised bool
}

// A Trainer holds the shared weights and optimiser. It is safe for concurrent use.
type Trainer struct {
	config Config

	mu    sync.Mutex
	state state
}

// state is everything a run needs to go on. Its fields are exported for gob.
type state struct {
	Model         *a3c.Model
	Actor, Critic adam
	Steps         int64
}

// New starts a run from a copy of model.
func New(model *a3c.Model, config Config) *Trainer {
	return &Trainer{config: config, state: state{
		Model: model.Clone(), Actor: newAdam(len(model.Actor.Weights)), Critic: newAdam(len(model.Critic.Weights)),
	}}
}

// Model returns a copy of the current weights.
func (t *Trainer) Model() *a3c.Model {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.state.Model.Clone()
}

// Steps returns the number of decisions learned from so far.
func (t *Trainer) Steps() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.state.Steps
}

// Run trains with one worker per environment until untilSteps decisions have
// been learned from, or ctx ends. It can be called again to go on. The
// same environments give the same weights.
func (t *Trainer) Run(ctx context.Context, environments []Environment, untilSteps int64) error {
	// Gorgonia's type inference is not safe for concurrent use: build the graphs first.
	graphs := make([]*graph, len(environments))
	for i := range graphs {
		g, err := newGraph(t.Model())
		if err != nil {
			return err
		}
		defer g.machine.Close()
		graphs[i] = g
	}
	turns := make([]chan struct{}, len(environments))
	first := t.Model()
	firstSteps := t.Steps()
	for i := range turns {
		turns[i] = make(chan struct{}, 1)
	}
	workers, ctx := errgroup.WithContext(ctx)
	for i, environment := range environments {
		if i == 0 {
			turns[0] <- struct{}{}
		}
		workers.Go(func() error {
			for local, steps := first, firstSteps; steps < untilSteps; {
				apply, err := t.learn(graphs[i], environment, local, steps)
				if err = cmp.Or(err, ctx.Err()); err != nil {
					return err
				}
				select {
				case <-turns[i]:
				case <-ctx.Done():
					return ctx.Err()
				}
				if t.Steps() < untilSteps {
					apply()
				}
				local, steps = t.Model(), t.Steps()
				turns[(i+1)%len(turns)] <- struct{}{}
			}
			return nil
		})
	}
	return workers.Wait()
}

// learn is one round of a worker, with the weights as they were after so many steps. It acts, and returns a way to
// apply the gradient.
func (t *Trainer) learn(g *graph, environment Environment, local *a3c.Model, steps int64) (apply func(), err error) {
	rollouts, err := environment.Collect(local, stepsPerUpdate)
	if err != nil {
		return nil, err
	}
	var samples []sample
	for _, r := range rollouts {
		samples = appendSamples(samples, local, r, t.config.Lambda)
	}
	remaining := max(0, 1-float64(steps)/float64(t.config.Steps))
	if t.config.Supervised {
		remaining = 1
	}
	rate := t.config.LearningRate * (0.02 + 0.98*remaining)
	entropyWeight := t.config.EntropyWeight * (0.2 + 0.8*remaining)
	for i := range samples {
		const maxAdvantage = 20 // one long stall must not undo an update
		samples[i].advantage = min(max(samples[i].advantage*t.config.AdvantageScale, -maxAdvantage), maxAdvantage)
		if t.config.Supervised {
			samples[i].advantage = 1 // makes the actor's loss the cross-entropy
		}
	}
	actorWeights := len(local.Actor.Weights)
	gradient := make([]float32, actorWeights+len(local.Critic.Weights))
	for rest := samples; len(rest) > 0; {
		taken, err := g.run(local, rest, entropyWeight, gradient)
		if err != nil {
			return nil, err
		}
		rest = rest[taken:]
	}

	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.state.Actor.step(t.state.Model.Actor.Weights, gradient[:actorWeights], len(samples), rate)
		t.state.Critic.step(t.state.Model.Critic.Weights, gradient[actorWeights:], len(samples), rate)
		t.state.Steps += int64(len(samples))
	}, nil
}
