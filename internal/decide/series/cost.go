// Package series decides which episodes to prefetch for a viewer, under the cost model of Hu et al.
//
// Time passes in slots, and only while the viewer watches. A load is the origin's traffic as a share of its limit.
package series

import (
	"maps"
	"math"
	"time"
)

// The paper's limits.
const (
	SlotLength = 45 * time.Minute
	Lifetime   = 3 // slots for which a prefetched episode is kept
	Reach      = 3 // episodes ahead that can be prefetched
)

const (
	// BusyLoad is the load from which nothing is prefetched. The paper's barrier alone is too flat for that.
	BusyLoad = 0.9
	// maxLoad keeps the barrier finite.
	maxLoad = 0.99
)

// Costs weigh money against the viewer's experience.
type Costs struct {
	Lambda1 float64 `json:"lambda1"` // of experience against money
	Lambda2 float64 `json:"lambda2"` // of competition against start-up delay
}

// PaperCosts returns the paper's weights.
func PaperCosts() Costs { return Costs{Lambda1: 0.9, Lambda2: 0.02} }

// transmission is equations 2 and 3, for one episode.
func transmission(load float64) float64 {
	const beta = 0.16
	return -beta * math.Log(1-min(load, maxLoad))
}

// Miss is what an episode costs when it was not prefetched: its transmission and its start-up delay.
func (c Costs) Miss(load float64) float64 {
	const localDelaySec, fullLoadDelaySec = 0.05, 2
	return transmission(load) + c.Lambda1*max(0, fullLoadDelaySec*min(load, maxLoad)-localDelaySec)
}

// Slot is equations 9 to 12. stored includes the prefetched episodes.
func (c Costs) Slot(load float64, prefetched, stored int, hit bool) float64 {
	const kappa = 6e-5
	cost := float64(prefetched)*transmission(load) + kappa*float64(stored)
	if !hit {
		cost += c.Miss(load) + c.Lambda1*c.Lambda2*math.Log(float64(prefetched+1))
	}
	return cost
}

// Prefetched holds, for each prefetched episode, the slots that it has left, the current one included.
type Prefetched map[int]int

// After returns the next slot's set of prefetched episodes (equation 7), and how many episodes were stored during this
// one.
func (s Prefetched) After(prefetched []int) (next Prefetched, stored int) {
	next = Prefetched{}
	for episode, left := range s {
		next[episode] = left - 1
	}
	for _, episode := range prefetched {
		next[episode] = Lifetime
	}
	stored = len(next)
	maps.DeleteFunc(next, func(_, left int) bool { return left == 0 })
	return next, stored
}

// Near is the slots left for the episode being watched, and for each of those within reach.
type Near [Reach + 1]int

// Near returns the part of the set of prefetched episodes that a decision is based on.
func (s Prefetched) Near(episode int) (n Near) {
	for ahead := range n {
		n[ahead] = s[episode+ahead]
	}
	return n
}

// Moved returns n as it looks after a step to another episode.
func (n Near) Moved(step int) (moved Near) {
	if step >= 0 && step <= Reach {
		copy(moved[:], n[step:])
	}
	return moved
}

// An Action has bit k−1 set to prefetch the episode k ahead.
type Action uint8

// Episodes returns those that it prefetches.
func (a Action) Episodes(watching int) (episodes []int) {
	for ahead := 1; ahead <= Reach; ahead++ {
		if a>>(ahead-1)&1 == 1 {
			episodes = append(episodes, watching+ahead)
		}
	}
	return episodes
}

// A Situation is what is known when a slot begins.
type Situation struct {
	Near      Near    `json:"near"`
	Remaining int     `json:"remaining"` // episodes after this one
	Load      float64 `json:"load"`
	NextLoad  float64 `json:"next_load"` // as forecast
}

// Allowed returns the episodes that exist and would not be there for the next slot anyway.
func (s Situation) Allowed() (all Action) {
	for ahead := 1; ahead <= min(Reach, s.Remaining) && s.Load < BusyLoad; ahead++ {
		if s.Near[ahead] <= 1 {
			all |= 1 << (ahead - 1)
		}
	}
	return all
}

// Take returns this slot's cost, and what is left for the next.
func (s Situation) Take(a Action, c Costs) (cost float64, after Near) {
	prefetched, stored := 0, 0
	for ahead, left := range s.Near {
		after[ahead] = max(0, left-1)
		if ahead > 0 && a>>(ahead-1)&1 == 1 {
			after[ahead], prefetched = Lifetime, prefetched+1
		}
		stored += min(1, left+after[ahead])
	}
	return c.Slot(s.Load, prefetched, stored, s.Near[0] > 0), after
}

// Best returns the allowed action with the least cost now plus future cost, and that sum.
func (s Situation) Best(c Costs, future func(after Near) float64) (best Action, least float64) {
	least = math.Inf(1)
	for a, allowed := Action(0), s.Allowed(); a <= allowed; a++ {
		if a&^allowed == 0 {
			if cost, after := s.Take(a, c); cost+future(after) < least {
				best, least = a, cost+future(after)
			}
		}
	}
	return best, least
}
