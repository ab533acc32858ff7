// Package site is the one model of an edge's site: what the backhaul carries, what is watched, and on what links.
//
// A [Site] takes in what viewers and fetches do. What changes by the second, it tells each request. The rest it hands
// to the plan as a [Snapshot], which never changes, and keeps in bbolt. Time is an argument, in seconds.
package site

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"github.com/nearhit/nearhit/internal/backhaul"
)

// IntervalSec is how often [Site.Update] should be called.
const IntervalSec = 4

// MaxRungs is the longest ladder that is followed.
const MaxRungs = 32

// A Site is safe for concurrent use. No request waits for an update or a snapshot.
type Site struct {
	Traffic

	arrivalsMu sync.Mutex
	arrivals   []*Viewing

	mu       sync.Mutex
	clockSec float64
	viewings []*Viewing
	demand   demand
	audience audience
	capacity usualCapacity
	fills    int // how often filling has changed the cache
}

// New returns a site that has seen nothing. link says what is known of the backhaul.
func New(link func() backhaul.Estimate) *Site {
	return &Site{Traffic: newTraffic(link), demand: newDemand()}
}

// Conditions are what an update has found. They are cheap to compare, to see whether a new plan is needed.
type Conditions struct {
	AtSec float64
	Link  backhaul.Estimate
	// CapacityKbps is what the backhaul has lately had for viewers, or 0 while no limit is known.
	CapacityKbps float64
	// Viewers are watching now. A viewing that begins now should have ExpectedViewers beside it.
	Viewers, ExpectedViewers float64
	TopKbps                  float64 // the sum of the highest rungs of what they watch
	Fills                    int     // how often filling has changed the cache
}

// Update takes in what the viewers have done. Only one may run at a time.
func (s *Site) Update(nowSec float64) Conditions {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.viewings = append(s.viewings, s.takeArrivals()...)
	s.viewings = slices.DeleteFunc(s.viewings, func(v *Viewing) bool { return !v.sync(nowSec) })

	passedSec := min(max(nowSec-s.clockSec, 0), 2*IntervalSec)
	s.clockSec = nowSec
	s.audience.note(s.viewings, passedSec, nowSec)
	s.demand.note(s.viewings, nowSec)

	c := Conditions{AtSec: nowSec, Link: s.Link(), Viewers: float64(len(s.viewings)), Fills: s.fills}
	c.CapacityKbps = s.capacity.follow(c.Link)
	c.ExpectedViewers = s.audience.expected(nowSec)
	s.audience.hours.noteCapacity(1e3*c.Link.CapacityMbps, passedSec, nowSec)
	for _, v := range s.viewings {
		c.TopKbps += slices.Max(v.Ladder.Kbps)
	}
	return c
}

func (s *Site) takeArrivals() []*Viewing {
	s.arrivalsMu.Lock()
	defer s.arrivalsMu.Unlock()
	arrivals := s.arrivals
	s.arrivals = nil
	return arrivals
}

// A Snapshot is all that the plan knows of the site. Nothing in it changes.
type Snapshot struct {
	Conditions
	Ladders  []Demand // by rising ID, so that a sum over them is the same each time
	Watchers []Watcher
	Links    LinkDistribution
	// BoundShare is the share of the last hours' viewers who could be given only what they asked for.
	BoundShare float64
	// These describe the usual week. BusiestKbps is a viewer's share of the backhaul at its busiest hour, or 0 if that
	// is unknown. IdleKbps is what the backhaul has to spare, on average over all hours.
	BusiestKbps, IdleKbps float64
}

// A Watcher is a viewer who is watching now.
type Watcher struct {
	Demand  *Demand
	Viewing *Viewing
	Step
}

// Snapshot describes the site after an update. It looks at the cache for the ladders that may have changed there.
func (s *Site) Snapshot(c Conditions) *Snapshot {
	s.mu.Lock()
	defer s.mu.Unlock()
	snapshot := &Snapshot{Conditions: c, Links: s.demand.links.distribution(), BoundShare: s.audience.boundShare}
	snapshot.BusiestKbps, snapshot.IdleKbps = s.audience.hours.shares(1e3 * c.Link.CapacityMbps)
	snapshot.Ladders = make([]Demand, 0, len(s.demand.records))
	for _, r := range s.demand.sorted() {
		r.look(c.AtSec)
		snapshot.Ladders = append(snapshot.Ladders, r.Demand)
	}
	for _, v := range s.viewings {
		if r := s.demand.find(v.Ladder.ID); r != nil && len(r.Kbps) == len(v.Ladder.Kbps) {
			snapshot.Watchers = append(snapshot.Watchers, Watcher{snapshot.find(r.ID), v, v.seen})
		}
	}
	return snapshot
}

func (s *Snapshot) find(id uint64) *Demand {
	i, _ := slices.BinarySearchFunc(s.Ladders, id, func(d Demand, id uint64) int { return cmp.Compare(d.ID, id) })
	return &s.Ladders[i]
}

// NoteFilling records that a rung of a ladder is being filled, or is whole now, so that eviction spares it.
func (s *Site) NoteFilling(id uint64, rung int, isWhole bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.demand.records[id]
	if r == nil || rung >= len(r.Kbps) {
		return
	}
	r.Filled = 1 | 1<<rung
	if isWhole { // its manifest may not be in memory to look at
		shares := make([]float64, len(r.Kbps))
		copy(shares, r.CachedShares)
		shares[rung] = 1
		r.CachedShares = shares
		s.demand.unsaved[id] = true
		s.fills++
	}
}

// An audience is how many are watching, and usually do.
type audience struct {
	hours                  week
	viewers, recentViewers float64 // now, and over the last minute
	// company is how many were watching beside a typical viewer in the last hours. It rests on companySec of viewing.
	company, companySec float64
	boundShare          float64
}

func (a *audience) note(viewings []*Viewing, passedSec, nowSec float64) {
	const memorySec = 1.5 * 3600
	bound := 0.0
	for _, v := range viewings {
		if v.seen.Bound {
			bound++
		}
	}
	a.viewers = float64(len(viewings))
	a.companySec = a.companySec*math.Exp(-passedSec/memorySec) + a.viewers*passedSec
	if a.companySec > 0 {
		a.company += (a.viewers - a.company) * a.viewers * passedSec / a.companySec
		a.boundShare += (bound - a.boundShare*a.viewers) * passedSec / a.companySec
	}
	a.recentViewers += (a.viewers - a.recentViewers) * passedSec / 60
	a.hours.noteViewers(a.viewers, passedSec, nowSec)
}

// expected counts on part of a rise to go on, and on what was usual as far as that shows today.
func (a *audience) expected(nowSec float64) float64 {
	const aheadSec, noise = 900, 2
	growing := a.viewers + max(0, a.viewers-a.recentViewers-noise)/3
	usual := max(a.company, a.hours.usual(nowSec+aheadSec).viewers)
	return max(1, growing, min(usual, 2*a.viewers))
}
