package plan

import (
	"cmp"
	"maps"
	"math"
	"math/bits"
	"slices"

	"github.com/nearhit/nearhit/cachepolicy"
)

// This file plans the rungs of each title for the long run.

// An outlook is what a title's plan is made from.
type outlook struct {
	rungs  []rungOutlook
	reuses float64 // of a fetched segment, if all of its viewers took the same rung
}

type rungOutlook struct {
	quality float64 // ln bitrate
	kbps    float64 // that it costs, given what is cached
	reach   float64 // the share of viewers whose link carries it
}

func (p *prices) outlookOf(r *record, cached []float64, further float64) outlook {
	o := outlook{reuses: p.reuses * max(0, r.watchedSec/r.reachedSec+further-chanceViewings), rungs: make([]rungOutlook, len(r.LadderKbps))}
	if r.Live {
		o.reuses = p.liveReuses * r.watchedSec
	}
	o.reuses += followerReuses * max(0, r.watching+further-1)
	o.reuses = math.Pow(o.reuses, reusePower)
	o.reuses /= 1 + o.reuses/mostReuses
	for i, kbps := range r.LadderKbps {
		o.rungs[i] = rungOutlook{math.Log(kbps), kbps, p.reach.of(kbps)}
		if cached != nil {
			o.rungs[i].kbps *= 1 - cached[i]*(1-p.rent)
		}
		if r.planned.Load()>>i&1 == 1 && i > 0 {
			o.rungs[i].quality += stayBonus
		}
	}
	o.rungs[0].reach = 1
	return o
}

// best returns the rungs with the most quality less cost, and what a viewer of the title then takes of the backhaul.
// Each viewer has the highest of them that its link carries. The more viewers share a rung, the less each has to fetch.
func (o *outlook) best(price float64) (rungs uint32, loadKbps float64) {
	var from [maxRungs + 1]struct { // the best of those that begin with this rung
		worth, loadKbps float64
		rungs           uint32
	}
	for i, r := range slices.Backward(o.rungs) {
		from[i].worth = math.Inf(-1)
		for next := i + 1; next <= len(o.rungs); next++ {
			share := r.reach
			if next < len(o.rungs) {
				share -= o.rungs[next].reach
			}
			if share < leastUse && i > 0 {
				continue
			}
			kbps := share * r.kbps / (1 + share*o.reuses)
			if worth := share*r.quality - price*kbps - rungCost + from[next].worth; worth > from[i].worth {
				from[i].worth, from[i].loadKbps, from[i].rungs = worth, kbps+from[next].loadKbps, from[next].rungs|1<<i
			}
		}
	}
	return from[0].rungs, from[0].loadKbps
}

// presentKbps returns what the present viewers take of the backhaul, if their titles have those rungs and nothing is cached ahead
// of them. Each rung is fetched once, however many of them are on it.
func presentKbps(viewings []*Viewing, planned map[*record]uint32) (kbps float64) {
	fetched := map[*record]uint32{}
	for _, v := range viewings {
		r, linkKbps := v.record.Load(), 0.0
		if v.seen.LinkShown {
			linkKbps = v.seen.LinkKbps
		}
		if rung := v.highestCarried(planned[r], linkKbps); fetched[r]>>rung&1 == 0 {
			fetched[r] |= 1 << rung
			kbps += v.title.LadderKbps[rung]
		}
	}
	return kbps
}

// cachedShares samples the part of a title that has been watched. For a rung whose manifest is not in memory, it keeps what was last seen.
// It returns nil if nothing can be told.
func (r *record) cachedShares() []float64 {
	const samples = 16
	if r.Shelf == nil || r.Live {
		return r.cached
	}
	shares, seen := make([]float64, len(r.LadderKbps)), r.cached != nil
	copy(shares, r.cached)
	for rung := range shares {
		held, present := 0.0, 0.0
		for i := range samples {
			switch r.Shelf.Look(rung, (r.reachedSec+beyondSec)*(float64(i)+0.5)/samples) {
			case Held:
				held, present = held+1, present+1
			case Missing:
				present++
			case Absent:
			}
		}
		if present > 0 {
			shares[rung], seen = held/present, true
		}
	}
	if !seen {
		return nil
	}
	return shares
}

// look brings a record's cached shares up to date. It needs the planner's lock.
func (d *demand) look(r *record) {
	shares := r.cachedShares()
	d.mu.Lock()
	defer d.mu.Unlock()
	r.cached = shares
}

