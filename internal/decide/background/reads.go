package background

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/decide/site"
)

// This file proposes reads ahead of viewers, on the rungs that the plan has for them.

const (
	// unusedShare is the budget. What has been read and not been watched is at most this share of what viewers have
	// needed from the backhaul, because its bytes may be metered.
	unusedShare = 0.12
	// nearSegments are read whatever the budget. They hide a far origin, and are all that is read while there is room.
	nearSegments = 3
)

// A Fetcher gets segments into the cache in one viewer's name.
type Fetcher interface {
	// Fetch begins to, and does not wait.
	Fetch(rung int, atSec float64)
}

// A Step is a viewer's request, with what reading needs to know of it.
type Step struct {
	site.Step
	BufferSec   float64
	ServedKbps  float64
	CeilingKbps float64 // the highest that the viewer has asked for
	WasCached   bool
	MayRead     bool // allows fetches in the viewer's name
}

// A Follower is one viewing, as it is read for.
type Follower struct {
	viewing *site.Viewing
	fetcher Fetcher

	mu         sync.Mutex
	step       Step
	isActive   bool    // the reader has it
	earnedKbit float64 // of the budget, since the reader last looked
	unwatched  []read

	// These belong to the reader.
	rung     int
	toSec    float64 // how far that has been read, in the title
	sinceSec float64 // when it was first read for on that rung, or 0
}

type read struct{ atSec, kbps float64 }

// Follow returns a follower, which takes part from its first step on.
func Follow(v *site.Viewing, fetcher Fetcher) *Follower {
	return &Follower{viewing: v, fetcher: fetcher}
}

// A Reader picks the reads that are worth most for each byte. It is safe for concurrent use.
type Reader struct {
	planner *plan.Planner
	due     chan struct{}

	arrivalsMu sync.Mutex
	arrivals   []*Follower

	mu         sync.Mutex
	followers  []*Follower
	budgetKbit float64
	// typicalKbps is what fetchKbps has found for that plan.
	typicalOf   *plan.Plan
	typicalKbps float64
}

// NewReader returns one that follows a plan.
func NewReader(planner *plan.Planner) *Reader {
	return &Reader{planner: planner, due: make(chan struct{}, 1)}
}

// Due signals when to try StartRead.
func (r *Reader) Due() <-chan struct{} { return r.due }

// Prompt makes reads due, as when a fetch has ended.
func (r *Reader) Prompt() {
	select {
	case r.due <- struct{}{}:
	default:
	}
}

// NoteStep records a viewer's request.
func (r *Reader) NoteStep(f *Follower, step Step) {
	if wasActive := f.note(step); !wasActive {
		r.arrivalsMu.Lock()
		defer r.arrivalsMu.Unlock()
		r.arrivals = append(r.arrivals, f)
	}
}

func (f *Follower) note(step Step) (wasActive bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	segmentSec := f.viewing.Ladder.SegmentSec
	kbit := step.ServedKbps * segmentSec
	isServed := func(r read) bool { return r.atSec < step.EndSec && r.atSec > step.EndSec-segmentSec }
	switch {
	case slices.ContainsFunc(f.unwatched, func(r read) bool { return isServed(r) && r.kbps == step.ServedKbps }):
		f.earnedKbit += kbit + unusedShare*kbit
	case !step.WasCached:
		f.earnedKbit += unusedShare * kbit
	}
	f.unwatched = slices.DeleteFunc(f.unwatched, func(r read) bool { return r.atSec < step.EndSec })
	wasActive = f.isActive
	f.step = step
	f.isActive = true
	return wasActive
}

// Update takes in new viewers and what all have earned, and drops those who have left.
func (r *Reader) Update(nowSec float64) {
	defer r.Prompt()
	r.arrivalsMu.Lock()
	arrivals := r.arrivals
	r.arrivals = nil
	r.arrivalsMu.Unlock()

	r.mu.Lock()
	defer r.mu.Unlock()
	r.followers = slices.DeleteFunc(append(r.followers, arrivals...), func(f *Follower) bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		r.budgetKbit += f.earnedKbit
		f.earnedKbit = 0
		f.isActive = !f.step.HasLeft(f.viewing.Ladder.SegmentSec, nowSec)
		return !f.isActive
	})
}

