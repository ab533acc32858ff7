// Package plan decides which rungs each ladder should have at a site, so that all levers pull one way.
//
// From a snapshot of the site it finds one price for the backhaul, and at that price the rungs that each ladder is
// worth. Manifests list those, the policy sees them, and eviction and background work follow them. While the backhaul
// has room for everything, it rations nobody.
//
// [Make] is a pure function, and a [Plan] never changes. Rungs are written as a bit for each.
package plan

import (
	"cmp"
	"math"
	"math/bits"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/decide/levers"
	"github.com/nearhit/nearhit/internal/decide/site"
)

// A Plan is safe for concurrent use.
type Plan struct {
	Site *site.Snapshot
	// PricePerKbps is what the backhaul costs, in ln bitrate. It is 0 while there is room.
	PricePerKbps float64
	// IsTight says that the present viewers could not all have their top rungs, but for what is cached.
	IsTight bool
	// Guides says that viewers have a planned rung. Behind a far origin they do even while there is room, so that it
	// can be read ahead.
	Guides bool
	// CapacityKbps is the backhaul's, or boundless.
	CapacityKbps float64

	controls   controls.Plan
	cacheBytes float64
	forecast   forecast
	ladders    map[uint64]*ladderPlan // also by former ID
	fills      fillMemo
}

type ladderPlan struct {
	*site.Demand
	rungs uint32 // 0 before it has been priced
}

// boundlessKbps stands for the capacity of a link that has never been full.
const boundlessKbps = 1e6

// Make returns the plan for a site with a cache of that size. Rungs of the previous one, if any, have a bonus.
func Make(snapshot *site.Snapshot, previous *Plan, c controls.Plan, cacheBytes int64) *Plan {
	p := &Plan{Site: snapshot, controls: c, cacheBytes: float64(cacheBytes)}
	p.CapacityKbps = cmp.Or(snapshot.CapacityKbps, boundlessKbps)
	p.forecast = p.makeForecast()
	ladders := p.carryOver(previous)
	if p.needsPrice(&snapshot.Conditions) {
		p.setPrice(ladders)
		p.Guides = p.IsShort() || snapshot.Link.IsFar() || p.isAboveTop(&snapshot.Conditions)
	}
	return p
}

func (p *Plan) needsPrice(c *site.Conditions) bool {
	hasRoom := c.CapacityKbps == 0 || c.TopKbps*c.ExpectedViewers <= c.CapacityKbps*c.Viewers
	return c.Viewers > 0 && (!hasRoom || c.Link.IsFar() || p.isAboveTop(c))
}

func (p *Plan) isAboveTop(c *site.Conditions) bool { return c.TopKbps > c.Viewers*p.controls.TopKbps }

// cuts reports whether a ladder goes beyond the highest rung that this site has learned to offer.
func (p *Plan) cuts(l *site.Ladder) bool { return l.Kbps[len(l.Kbps)-1] > p.controls.TopKbps }

// carryOver begins each ladder with the rungs that its viewers are following.
func (p *Plan) carryOver(previous *Plan) []ladderPlan {
	ladders := make([]ladderPlan, len(p.Site.Ladders))
	p.ladders = make(map[uint64]*ladderPlan, len(ladders))
	for i := range ladders {
		l := &ladders[i]
		l.Demand = &p.Site.Ladders[i]
		if old := previous.find(&l.Ladder); old != nil {
			l.rungs = old.rungs
		}
		p.ladders[l.ID] = l
		if l.FormerID != 0 {
			p.ladders[l.FormerID] = l
		}
	}
	for _, w := range p.Site.Watchers {
		if old := previous.find(&w.Demand.Ladder); !old.isFollowed() && w.Viewing.FirstRungs != 0 {
			p.ladders[w.Demand.ID].rungs = w.Viewing.FirstRungs
		}
	}
	return ladders
}

// find returns nil for a ladder that is new, or has other rungs now. p may be nil.
func (p *Plan) find(l *site.Ladder) *ladderPlan {
	if p == nil {
		return nil
	}
	found := p.ladders[l.ID]
	if found == nil {
		found = p.ladders[l.FormerID]
	}
	if found == nil || len(found.Kbps) != len(l.Kbps) {
		return nil
	}
	return found
}

// isFollowed reports whether the ladder had viewers and rungs when the plan was made. l may be nil.
func (l *ladderPlan) isFollowed() bool { return l != nil && l.Watching > 0 && l.rungs != 0 }

