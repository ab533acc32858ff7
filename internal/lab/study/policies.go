package study

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nearhit/nearhit/internal/decide/series"
)

// A policy returns the episodes to prefetch in slot t.
type policy func(v Viewing, t int, inCache series.Prefetched) []int

// An Outcome is a policy's sums over viewings.
type Outcome struct {
	Name                            string
	Cost                            float64
	Slots, Hits, Prefetched, Useful float64
}

// Precision is the share of prefetched episodes that were watched in their lifetime.
func (o Outcome) Precision() float64 { return o.Useful / max(1, o.Prefetched) }

// HitRatio is the share of slots whose episode had been prefetched.
func (o Outcome) HitRatio() float64 { return o.Hits / o.Slots }

// CostPerSlot is the mean of equation 9.
func (o Outcome) CostPerSlot() float64 { return o.Cost / o.Slots }

// play runs each of the policies over all viewings, and so gives their average.
func play(name string, costs series.Costs, viewings []Viewing, policies ...policy) Outcome {
	o := Outcome{Name: name}
	for _, choose := range policies {
		for _, v := range viewings {
			inCache, unwatched := series.Prefetched{}, map[int]bool{}
			for t, visit := range v {
				hit := inCache[visit.Episode.Number] > 0
				prefetched := choose(v, t, inCache)
				o.Slots++
				if hit {
					o.Hits++
					if unwatched[visit.Episode.Number] {
						o.Useful, unwatched[visit.Episode.Number] = o.Useful+1, false
					}
				}
				for _, number := range prefetched {
					o.Prefetched, unwatched[number] = o.Prefetched+1, true
				}
				var stored int
				inCache, stored = inCache.After(prefetched)
				o.Cost += costs.Slot(visit.Load, len(prefetched), stored, hit)
			}
		}
	}
	return o
}

// fixed returns, as the paper does, a policy for each number of episodes from 0 to 3. What is stored is not fetched
// again.
func fixed(candidates func(series.Episode) []int) (policies []policy) {
	for count := range series.Reach + 1 {
		policies = append(policies, func(v Viewing, t int, inCache series.Prefetched) []int {
			all := candidates(v[t].Episode)
			return slices.DeleteFunc(all[:min(count, len(all))], func(number int) bool { return inCache[number] > 1 })
		})
	}
	return policies
}

func random(rng *rand.Rand) []policy {
	return fixed(func(e series.Episode) (all []int) {
		count := min(e.Number+e.Remaining, 1000)
		for _, back := range rng.Perm(count) {
			all = append(all, e.Number+e.Remaining-back)
		}
		return all
	})
}

func heuristic() []policy {
	return fixed(func(e series.Episode) []int {
		return series.Situation{Remaining: e.Remaining}.Allowed().Episodes(e.Number)
	})
}

func learned(l *series.Learner) policy {
	return func(v Viewing, t int, inCache series.Prefetched) []int {
		action, _ := l.Choose(situation(v[t], inCache))
		return action.Episodes(v[t].Episode.Number)
	}
}

// offline is the paper's Algorithm 1: backward induction with the future known.
func offline(costs series.Costs) policy {
	var plan [][]int
	return func(v Viewing, t int, _ series.Prefetched) []int {
		if t == 0 {
			plan = bestPlan(costs, v)
		}
		return plan[t]
	}
}

// bestPlan needs only the episodes of the next three slots as candidates, and the last three choices as its state.
func bestPlan(costs series.Costs, v Viewing) [][]int {
	const choices, states = 1 << series.Lifetime, 1 << (series.Lifetime * series.Lifetime)
	picked := func(t, choice int) (numbers []int) {
		for k := range series.Lifetime {
			next := t + 1 + k
			if t >= 0 && next < len(v) && choice>>k&1 == 1 && !slices.Contains(numbers, v[next].Episode.Number) {
				numbers = append(numbers, v[next].Episode.Number)
			}
		}
		return numbers
	}
	var future [states]float64
	best := make([][states]uint8, len(v))
	for t := len(v) - 1; t >= 0; t-- {
		var picks [series.Lifetime + 1][choices][]int
		for back := range picks {
			for choice := range choices {
				picks[back][choice] = picked(t-back, choice)
			}
		}
		var values [states]float64
		for state := range states {
			inCache := slices.Concat(picks[1][state%choices], picks[2][state/choices%choices],
				picks[3][state/choices/choices])
			slices.Sort(inCache)
			inCache, values[state] = slices.Compact(inCache), math.Inf(1)
			for choice, numbers := range picks[0] {
				stored := len(inCache) + countMissing(numbers, inCache)
				cost := costs.Slot(v[t].Load, len(numbers), stored, slices.Contains(inCache, v[t].Episode.Number)) +
					future[(state*choices+choice)%states]
				if cost < values[state] {
					values[state], best[t][state] = cost, uint8(choice)
				}
			}
		}
		future = values
	}
	plan, state := make([][]int, len(v)), 0
	for t := range plan {
		plan[t] = picked(t, int(best[t][state]))
		state = (state*choices + int(best[t][state])) % states
	}
	return plan
}

// Compare returns the learner's outcome first. generated adds the best policy that knows how the viewers are generated.
func Compare(l *series.Learner, viewings []Viewing, generated bool) []Outcome {
	outcomes := []Outcome{
		play("learner", l.Costs, viewings, learned(l)),
		play("no prefetch", l.Costs, viewings, heuristic()[0]),
		play("random", l.Costs, viewings, random(rand.New(rand.NewPCG(1, 9)))...),
		play("heuristic", l.Costs, viewings, heuristic()...),
		play("offline optimum", l.Costs, viewings, offline(l.Costs)),
	}
	if generated {
		outcomes = append(outcomes, play("knows the viewer model", l.Costs, viewings, informed(l.Costs)))
	}
	return outcomes
}

func countMissing(wanted, present []int) (count int) {
	for _, number := range wanted {
		if !slices.Contains(present, number) {
			count++
		}
	}
	return count
}
