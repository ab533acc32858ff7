package plan

import (
	"math"
	"slices"

	"github.com/nearhit/nearhit/internal/decide/site"
)

// This file says what one ladder's rungs are worth and cost. docs/plan.md has the formulas.

// A forecast is what one ladder's plan needs to know of all the others.
type forecast struct {
	watchedSec float64 // of all ladders
	seenSec    float64 // for how long the expected viewers would have to watch to make that up
	// reuses turns a ladder's viewings into how often a fetched segment is used again. liveReuses does so for the
	// seconds that a live one has been watched.
	reuses, liveReuses float64
	rent               float64 // what keeping a cached segment costs, as a share of fetching it
	widestStep         float64 // between two rungs of a manifest
}

func (p *Plan) makeForecast() forecast {
	// Behind a far origin, a player climbs only in small steps.
	const widestFarStep = 2.3
	c, viewers := &p.controls, max(1, p.Site.ExpectedViewers)
	f := forecast{watchedSec: 1}
	for i := range p.Site.Ladders {
		f.watchedSec += p.Site.Ladders[i].WatchedSec
	}
	// A new edge has seen too little to project from.
	const leastHorizonSec = 100
	f.seenSec = f.watchedSec/viewers + c.PriorSec
	diskSec := c.DiskTurns * p.cacheBytes / 125 / p.CapacityKbps
	keptSec := min(diskSec, leastHorizonSec+c.HorizonShare*f.watchedSec/viewers)
	f.reuses = keptSec / f.seenSec
	f.liveReuses = viewers / f.watchedSec
	f.rent = c.RentShare * keptSec / max(diskSec, 1e-9)
	f.widestStep = math.Pow(c.WidestStep, f.watchedSec/(f.watchedSec+viewers*c.YoungSec))
	if p.Site.Link.IsFar() {
		f.widestStep = min(f.widestStep, widestFarStep)
	}
	return f
}

// knownViewings leaves out an allowance for chance, because a title that was seen once is seldom seen again.
func (p *Plan) knownViewings(d *site.Demand) float64 {
	return max(0, d.Viewings()-p.controls.ChanceViewings)
}

// reusesOf counts so many further viewers, who are about to begin. Large forecasts are trusted less.
func (p *Plan) reusesOf(d *site.Demand, further float64) float64 {
	reuses := p.forecast.reuses * max(0, d.Viewings()+further-p.controls.ChanceViewings)
	if d.Live {
		reuses = p.forecast.liveReuses * d.WatchedSec
	}
	reuses += p.controls.FollowerReuses * max(0, d.Watching+further-1)
	return reuses / (1 + reuses/p.controls.MostReuses)
}

// reach returns the share of viewers whose link carries a bitrate for good.
func (p *Plan) reach(kbps float64) float64 {
	return p.Site.Links.ShareAbove(kbps / p.controls.LinkShare)
}

// An outlook is what a ladder's plan is made from.
type outlook struct {
	rungs  []rungOutlook
	reuses float64
}

type rungOutlook struct {
	quality float64 // ln bitrate
	cost    float64 // in ln bitrate, for being planned at all
	kbps    float64 // that it takes of the backhaul, given what is cached
	reach   float64
}

func (p *Plan) outlookOf(l *ladderPlan, cachedShares []float64, further float64) outlook {
	o := outlook{reuses: p.reusesOf(l.Demand, further), rungs: make([]rungOutlook, len(l.Kbps))}
	for i, kbps := range l.Kbps {
		r := rungOutlook{quality: math.Log(kbps), cost: p.controls.RungCost, kbps: kbps, reach: p.reach(kbps)}
		if cachedShares != nil {
			r.kbps *= 1 - cachedShares[i]*(1-p.forecast.rent)
		}
		if isCached := cachedShares != nil && cachedShares[i] > 0.5; kbps > p.controls.TopKbps && !isCached {
			r.cost = math.MaxFloat32
		}
		if l.rungs>>i&1 == 1 && i > 0 {
			r.quality += p.controls.StayBonus
		}
		o.rungs[i] = r
	}
	o.rungs[0].reach, o.rungs[0].cost = 1, p.controls.RungCost
	return o
}

// best returns the rungs with the most quality less cost, and what a viewer of the ladder then takes of the backhaul.
// Each viewer has the highest of them that its link carries. The more share a rung, the less each has to fetch.
func (o *outlook) best(pricePerKbps float64) (rungs uint32, loadKbps float64) {
	const leastShare = 0.03 // of the viewers, that a rung must serve
	type choice struct {
		worth, loadKbps float64
		rungs           uint32
	}
	var from [site.MaxRungs + 1]choice // the best of those that begin with this rung
	for i, r := range slices.Backward(o.rungs) {
		from[i].worth = math.Inf(-1)
		for next := i + 1; next <= len(o.rungs); next++ {
			share := r.reach
			if next < len(o.rungs) {
				share -= o.rungs[next].reach
			}
			if share < leastShare && i > 0 {
				continue
			}
			kbps := share * r.kbps / (1 + share*o.reuses)
			worth := share*r.quality - pricePerKbps*kbps - r.cost + from[next].worth
			if worth > from[i].worth {
				from[i] = choice{worth, kbps + from[next].loadKbps, from[next].rungs | 1<<i}
			}
		}
	}
	return from[0].rungs, from[0].loadKbps
}