// IsOutdated reports whether the site has changed enough for a new plan.
func (p *Plan) IsOutdated(now *site.Conditions) bool {
	const everySec = 60 - site.IntervalSec/2 // between two updates, so that no rounding decides
	hasMoved := func(before, after float64) bool { return math.Abs(after-before) > 0.15*after }
	then := &p.Site.Conditions
	if now.Viewers == 0 || then.Viewers == 0 {
		return now.Viewers != then.Viewers || now.Fills != then.Fills || now.CapacityKbps != then.CapacityKbps
	}
	return math.Abs(now.AtSec-then.AtSec) >= everySec || p.needsPrice(now) != p.needsPrice(then) ||
		now.Link.IsFar() != then.Link.IsFar() ||
		hasMoved(then.ExpectedViewers, now.ExpectedViewers) || hasMoved(then.CapacityKbps, now.CapacityKbps)
}

// IsShort reports whether the backhaul is too thin for every ladder's top rung, or is about to be.
func (p *Plan) IsShort() bool { return p.PricePerKbps > 0 }

// MayThin reports whether some manifests may lose rungs.
func (p *Plan) MayThin() bool {
	return p.IsShort() || p.controls.TopKbps < controls.Default().Plan.TopKbps
}

// Rungs returns those that a ladder should have for a viewer who begins it now, or 0 if any will do.
func (p *Plan) Rungs(l site.Ladder) uint32 {
	if (!p.Guides && !p.cuts(&l)) || len(l.Kbps) > site.MaxRungs {
		return 0
	}
	known := p.find(&l)
	if known.isFollowed() { // whoever joins shares the fetches of those who are watching only on their rungs
		return known.rungs
	}
	own := ladderPlan{Demand: &site.Demand{ReachedSec: 1}}
	if known != nil {
		own = ladderPlan{new(*known.Demand), known.rungs}
	}
	own.Ladder = l
	outlook := p.outlookOf(&own, own.SampleCache(), 1)
	rungs, _ := outlook.best(p.PricePerKbps)
	return rungs
}

// Unlisted returns the rungs that a manifest should leave out now.
func (p *Plan) Unlisted(l site.Ladder) uint64 {
	planned := p.Rungs(l)
	if planned == 0 || (!p.IsShort() && !p.cuts(&l)) {
		return 0
	}
	return uint64(^levers.Listed(l.Kbps, planned, p.forecast.widestStep)) & (1<<len(l.Kbps) - 1)
}

// Aim returns a viewing's planned rungs, or 0, and the highest that it can have within them on a link of that rate.
// Its manifest may be from an earlier plan.
func (p *Plan) Aim(v *site.Viewing, linkKbps float64) (planned uint32, aim int) {
	planned = v.FirstRungs
	if known := p.find(&v.Ladder); known.isFollowed() {
		planned = known.rungs
	}
	if planned == 0 || !p.Guides {
		return 0, 0
	}
	open := planned & v.Listed
	if top := bits.Len32(planned) - 1; v.Listed>>top&1 == 0 {
		open = v.Listed
	}
	return planned, highestCarried(v.Ladder.Kbps, open, linkKbps)
}

// highestCarried returns the highest of some rungs that a link carries with a margin, or else the lowest rung.
// A link of 0 is unknown, and carries any.
func highestCarried(ladderKbps []float64, rungs uint32, linkKbps float64) (highest int) {
	const usableShare = 0.8
	for rung, kbps := range ladderKbps {
		if rungs>>rung&1 == 1 && (linkKbps == 0 || kbps <= usableShare*linkKbps) {
			highest = rung
		}
	}
	return highest
}

// Guide returns the plan for a viewing as the policy sees it. Its bits count in the viewing's ladder.
func (p *Plan) Guide(v *site.Viewing) agent.Guide {
	planned, aim := p.Aim(v, 0)
	if planned == 0 {
		return agent.Guide{}
	}
	return agent.Guide{
		AimKbps: v.Ladder.Kbps[aim], Planned: planned, PricePerMbps: 1e3 * p.PricePerKbps,
		Reuses: p.Reuses(&v.Ladder), Bound: p.Site.BoundShare,
	}
}

// Reuses returns how often a segment that is fetched now is expected to be used again, if all take the same rung.
func (p *Plan) Reuses(l *site.Ladder) float64 {
	if known := p.find(l); known != nil {
		return p.reusesOf(known.Demand, 0)
	}
	return 0
}

// Prospect returns how often a place's title is watched in the long run, and whether its rendition is of no more use.
func (p *Plan) Prospect(at cachepolicy.Place) (viewingsPerSec float64, unplanned bool) {
	l := p.ladders[at.Title]
	if l == nil || l.Live || (!p.Guides && p.Site.Viewers > 0) {
		return 0, false
	}
	rung := slices.Index(l.Kbps, at.Kbps)
	unplanned = l.rungs|l.Filled != 0 && rung >= 0 && (l.rungs|l.Filled)>>rung&1 == 0
	return p.knownViewings(l.Demand) / p.forecast.seenSec, unplanned
}
