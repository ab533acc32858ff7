package plan

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
)

const (
	halfLifeSec = 3 * 24 * 3600
	// maxTitles bounds the memory. Past it, the least watched tenth is forgotten.
	maxTitles = 20_000
)

// demand is what has been watched here.
type demand struct {
	mu       sync.RWMutex // is held to change titles, and by others than an update to read them
	titles   map[uint64]*record
	renamed  map[uint64]uint64 // from a former ID to today's
	watched  []*record         // those with viewers
	clockSec float64
	fadedSec float64
	savedSec float64
	unsaved  map[uint64]bool
	hours    week
	links    reach // seconds watched, by the bitrate that the viewer's link carries

	viewers, recentViewers float64 // now, and over the last minute
	// lateViewers is how many were watching beside a typical viewer in the last hours, and lateWeight how many seconds that rests on.
	lateViewers, lateWeight float64
	lateBound               float64 // the share of those who can be given only what they ask for
}

// A record is one title's demand.
type record struct {
	Title
	watchedSec float64 // fades
	watching   float64 // viewers now
	seenSec    float64 // when it was last asked for
	reachedSec float64 // the furthest that anyone has got

	cached    []float64 // the share of each rung, when it was last looked at; it is replaced, and never changed
	lookedSec float64
	isWatched bool          // since then
	planned   atomic.Uint32 // a bit for each rung, or 0 before it has been priced
}

// viewings returns how often the title has been watched through, less an allowance for chance: a title that was seen once is seldom seen again.
func (r *record) viewings() float64 { return max(0, r.watchedSec/r.reachedSec-chanceViewings) }

func fade(sec float64) float64 { return math.Exp2(-max(0, sec) / halfLifeSec) }

func (d *demand) note(viewings []*Viewing, capacityKbps, nowSec float64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	passedSec := min(max(nowSec-d.clockSec, 0), 2*IntervalSec)
	d.clockSec, d.viewers = nowSec, float64(len(viewings))
	if d.lateWeight = d.lateWeight*math.Exp(-passedSec/companyMemorySec) + d.viewers*passedSec; d.lateWeight > 0 {
		bound := 0.0
		for _, v := range viewings {
			if v.seen.Bound {
				bound++
			}
		}
		d.lateViewers += (d.viewers - d.lateViewers) * d.viewers * passedSec / d.lateWeight
		d.lateBound += (bound - d.lateBound*d.viewers) * passedSec / d.lateWeight
	}
	d.recentViewers += (d.viewers - d.recentViewers) * passedSec / 60
	d.hours.note(d.viewers, capacityKbps, passedSec, nowSec)
	d.age(nowSec)
	for _, r := range d.watched {
		r.watching = 0
	}
	d.watched = d.watched[:0]
	for _, v := range viewings {
		r := d.recordOf(&v.title)
		if len(r.LadderKbps) != len(v.title.LadderKbps) {
			r.cached = nil
			r.planned.Store(0)
		}
		title := v.title
		title.ID, title.FormerID = r.ID, r.FormerID
		r.Title, r.watchedSec, r.isWatched, d.unsaved[r.ID] = title, r.watchedSec+v.newSec, true, true
		v.record.Store(r)
		r.seenSec = max(r.seenSec, v.seen.AtSec)
		r.watching, d.watched = r.watching+1, append(d.watched, r)
		if !r.Live {
			r.reachedSec = max(r.reachedSec, v.seen.EndSec)
		}
		if v.seen.LinkKbps > 0 {
			d.links.add(linkShare*v.seen.LinkKbps, v.newSec)
		}
	}
	if len(d.titles) > maxTitles {
		for _, r := range d.mostWatched()[maxTitles*9/10:] {
			d.forget(r)
		}
	}
}

func (d *demand) forget(r *record) {
	delete(d.titles, r.ID)
	delete(d.renamed, r.FormerID)
	d.unsaved[r.ID] = true
}

// find returns the record of a title by its ID or its former one, or nil.
func (d *demand) find(id uint64) *record { return d.titles[cmp.Or(d.renamed[id], id)] }

// recordOf makes the title's record if need be, and adds to it what was noted under the former ID.
func (d *demand) recordOf(t *Title) *record {
	r := d.find(t.ID)
	if r == nil {
		r = &record{Title: Title{ID: t.ID, LadderKbps: t.LadderKbps}, reachedSec: t.SegmentSec}
		d.titles[t.ID] = r
	}
	if t.FormerID == 0 || t.FormerID == r.FormerID {
		return r
	}
	if former := d.titles[t.FormerID]; former != nil {
		r.watchedSec, r.reachedSec = r.watchedSec+former.watchedSec, max(r.reachedSec, former.reachedSec)
		if len(former.LadderKbps) == len(r.LadderKbps) {
			r.planned.CompareAndSwap(0, former.planned.Load())
		}
		d.forget(former)
	}
	delete(d.renamed, r.FormerID)
	r.FormerID, d.renamed[t.FormerID] = t.FormerID, r.ID
	return r
}

// age fades what has been watched, in steps. A clock that jumps must not wipe it out, so a step is at most a week.
func (d *demand) age(nowSec float64) {
	const everySec, longestSec = 600, 7 * 24 * 3600
	if math.Abs(nowSec-d.fadedSec) < everySec {
		return
	}
	keep := fade(min(nowSec-d.fadedSec, longestSec))
	for _, r := range d.titles {
		r.watchedSec *= keep
	}
	for i := range d.links {
		d.links[i] *= keep
	}
	d.fadedSec = nowSec
}

func (d *demand) mostWatched() []*record {
	return slices.SortedFunc(maps.Values(d.titles), func(a, b *record) int {
		return cmp.Or(cmp.Compare(b.watchedSec, a.watchedSec), cmp.Compare(a.ID, b.ID))
	})
}

// expectedViewers returns how many viewers a viewing that begins now will have beside it. What was usual counts only as far as it shows today.
func (d *demand) expectedViewers(nowSec float64) float64 {
	const aheadSec = 900
	growing := d.viewers + growthShare*max(0, d.viewers-d.recentViewers-2)
	return max(1, growing, min(max(d.lateViewers, d.hours.usual(nowSec+aheadSec).viewers), mostTimesNow*d.viewers))
}

// A reach has a value for each quarter of an octave of bitrate, from 64 kbit/s on.
type reach [48]float64

func reachBin(kbps float64) float64 {
	return min(max(4*math.Log2(kbps/64), 0), float64(len(reach{})-1))
}

func (r *reach) add(kbps, sec float64) { r[int(reachBin(kbps))] += sec }

// shares turns sums into the share that lies at or above each bitrate. Until links have been measured, all count as fast.
func (r *reach) shares() (above reach) {
	const priorSec = 60
	sum := float64(priorSec)
	for i := range slices.Backward(r[:]) {
		sum += r[i]
		above[i] = sum
	}
	for i := range above {
		above[i] /= sum
	}
	return above
}

func (r *reach) of(kbps float64) float64 {
	bin, part := math.Modf(reachBin(kbps))
	return r[int(bin)]*(1-part) + r[min(int(bin)+1, len(r)-1)]*part
}
