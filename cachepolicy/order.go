package cachepolicy

import (
	"fmt"
	"math"
	"slices"
)

// An Order ranks objects for eviction.
type Order int

// The orders. The zero value is the default.
const (
	// ByPolicy ranks by the response policy's aged action probabilities over size,
	// weighted by how soon viewers of the title will reach the segment.
	ByPolicy Order = iota
	// ByRequests ranks by requests per byte: the LFBM paper's UTILITY.
	ByRequests
	// ByRecency evicts the least recently used.
	ByRecency
)

var orderNames = []string{"policy", "utility", "lru"}

// ParseOrder returns the order named policy, utility or lru.
func ParseOrder(name string) (Order, error) {
	if i := slices.Index(orderNames, name); i >= 0 {
		return Order(i), nil
	}
	return 0, fmt.Errorf("unknown eviction %q; use policy, utility or lru", name)
}

// String returns the name that ParseOrder takes.
func (o Order) String() string { return orderNames[o] }

// sampleSize makes the cost of an eviction independent of the cache's size.
const sampleSize = 32

// Victim returns the least valuable of 32 sampled objects, without removing it.
// It reports false if nothing is cached.
func (l *Ledger) Victim(nowSec float64) (Key, bool) {
	l.lock()
	defer l.unlock()
	if len(l.entries) == 0 {
		return Key{}, false
	}
	l.start(nowSec)
	candidates := l.entries
	if l.pinnedCount < len(l.entries) {
		candidates = l.entries[l.pinnedCount:]
	}
	var slots [sampleSize]int
	count := min(sampleSize, len(candidates))
	for i := range count {
		slots[i] = i
		if len(candidates) > sampleSize {
			slots[i] = l.rng.IntN(len(candidates))
		}
	}
	// Copying in a loop of its own lets the cache misses of a large ledger overlap.
	sample := &l.sample
	for i, slot := range slots[:count] {
		sample[i] = candidates[slot]
	}
	windowSec, residenceSec := l.totals().spansSec(nowSec)
	horizonSec := l.controls.HorizonShare * residenceSec
	worst, lowest := 0, math.Inf(1)
	for i := range count {
		if worth := l.worth(&sample[i], horizonSec, windowSec, nowSec); worth < lowest && !sample[i].protected {
			worst, lowest = i, worth
		}
	}
	return sample[worst].key, true
}

func (l *Ledger) worth(e *entry, horizonSec, windowSec, nowSec float64) float64 {
	switch l.config.Order {
	case ByRecency:
		return e.usage.lastUsedSec
	case ByRequests:
		return float64(e.usage.requests) / float64(max(e.sizeBytes, 1))
	default:
	}
	return l.logWorth(e, horizonSec, windowSec, nowSec)
}

// logWorth is the logarithm of the uses that e is expected to have soon, weighted by size and by its siblings.
func (l *Ledger) logWorth(e *entry, horizonSec, windowSec, nowSec float64) float64 {
	c := &l.controls
	utility := e.usage.utility.at(nowSec)
	worth, laterUses := -c.SizePower*float64(e.logSize), 0.0
	if l.config.Plan != nil {
		viewingsPerSec, unplanned := l.config.Plan.Prospect(e.place)
		laterUses = c.ForecastShare * viewingsPerSec * horizonSec
		if unplanned {
			worth -= c.UnplannedCost
		}
	}
	a := l.audiences[e.place.Title]
	if a == nil {
		// Nothing is known of its viewers: expect the past rate of use to go on.
		return worth + math.Log(utility*horizonSec/windowSec+laterUses)
	}
	// Utility over the title's sessions is the share of viewers that this rendition serves.
	share := (utility + c.PriorUtility) / (1 + c.SessionWeight*a.sessions.value)
	worth += c.SharePower*math.Log(share) + math.Log(a.reuse(e.place, 0, horizonSec, windowSec, nowSec)+laterUses)
	if e.place.Switchable {
		below, above := l.siblings.nearness(e)
		worth -= c.BelowCost*below + c.AboveCost*above
	}
	return worth
}
