package plan

import "math"

// This file finds the price at which the plans of all ladders together fit the backhaul.

// The range of prices for a kbit/s, and the steps of the search within it.
const leastPrice, mostPrice, priceSteps = 1e-6, 1e-1, 8

func (p *Plan) setPrice(ladders []ladderPlan) {
	outlooks := make([]outlook, len(ladders))
	watched := map[uint64]*outlook{}
	for i := range ladders {
		outlooks[i] = p.outlookOf(&ladders[i], ladders[i].CachedShares, 0)
		if ladders[i].Watching > 0 {
			watched[ladders[i].ID] = &outlooks[i]
		}
	}
	// What is being watched now is certain, so it needs no such margin as a forecast does.
	const presentShare = 0.98
	presentPrice := lowestPrice(presentShare*p.CapacityKbps, leastPrice, mostPrice, priceSteps,
		func(price float64) float64 {
			return p.presentKbps(watched, price)
		})
	fairPrice := p.Site.ExpectedViewers / p.CapacityKbps / p.controls.FairShare
	p.IsTight = presentPrice > 0
	if p.IsTight {
		p.PricePerKbps = min(presentPrice, fairPrice, p.longRunPrice(ladders, outlooks))
	}
	for i := range ladders {
		ladders[i].rungs, _ = outlooks[i].best(p.PricePerKbps)
	}
}

// longRunPrice is for an audience that goes on choosing titles as it has.
func (p *Plan) longRunPrice(ladders []ladderPlan, outlooks []outlook) float64 {
	type part struct {
		outlook
		watchedSec float64
	}
	c, parts := &p.controls, make([]part, 0, 2*len(ladders))
	for i := range ladders {
		l := &ladders[i]
		knownSec := p.knownViewings(l.Demand) * l.ReachedSec
		// What is taken from a title as chance goes to others like it, which nobody has watched yet.
		unseen := p.outlookOf(l, nil, 0)
		unseen.reuses = p.forecast.reuses*max(0, 1-c.ChanceViewings) + c.FollowerReuses*max(0, l.Watching-1)
		parts = append(parts, part{outlooks[i], knownSec}, part{unseen, l.WatchedSec - knownSec})
	}
	return lowestPrice(c.BackhaulShare*p.CapacityKbps, leastPrice, mostPrice, priceSteps, func(price float64) float64 {
		kbit := 0.0
		for i := range parts {
			_, loadKbps := parts[i].best(price)
			kbit += parts[i].watchedSec * loadKbps
		}
		return p.Site.ExpectedViewers * kbit / p.forecast.watchedSec
	})
}

// presentKbps returns what viewers like the present ones take of the backhaul, if nothing is cached ahead of them.
// Each rung is fetched once, however many are on it.
func (p *Plan) presentKbps(watched map[uint64]*outlook, price float64) (kbps float64) {
	planned, fetched := map[uint64]uint32{}, map[uint64]uint32{}
	for id, o := range watched {
		planned[id], _ = o.best(price)
	}
	for _, w := range p.Site.Watchers {
		id, linkKbps := w.Demand.ID, 0.0
		if w.LinkTimed {
			linkKbps = w.LinkKbps
		}
		if rung := highestCarried(w.Demand.Kbps, planned[id], linkKbps); fetched[id]>>rung&1 == 0 {
			fetched[id] |= 1 << rung
			kbps += w.Demand.Kbps[rung]
		}
	}
	return kbps * p.Site.ExpectedViewers / p.Site.Viewers
}

// lowestPrice returns about the lowest price at which the load is within the budget, which is 0 if there is room.
// The load must fall as the price rises.
func lowestPrice(budget, low, high float64, steps int, load func(price float64) float64) float64 {
	if load(0) <= budget {
		return 0
	}
	for range steps {
		if middle := math.Sqrt(low * high); load(middle) > budget {
			low = middle
		} else {
			high = middle
		}
	}
	return high
}
