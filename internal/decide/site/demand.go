package site

import (
	"cmp"
	"maps"
	"math"
	"slices"
)

const (
	halfLifeSec = 3 * 24 * 3600
	// maxLadders bounds the memory. Past it, the least watched tenth is forgotten.
	maxLadders = 20_000
)

// demand is what has been watched here.
type demand struct {
	records map[uint64]*record
	byID    []*record         // the same, sorted; nil once that is out of date
	renamed map[uint64]uint64 // from a former ID to today's
	watched []*record         // those with viewers
	links   linkSeconds

	fadedSec float64
	savedSec float64
	unsaved  map[uint64]bool
}

type record struct {
	Demand
	lookedSec float64 // at the cache
	isWatched bool    // since then
}

func newDemand() demand {
	return demand{records: map[uint64]*record{}, renamed: map[uint64]uint64{}, unsaved: map[uint64]bool{}}
}

func fade(sec float64) float64 { return math.Exp2(-max(0, sec) / halfLifeSec) }

func (d *demand) note(viewings []*Viewing, nowSec float64) {
	d.age(nowSec)
	for _, r := range d.watched {
		r.Watching = 0
	}
	d.watched = d.watched[:0]
	for _, v := range viewings {
		r := d.recordOf(&v.Ladder)
		r.note(v)
		d.watched = append(d.watched, r)
		d.unsaved[r.ID] = true
		if v.seen.LinkKbps > 0 {
			d.links.add(v.seen.LinkKbps, v.newSec)
		}
	}
	if len(d.records) > maxLadders {
		mostWatched := slices.SortedStableFunc(slices.Values(d.sorted()), func(a, b *record) int {
			return cmp.Compare(b.WatchedSec, a.WatchedSec)
		})
		for _, r := range mostWatched[maxLadders*9/10:] {
			d.forget(r)
		}
	}
}

func (r *record) note(v *Viewing) {
	if len(r.Kbps) != len(v.Ladder.Kbps) { // it has been published anew
		r.CachedShares, r.Filled = nil, 0
	}
	id, formerID := r.ID, r.FormerID
	r.Ladder = v.Ladder
	r.ID, r.FormerID = id, formerID

	r.WatchedSec += v.newSec
	r.Watching++
	r.SeenSec = max(r.SeenSec, v.seen.AtSec)
	r.isWatched = true
	if !r.Live {
		r.ReachedSec = max(r.ReachedSec, v.seen.EndSec)
	}
}

// look brings the cached shares up to date, if they may have changed much.
func (r *record) look(nowSec float64) {
	const everySec = 600
	if r.Cache != nil && (r.CachedShares == nil || r.isWatched || math.Abs(nowSec-r.lookedSec) > everySec) {
		r.CachedShares = r.SampleCache()
		r.lookedSec, r.isWatched = nowSec, false
	}
}

func (d *demand) sorted() []*record {
	if d.byID == nil {
		d.byID = slices.SortedFunc(maps.Values(d.records), func(a, b *record) int { return cmp.Compare(a.ID, b.ID) })
	}
	return d.byID
}

func (d *demand) add(r *record) {
	d.records[r.ID] = r
	d.byID = nil
}

func (d *demand) forget(r *record) {
	delete(d.records, r.ID)
	delete(d.renamed, r.FormerID)
	d.byID = nil
	d.unsaved[r.ID] = true
}

// find returns the record of a ladder by its ID or its former one, or nil.
func (d *demand) find(id uint64) *record { return d.records[cmp.Or(d.renamed[id], id)] }

// recordOf makes the ladder's record if need be, and adds to it what was noted under the former ID.
func (d *demand) recordOf(l *Ladder) *record {
	r := d.find(l.ID)
	if r == nil {
		r = &record{Demand: Demand{Ladder: Ladder{ID: l.ID, Kbps: l.Kbps}, ReachedSec: l.SegmentSec}}
		d.add(r)
	}
	if l.FormerID == 0 || l.FormerID == r.FormerID {
		return r
	}
	if former := d.records[l.FormerID]; former != nil {
		r.WatchedSec += former.WatchedSec
		r.ReachedSec = max(r.ReachedSec, former.ReachedSec)
		d.forget(former)
	}
	delete(d.renamed, r.FormerID)
	r.FormerID = l.FormerID
	d.renamed[l.FormerID] = r.ID
	return r
}

// age fades what has been watched, in steps. A clock that jumps must not wipe it out, so a step is at most a week.
func (d *demand) age(nowSec float64) {
	const everySec, longestSec = 600, 7 * 24 * 3600
	if math.Abs(nowSec-d.fadedSec) < everySec {
		return
	}
	keep := fade(min(nowSec-d.fadedSec, longestSec))
	for _, r := range d.records {
		r.WatchedSec *= keep
	}
	for i := range d.links {
		d.links[i] *= keep
	}
	d.fadedSec = nowSec
}