// reprice finds the price, at which the plans of all titles together fit the backhaul.
func (p *Planner) reprice(next *prices, viewers, nowSec float64) {
	const lookEverySec = 600
	d := &p.demand
	// A sum in the map's order would round differently each time, and a seeded run would not repeat.
	ids, watchedSec := slices.Sorted(maps.Keys(d.titles)), 1.0
	for _, id := range ids {
		watchedSec += d.titles[id].watchedSec
	}
	// A new edge has seen too little to project from.
	seenSec, diskSec := watchedSec/viewers+priorSec, diskTurns*p.cacheBytes/125/next.capacityKbps
	keptSec := min(diskSec, horizonSec+horizonShare*watchedSec/viewers)
	next.reuses, next.rent = keptSec/seenSec, rentShare*keptSec/diskSec
	next.seenSec, next.bound, next.fetchKbps = seenSec, d.lateBound, fetchKbps(p.viewings, p.link().TripSec())
	next.liveReuses, next.reach = viewers/watchedSec, d.links.shares()

	type demanded struct {
		outlook
		record *record
		share  float64
	}
	titles := make([]demanded, 0, 2*len(d.titles))
	for _, id := range ids {
		r := d.titles[id]
		if r.Shelf != nil && (r.cached == nil || math.Abs(nowSec-r.lookedSec) > lookEverySec || r.isWatched) {
			d.look(r)
			r.lookedSec, r.isWatched = nowSec, false
		}
		// What is taken from a title as chance goes to others like it, which nobody has watched yet.
		knownSec := r.viewings() * r.reachedSec
		titles = append(titles, demanded{next.outlookOf(r, r.cached, 0), r, knownSec / watchedSec})
		unseen := demanded{outlook: next.outlookOf(r, nil, 0), share: (r.watchedSec - knownSec) / watchedSec}
		unseen.reuses = next.reuses*(1-chanceViewings) + followerReuses*max(0, r.watching-1)
		titles = append(titles, unseen)
	}
	next.perKbps = lowestPrice(plannedShare*next.capacityKbps, 1e-6, 1e-1, 8, func(price float64) (kbps float64) {
		for i := range titles {
			_, loadKbps := titles[i].best(price)
			kbps += viewers * titles[i].share * loadKbps
		}
		return kbps
	})
	// What is being watched now is certain, so it needs no such margin as a forecast does.
	presentPrice := lowestPrice(presentShare*next.capacityKbps, 1e-6, 1e-1, 8, func(price float64) float64 {
		planned := map[*record]uint32{}
		for i := range titles {
			if t := &titles[i]; t.record != nil && t.record.watching > 0 {
				planned[t.record], _ = t.best(price)
			}
		}
		return presentKbps(p.viewings, planned) * viewers / float64(len(p.viewings))
	})
	next.perKbps, next.isTight = min(next.perKbps, presentPrice), presentPrice > 0
	next.perKbps = min(next.perKbps, viewers/next.capacityKbps/fairShare)
	next.widestStep = math.Pow(widestStep, watchedSec/(watchedSec+viewers*youngSec))
	if next.isFar {
		next.widestStep = min(next.widestStep, widestFarStep)
	}
	for i := range titles {
		if r := titles[i].record; r != nil {
			planned, _ := titles[i].best(next.perKbps)
			r.planned.Store(planned)
		}
	}
}

// rungs returns a bit for each rung that a title should have for a viewer who begins it now, or 0 if the backhaul has room for any.
func (p *Planner) rungs(t Title) uint32 {
	prices := p.prices.Load()
	if !prices.guides() || len(t.LadderKbps) > maxRungs {
		return 0
	}
	r := record{Title: t, reachedSec: 1}
	p.demand.mu.RLock()
	known := cmp.Or(p.demand.find(t.ID), p.demand.find(t.FormerID))
	if known != nil {
		r.watchedSec, r.reachedSec, r.watching = known.watchedSec, known.reachedSec, known.watching
		r.planned.Store(known.planned.Load())
		if len(known.cached) == len(t.LadderKbps) {
			r.cached = known.cached
		}
	}
	isWatched := r.watching > 0 && len(known.LadderKbps) == len(t.LadderKbps)
	p.demand.mu.RUnlock()
	// Whoever joins a title shares the fetches of those who are watching it only on their rungs.
	if planned := r.planned.Load(); planned != 0 && isWatched {
		return planned
	}
	o := prices.outlookOf(&r, r.cachedShares(), 1)
	rungs, _ := o.best(prices.perKbps)
	if known != nil {
		known.planned.Store(rungs)
	}
	return rungs
}

// Unlisted returns a bit for each rung that a manifest of the title should leave out now.
func (p *Planner) Unlisted(t Title) uint64 {
	planned := p.rungs(t)
	if planned == 0 || !p.IsShort() || p.link().Shared { // a manifest binds a whole viewing, and the other traffic may end at any moment
		return 0
	}
	return uint64(^p.prices.Load().listed(t.LadderKbps, planned)) & (1<<len(t.LadderKbps) - 1)
}

// listed adds to a title's planned rungs those that a player needs to fall back on, for a manifest binds a whole viewing.
func (p *prices) listed(ladderKbps []float64, planned uint32) uint32 {
	for high := bits.Len32(planned) - 1; high > 0; {
		low := bits.Len32(planned&(1<<high-1)) - 1
		span := math.Log(ladderKbps[high] / ladderKbps[low])
		steps := math.Ceil(span / math.Log(max(p.widestStep, 1.01)))
		wantKbps, nearest := ladderKbps[high]/math.Exp(span/steps), low
		for rung := low + 1; rung < high && steps > 1; rung++ {
			if math.Abs(math.Log(ladderKbps[rung]/wantKbps)) < math.Abs(math.Log(ladderKbps[nearest]/wantKbps)) {
				nearest = rung
			}
		}
		planned, high = planned|1<<nearest, nearest
	}
	return planned
}

// lowestPrice returns about the lowest price at which the load is within the budget, which is 0 if there is room. The load must fall as the price rises.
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

// Prospect implements cachepolicy.Plan.
func (p *Planner) Prospect(at cachepolicy.Place) (viewingsPerSec float64, unplanned bool) {
	prices := p.prices.Load()
	p.demand.mu.RLock()
	defer p.demand.mu.RUnlock()
	r := p.demand.find(at.Title)
	if r == nil || r.Live || prices.seenSec == 0 {
		return 0, false
	}
	planned, rung := r.planned.Load(), slices.Index(r.LadderKbps, at.Kbps)
	return evictionShare * r.viewings() / prices.seenSec, planned != 0 && rung >= 0 && planned>>rung&1 == 0
}
