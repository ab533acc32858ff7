package plan

import (
	"cmp"
	"math"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nearhit/nearhit/agent"
)

// A Viewing is one playback, as the plan follows it.
type Viewing struct {
	planner *Planner
	title   Title
	fetcher Fetcher
	listed  uint32 // a bit for each rung that it can be given
	record  atomic.Pointer[record]

	mu              sync.Mutex
	latest          Step
	watchedSec      float64 // since the last update
	steps, switches int
	active          bool   // the planner has it
	firstPlanned    uint32 // until its title has been priced

	// The rest belongs to the planner.
	seen     Step
	newSec   float64
	isPinned bool // it has had one rung from the start, as when that was chosen by hand
	read     cursor
}

// A Step is a viewer's request for a segment.
type Step struct {
	AtSec     float64
	BufferSec float64
	EndSec    float64 // of the segment, in the title
	Kbps      float64 // of the rung that is served
	Hit       bool    // that was cached
	LinkKbps  float64 // 0 if unknown
	LinkShown bool    // LinkKbps has been measured, and is not only what the backhaul has let through
	Bound     bool    // the viewer can be given only what it asks for
	MayRead   bool    // allows fetches in the viewer's name
}

// Begin returns a viewing that takes part from its first step on, or nil for a ladder that is too long to plan.
// listed has a bit for each rung that the viewer can be given.
func (p *Planner) Begin(t Title, listed uint32, fetcher Fetcher) *Viewing {
	if len(t.LadderKbps) > maxRungs {
		return nil
	}
	return &Viewing{planner: p, title: t, fetcher: fetcher, listed: listed, firstPlanned: p.rungs(t)}
}

// Fits reports whether the viewing was begun with a ladder of that many rungs. v may be nil.
func (v *Viewing) Fits(rungs int) bool {
	return (v == nil && rungs > maxRungs) || (v != nil && len(v.title.LadderKbps) == rungs)
}

// aim returns the title's planned rungs, and the highest that this viewer can have within them. Its manifest may be from an earlier plan.
func (v *Viewing) aim(linkKbps float64) (planned uint32, aim int) {
	if r := v.record.Load(); r != nil {
		planned = r.planned.Load()
	}
	if planned = cmp.Or(planned, v.firstPlanned); planned == 0 {
		return 0, 0
	}
	open := planned & v.listed
	if top := bits.Len32(planned) - 1; v.listed>>top&1 == 0 {
		open = v.listed
	}
	return planned, v.highestCarried(open, linkKbps)
}

// highestCarried returns the highest of some rungs that a link carries, or else the lowest rung. A link of 0 is unknown, and carries any.
func (v *Viewing) highestCarried(rungs uint32, linkKbps float64) (highest int) {
	for rung, kbps := range v.title.LadderKbps {
		if rungs>>rung&1 == 1 && (linkKbps == 0 || kbps <= aimShare*linkKbps) {
			highest = rung
		}
	}
	return highest
}

// HasRoom reports whether the backhaul could carry the top rungs of everyone who is watching.
func (v *Viewing) HasRoom() bool { return !v.planner.prices.Load().isTight }

// Guide returns the plan as the policy sees it. The request's ladder may have more rungs than the viewing's.
func (v *Viewing) Guide(ladder []agent.Rung) (guide agent.Guide) {
	prices := v.planner.prices.Load()
	price := prices.perKbps
	if !prices.guides() {
		return guide
	}
	planned, aim := v.aim(0)
	if planned == 0 {
		return guide
	}
	guide = agent.Guide{AimKbps: v.title.LadderKbps[aim], Planned: planned, PricePerMbps: 1e3 * price, Bound: prices.bound}
	if len(ladder) != len(v.title.LadderKbps) {
		guide.Planned = 0
		for i := range min(len(ladder), maxRungs) {
			if own := slices.Index(v.title.LadderKbps, ladder[i].Kbps); own >= 0 {
				guide.Planned |= planned >> own & 1 << i
			}
		}
	}
	return guide
}

// Note records a step.
func (v *Viewing) Note(s Step) {
	v.mu.Lock()
	if steps := (s.EndSec - v.latest.EndSec) / v.title.SegmentSec; steps > 0.5 || steps < -16 { // else it asks again
		v.watchedSec += v.title.SegmentSec
	}
	if v.steps++; v.steps > 1 && s.Kbps != v.latest.Kbps {
		v.switches++
	}
	arrives := !v.active
	v.latest, v.active = s, true
	v.mu.Unlock()
	if p := v.planner; arrives {
		p.arrivalsMu.Lock()
		defer p.arrivalsMu.Unlock()
		p.arrivals = append(p.arrivals, v)
	}
}

// sync gives the planner its copy of the latest step, and reports false if the viewer has paused or left.
func (v *Viewing) sync(nowSec float64) bool {
	const graceSec, settlingSteps = 12, 8
	v.mu.Lock()
	defer v.mu.Unlock()
	v.seen, v.newSec, v.watchedSec = v.latest, v.watchedSec, 0
	v.isPinned = v.steps > settlingSteps && v.switches == 0
	v.active = math.Abs(nowSec-v.seen.AtSec) < graceSec+2*v.title.SegmentSec
	return v.active
}
