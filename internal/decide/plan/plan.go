// Package plan decides which rungs each title should have at this site, so that all levers pull one way.
//
// It remembers what has been watched, and learns what the backhaul carries. From those it finds one price for the backhaul, and
// at that price the rungs that each title is worth. Manifests list those, the policy sees them, and what the backhaul has to spare
// goes to reading ahead on them. While the backhaul has room for everything, it does nothing.
//
// The server and the simulator both use it. Time is an argument, in seconds.
package plan

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nearhit/nearhit/internal/backhaul"
)

// IntervalSec is how often [Planner.Update] should be called.
const IntervalSec = 4

// maxRungs is the longest ladder that is planned.
const maxRungs = 32

// A Title is one video, with the ladder that its viewers switch in.
type Title struct {
	ID         uint64
	FormerID   uint64 // what it was known by until it was found to be that title, or 0
	Name       string
	LadderKbps []float64 // rising
	SegmentSec float64
	Live       bool
	Shelf      Shelf
}

// A Shelf says what the cache has of a title, from memory alone.
type Shelf interface {
	Look(rung int, atSec float64) Stock
}

// A Stock is the state of one segment.
type Stock uint8

// The states.
const (
	Absent  Stock = iota // the title has no such segment, or not yet
	Missing              // it would have to be fetched
	Held                 // cached, or on its way
)

// A Planner is safe for concurrent use. No request waits for an update.
type Planner struct {
	cacheBytes float64
	prices     atomic.Pointer[prices]
	link       func() backhaul.Estimate
	demand     demand
	capacity   usualCapacity // needs mu
	readsDue   chan struct{}

	arrivalsMu sync.Mutex
	arrivals   []*Viewing

	mu                       sync.Mutex // is held by an update, and to pick a read
	viewings                 []*Viewing
	pricedSec, pricedViewers float64
}

// prices are all that a title's plan needs to know of the others. They do not change once they are published.
type prices struct {
	capacityKbps float64
	fetchKbps    float64 // what one fetch would take of an idle backhaul
	// perKbps is what the backhaul costs, in ln bitrate. It is 0 while there is room.
	perKbps float64
	// isTight says that the present viewers could not all have their top rungs, but for what is cached.
	isTight bool
	isFar   bool // as backhaul.Estimate says
	// reuses turns a title's viewings into how often a fetched segment is used again, and liveReuses the seconds that a live one has been watched.
	reuses, liveReuses float64
	rent               float64 // what keeping a cached segment costs, as a share of fetching it
	reach              reach
	bound              float64 // see agent.Guide
	widestStep         float64 // between two rungs of a manifest
	seenSec            float64 // for how long this many viewers would have to watch to make up the demand
}

// guides reports whether viewers have a planned rung. Behind a far origin they do even while there is room, so that it can be read ahead.
func (p *prices) guides() bool { return p.perKbps > 0 || p.isFar }

// New returns a planner for a cache of that size. link says what is known of the backhaul.
func New(cacheBytes int64, link func() backhaul.Estimate) *Planner {
	p := &Planner{cacheBytes: float64(cacheBytes), link: link, demand: demand{titles: map[uint64]*record{}, renamed: map[uint64]uint64{}, unsaved: map[uint64]bool{}}, pricedSec: math.Inf(-1), readsDue: make(chan struct{}, 1)}
	p.prices.Store(&prices{})
	return p
}

// Update takes in what the viewers have done, and plans anew if that is due. Only one may run at a time.
func (p *Planner) Update(nowSec float64) {
	defer p.Prompt()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.arrivalsMu.Lock()
	p.viewings, p.arrivals = append(p.viewings, p.arrivals...), nil
	p.arrivalsMu.Unlock()
	p.viewings = slices.DeleteFunc(p.viewings, func(v *Viewing) bool { return !v.sync(nowSec) })

	link := p.link()
	p.demand.note(p.viewings, 1e3*link.CapacityMbps, nowSec)
	next, viewers, topKbps := &prices{capacityKbps: p.capacity.follow(link), isFar: link.IsFar()}, float64(len(p.viewings)), 0.0
	for _, v := range p.viewings {
		topKbps += slices.Max(v.title.LadderKbps)
	}
	expected, last := p.demand.expectedViewers(nowSec), p.prices.Load()
	hasRoom := next.capacityKbps == 0 || topKbps*expected <= next.capacityKbps*viewers
	if next.isFar && next.capacityKbps == 0 {
		next.capacityKbps = boundlessKbps
	}
	switch {
	case viewers == 0 || (hasRoom && !next.isFar):
		p.pricedSec, next.isFar = math.Inf(-1), false
		if len(p.viewings) == 0 { // what is filled at night must not push out what the day needs
			next.seenSec = last.seenSec
		}
		p.prices.Store(next)
	case math.Abs(nowSec-p.pricedSec) >= repriceSec, next.isFar != last.isFar,
		hasMoved(p.pricedViewers, expected), hasMoved(last.capacityKbps, next.capacityKbps):
		p.pricedSec, p.pricedViewers = nowSec, expected
		p.reprice(next, expected, nowSec)
		p.prices.Store(next)
	}
}

// boundlessKbps stands for the capacity of a link that has never been full.
const boundlessKbps = 1e6

// hasMoved reports whether a figure has changed enough for new prices.
func hasMoved(before, now float64) bool { return math.Abs(now-before) > 0.15*now }

// IsShort reports whether the backhaul is too thin for every title's top rung, or is about to be.
func (p *Planner) IsShort() bool { return p.prices.Load().perKbps > 0 }
