package backhaul

import (
	"cmp"
	"slices"
)

// A Class says who waits for a fetch. Each class gets only what those before it leave.
type Class uint8

// The classes.
const (
	Waiting Class = iota // a viewer, now
	Next                 // nobody yet, but it is what a viewer will ask for next
	Ahead                // a viewer is expected to ask for it within minutes
	Idle                 // nobody, as when a title is filled or preloaded
)

// A Claim is what one connection asks of the budget.
type Claim struct {
	Class  Class
	Weight float64 // among its class
	Demand float64 // the most that it could use
	Grant  float64 // set by Share
}

// Weight returns the weight of a fetch whose viewer will stall in so many seconds.
// A viewer with an empty buffer gets about eight times as much as one with half a minute.
func Weight(spareSec float64) float64 { return 1 / (4 + max(0, spareSec)) }

// Share divides a budget among claims, which it reorders, and returns what is left over. Within a class, each claim
// gets the same for each unit of its weight, or its demand if that is less.
func Share(budget float64, claims []*Claim) (left float64) {
	slices.SortFunc(claims, func(a, b *Claim) int {
		return cmp.Or(cmp.Compare(a.Class, b.Class), cmp.Compare(a.Demand/a.Weight, b.Demand/b.Weight))
	})
	var weights [Idle + 1]float64
	for _, c := range claims {
		weights[c.Class] += c.Weight
	}
	for _, c := range claims {
		c.Grant = min(c.Demand, budget*c.Weight/max(weights[c.Class], c.Weight))
		weights[c.Class] -= c.Weight
		budget -= c.Grant
	}
	return budget
}
