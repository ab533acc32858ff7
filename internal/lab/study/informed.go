package study

import (
	"time"

	"github.com/nearhit/nearhit/internal/decide/series"
)

const cachedSets = 1 << (2 * len(series.Near{})) // two bits for each lifetime

func index(n series.Near) (i int) {
	for ahead, left := range n {
		i |= left << (2 * ahead)
	}
	return i
}

func near(i int) (n series.Near) {
	for ahead := range n {
		n[ahead] = i >> (2 * ahead) & 3
	}
	return n
}

// A table holds a cost for each episode, slot of the day and set of prefetched episodes.
type table [episodes + 1][slotsPerDay][cachedSets]float64

// informed is the best policy with the learner's actions that knows the generator's
// chances and daily load, but not the future. It is found by backward induction.
// It plans with each hour's usual load, and counts nothing on a jump to a stored episode.
func informed(costs series.Costs) policy {
	futures := make([]table, slotsPerViewing) // by the slots that follow
	values := &table{}
	for following := 1; following < slotsPerViewing; following++ {
		for number := 1; number <= episodes; number++ {
			for slot := range slotsPerDay {
				later := &futures[following-1][number][slot]
				for inCache := range cachedSets {
					s := series.Situation{
						Near:      near(inCache),
						Remaining: episodes - number,
						Load:      usualLoad(hourOf(slot)),
					}
					_, values[number][slot][inCache] = s.Best(costs, func(after series.Near) float64 {
						return later[index(after)]
					})
				}
			}
		}
		expect(values, &futures[following])
	}
	return func(v Viewing, t int, inCache series.Prefetched) []int {
		slot := v[t].At.Sub(time.Unix(0, 0)) / series.SlotLength % slotsPerDay
		later := &futures[len(v)-1-t][v[t].Episode.Number][slot]
		action, _ := situation(v[t], inCache).Best(costs, func(after series.Near) float64 {
			return later[index(after)]
		})
		return action.Episodes(v[t].Episode.Number)
	}
}

// expect averages the next slot's values over where and when the viewer goes on.
func expect(values, futures *table) {
	timed := &table{}
	for number := range values {
		for inCache := range cachedSets {
			newSession := 0.0
			for slot, chance := range startChances {
				newSession += chance * values[number][slot][inCache]
			}
			for slot := range slotsPerDay {
				timed[number][slot][inCache] = goOn*values[number][(slot+1)%slotsPerDay][inCache] + (1-goOn)*newSession
			}
		}
	}
	for number := 1; number <= episodes; number++ {
		steps := stepChances[:min(series.Reach, episodes-number)+1]
		for slot := range slotsPerDay {
			jump := 0.0
			for to := 1; to <= episodes; to++ {
				if to < number || to > number+series.Reach {
					jump += timed[to][slot][0] / float64(episodes-len(steps))
				}
			}
			for inCache := range cachedSets {
				futures[number][slot][inCache] = jump
				for step, chance := range steps {
					futures[number][slot][inCache] += chance *
						(timed[number+step][slot][index(near(inCache).Moved(step))] - jump)
				}
			}
		}
	}
}