// StartRead fetches a missing segment ahead of a viewer, if the backhaul has room beside that many fetches, and reports
// whether it did. On a busy backhaul it would take from viewers who need it now, for what may never be watched.
func (r *Reader) StartRead(c *controls.Reading, fetches int) bool {
	p, link := r.planner.Plan(), r.planner.Site.Link()
	if !p.Guides || link.Shared {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if fetches > 0 && float64(fetches)*r.fetchKbps(p) > c.BackhaulShare*p.CapacityKbps {
		return false
	}
	var best *Follower
	highest := 0.0
	for _, f := range r.followers {
		if worth := f.propose(p, c, r.budgetKbit > 0); worth > highest {
			best, highest = f, worth
		}
	}
	if best != nil {
		r.budgetKbit -= best.read()
	}
	return best != nil
}

// read fetches what the follower has proposed, and returns its size.
func (f *Follower) read() (kbit float64) {
	ladder := &f.viewing.Ladder
	atSec := f.toSec + ladder.SegmentSec/2
	f.toSec += ladder.SegmentSec
	f.mu.Lock()
	f.unwatched = append(f.unwatched, read{atSec, ladder.Kbps[f.rung]})
	f.mu.Unlock()
	f.fetcher.Fetch(f.rung, atSec)
	return ladder.Kbps[f.rung] * ladder.SegmentSec
}

// fetchKbps returns what a typical fetch for the plan's viewers would take of an idle backhaul. It needs the lock.
func (r *Reader) fetchKbps(p *plan.Plan) float64 {
	if r.typicalOf == p {
		return r.typicalKbps
	}
	// A very fast viewer's fetch is soon over, so it counts as at most this share of its ladder's top.
	const shareOfTop = 0.6
	tripSec, sumKbps := p.Site.Link.TripSec(), 0.0
	for _, w := range p.Site.Watchers {
		kbps := shareOfTop * slices.Max(w.Demand.Kbps)
		if tripSec > 0 {
			_, rung := p.Aim(w.Viewing, w.LinkKbps)
			kbit := w.Demand.Kbps[rung] * w.Demand.SegmentSec
			kbps = min(kbps, kbit/(tripSec+backhaul.SlowStartSec(tripSec, 125*kbit)))
		}
		sumKbps += min(kbps, cmp.Or(w.LinkKbps, kbps))
	}
	r.typicalOf = p
	r.typicalKbps = sumKbps / float64(max(1, len(p.Site.Watchers)))
	return r.typicalKbps
}

// wantedRung returns the rung that the viewer is to have, and false if nothing is to be read for it.
// It never lies above what the viewer has asked for, which may be all that its screen or its data plan allows.
func (f *Follower) wantedRung(p *plan.Plan, s *Step) (rung int, isAim, isWanted bool) {
	const headroom = 1.5
	// A player with more in its buffer takes all that is read at once, and so would draw minutes more.
	const hoardingSec = 96
	planned, aim := p.Aim(f.viewing, s.LinkKbps)
	ladderKbps := f.viewing.Ladder.Kbps
	for rung = aim; rung > 0 && ladderKbps[rung] > s.CeilingKbps; {
		rung--
	}
	isWanted = s.MayRead && planned != 0 && s.BufferSec <= hoardingSec && s.LinkKbps >= headroom*ladderKbps[rung]
	return rung, rung == aim, isWanted
}

// propose moves on to the first segment that is missing, and returns what that is worth for each bit, or 0.
func (f *Follower) propose(p *plan.Plan, c *controls.Reading, hasBudget bool) float64 {
	f.mu.Lock()
	step := f.step
	f.mu.Unlock()
	rung, isAim, isWanted := f.wantedRung(p, &step)
	if !isWanted {
		return 0
	}
	ladder := &f.viewing.Ladder
	// A viewer who plays a lower rung from the cache climbs only to a long run of the higher one. Reads that it kept
	// overtaking would leave holes.
	climbs := p.IsShort() && isAim && step.WasCached && step.ServedKbps < ladder.Kbps[rung]
	f.catchUp(&step, rung, climbs, c)

	aheadSec := nearSegments * ladder.SegmentSec
	if p.IsShort() && isAim && hasBudget {
		aheadSec = c.FurthestSec
	}
	// The longer a viewer and its plan have lasted, the longer they are likely to.
	aheadSec = min(aheadSec, 2*ladder.SegmentSec+step.AtSec-f.sinceSec)
	if !f.skipHeld(step.EndSec + aheadSec) {
		return 0
	}
	distanceSec := f.toSec - step.EndSec
	if climbs {
		distanceSec = c.ClimbSec
	}
	return (1 + p.Reuses(ladder)) / ladder.Kbps[rung] / (c.NearSec + distanceSec)
}

// catchUp puts the next read ahead of the viewer, who may have changed its rung, overtaken the reads or sought.
func (f *Follower) catchUp(step *Step, rung int, climbs bool, c *controls.Reading) {
	segmentSec := f.viewing.Ladder.SegmentSec
	if rung != f.rung || f.sinceSec == 0 {
		f.rung = rung
		f.toSec = 0
		f.sinceSec = step.AtSec
	}
	earliestSec := step.EndSec + segmentSec // it is about to ask for the one before that itself
	if f.toSec >= earliestSec && f.toSec <= step.EndSec+2*c.FurthestSec {
		return
	}
	f.toSec = earliestSec
	if climbs {
		f.toSec += segmentSec * math.Floor(c.ClimbLeadSec/segmentSec)
	}
}

// skipHeld reports whether a segment is missing before endSec.
func (f *Follower) skipHeld(endSec float64) bool {
	ladder := &f.viewing.Ladder
	for ; f.toSec < endSec; f.toSec += ladder.SegmentSec {
		if state := ladder.Cache.State(f.rung, f.toSec+ladder.SegmentSec/2); state != site.Held {
			return state == site.Missing
		}
	}
	return false
}
