package series

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
)

const (
	modelKind, modelVersion = "nearhit-series", 1

	discount = 0.99
	// explore is the paper's ε. Prefetching does not change what a viewer does next,
	// so other actions can be tried in replay, where they cost nothing.
	explore      = 0.5
	onlineRate   = 0.002
	onlineRounds = 8 // replays for each new lesson
	maxLessons   = 2000

	// Two for each episode in Near and each lifetime, then the bias, the miss cost and the end of the series.
	prefetchedFeatures = 2 * (Reach + 1) * Lifetime
	features           = prefetchedFeatures + 2 + Reach
)

// A Lesson is one step of a viewer from slot to slot. To.Near is not used.
type Lesson struct {
	From Situation `json:"from"`
	Step int       `json:"step"`
	To   Situation `json:"to"`
}

// A Learner is linear Q-learning with experience replay. Q is the slot's own cost,
// which is known, plus a linear function of what is prefetched after the action.
// Features count episodes from the one being watched, so one model serves every series.
// It is not safe for concurrent use.
type Learner struct {
	Kind    string            `json:"kind"`
	Version int               `json:"format_version"`
	Costs   Costs             `json:"costs"`
	Weights [features]float64 `json:"weights"`
	// Seen counts the lessons learned online, of which Recent holds the latest.
	Seen   int64    `json:"seen,omitempty"`
	Recent []Lesson `json:"recent,omitempty"`
}

// ParseLearner reads what json.Marshal makes of a Learner.
func ParseLearner(text []byte) (*Learner, error) {
	l := &Learner{}
	err := json.Unmarshal(text, l)
	switch {
	case l.Kind == modelKind && l.Version > modelVersion:
		return nil, fmt.Errorf("it has format version %d and this nearhit reads up to %d; upgrade nearhit",
			l.Version, modelVersion)
	case err != nil, l.Kind != modelKind,
		slices.ContainsFunc(l.Weights[:], func(w float64) bool { return math.Abs(w) > 1e6 }):
		return nil, errors.New("not a series model; make one with `nearhit-train series`")
	}
	return l, nil
}

func (l *Learner) describe(s Situation, after Near) (x [features]float64) {
	miss := l.Costs.Miss(s.NextLoad) / (1 + l.Costs.Lambda1)
	for ahead, left := range after {
		if left > 0 {
			i := 2 * (ahead*Lifetime + left - 1)
			x[i], x[i+1] = 1, miss
		}
	}
	x[prefetchedFeatures], x[prefetchedFeatures+1] = 1, miss
	if s.Remaining < Reach {
		x[prefetchedFeatures+2+max(0, s.Remaining)] = 1
	}
	return x
}

func (l *Learner) future(s Situation, after Near) (sum float64) {
	for i, value := range l.describe(s, after) {
		sum += l.Weights[i] * value
	}
	return sum
}

// Choose returns the action with the least Q, and how much less that is than prefetching nothing.
func (l *Learner) Choose(s Situation) (a Action, saving float64) {
	a, least := l.best(s)
	cost, after := s.Take(0, l.Costs)
	return a, cost + l.future(s, after) - least
}

func (l *Learner) best(s Situation) (Action, float64) {
	return s.Best(l.Costs, func(after Near) float64 { return l.future(s, after) })
}

// replay is equations 20 and 21, on one lesson.
func (l *Learner) replay(lesson Lesson, rate float64, rng *rand.Rand) {
	a, _ := l.best(lesson.From)
	if rng.Float64() < explore {
		a = Action(rng.Uint32()) & lesson.From.Allowed()
	}
	_, after := lesson.From.Take(a, l.Costs)
	lesson.To.Near = after.Moved(lesson.Step)
	_, next := l.best(lesson.To)
	// Taking the bias off leaves every choice as it is, and spares learning a sum over a hundred slots.
	surprise := discount*(next-l.Weights[prefetchedFeatures]) - l.future(lesson.From, after)
	for i, value := range l.describe(lesson.From, after) {
		l.Weights[i] += rate * surprise * value
	}
}

// recall draws a lesson, with a random set of prefetched episodes, so that the worth of every set is learned.
func recall(lessons []Lesson, rng *rand.Rand) Lesson {
	lesson := lessons[rng.IntN(len(lessons))]
	for ahead := range min(Reach, lesson.From.Remaining) + 1 {
		lesson.From.Near[ahead] = max(0, rng.IntN(Lifetime+2)-1)
	}
	return lesson
}

// Train is the paper's Algorithm 2.
func Train(costs Costs, lessons []Lesson, seed uint64) *Learner {
	const rounds, firstRate = 400_000, 0.02
	l := &Learner{Kind: modelKind, Version: modelVersion, Costs: costs}
	rng := rand.New(rand.NewPCG(seed, 5))
	for round := range rounds {
		l.replay(recall(lessons, rng), firstRate*(1-float64(round)/rounds), rng)
	}
	return l
}

// Learn takes in one more lesson: the paper's Algorithm 3, with replay.
func (l *Learner) Learn(lesson Lesson) {
	l.Seen++
	l.Recent = append(l.Recent[max(0, len(l.Recent)-maxLessons+1):], lesson)
	rng := rand.New(rand.NewPCG(uint64(l.Seen), 6))
	l.replay(lesson, onlineRate, rng)
	// Fewer while there are few, or the first viewer's habits would be taken for everyone's.
	for range min(onlineRounds, len(l.Recent)/onlineRounds) {
		l.replay(recall(l.Recent, rng), onlineRate, rng)
	}
}
