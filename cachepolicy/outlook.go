package cachepolicy

import (
	"math"
	"slices"
	"sync/atomic"

	"github.com/nearhit/nearhit/internal/base/readmap"
)

// An Outlook is what can be expected for a segment if it is cached now.
type Outlook struct {
	// Reuse counts the other viewers expected to ask for the segment, in any
	// rendition, each discounted by how long that will take.
	Reuse float64
	// Followers is the part of Reuse that is watching already.
	Followers    float64
	ResidenceSec float64 // how long the cache takes to turn over, up to an hour
	Fill         float64 // the share of the cache in use
}

// Outlook returns the prospects of the segment at place, leaving out the viewer who asks.
func (l *Ledger) Outlook(viewer uint64, place Place, nowSec float64) Outlook {
	if p := l.published; p != nil {
		a, _ := p.audiences.Load(place.Title)
		return p.totals.Load().outlook(a, viewer, place, nowSec)
	}
	l.lock()
	defer l.unlock()
	l.start(nowSec)
	return l.totals().outlook(l.audiences[place.Title], viewer, place, nowSec)
}

// totals are what an outlook needs of the whole cache.
type totals struct {
	capacityBytes, usedBytes int64
	added                    fading
	startSec                 float64
}

func (l *Ledger) totals() totals {
	return totals{l.config.CapacityBytes, l.usedBytes, l.added, l.startSec}
}

// outlook takes a nil audience for a title that nobody has watched.
func (t totals) outlook(a *audience, viewer uint64, place Place, nowSec float64) Outlook {
	windowSec, residenceSec := t.spansSec(nowSec)
	o := Outlook{ResidenceSec: residenceSec, Fill: float64(t.usedBytes) / float64(max(t.capacityBytes, 1))}
	if a != nil {
		o.Followers = a.followers(place, viewer, residenceSec, nowSec)
		// A new edge has seen too little to project from: one session in its first minute does not promise sixty in the
		// next hour, and fetching for those would hold up the viewers who are there. Live newcomers are only seconds
		// away.
		if !place.Live {
			windowSec = max(windowSec, residenceSec)
		}
		o.Reuse = o.Followers + a.newcomers(place, residenceSec, windowSec, nowSec)
	}
	return o
}

// spansSec returns the time that a fading sum has been gathered over, and that which the cache takes to turn over.
func (t totals) spansSec(nowSec float64) (windowSec, residenceSec float64) {
	const meanLifeSec, minWindowSec, minResidenceSec, maxResidenceSec = halfLifeSec / math.Ln2, 60, 10, 3600
	windowSec = minWindowSec
	if !math.IsNaN(t.startSec) {
		windowSec = max(minWindowSec, meanLifeSec*(1-math.Exp((t.startSec-nowSec)/meanLifeSec)))
	}
	bytesPerSec := max(1, t.added.at(nowSec)/windowSec)
	return windowSec, min(max(float64(t.capacityBytes)/bytesPerSec, minResidenceSec), maxResidenceSec)
}

// published are copies that never change, from which a deferred ledger gives outlooks without a lock.
type published struct {
	totals    atomic.Pointer[totals]
	audiences readmap.Map[uint64, *audience]
	changed   map[uint64]bool // the titles whose copies are out of date; needs the ledger's lock
}

// noteChange does nothing if nothing is published.
func (p *published) noteChange(title uint64) {
	if p != nil {
		p.changed[title] = true
	}
}

func (l *Ledger) publish() {
	if l.published == nil {
		l.published = &published{audiences: readmap.New[uint64, *audience](), changed: map[uint64]bool{}}
	}
	p := l.published
	now, old := l.totals(), p.totals.Load()
	if old == nil || *old != now {
		p.totals.Store(new(now))
	}
	for title := range p.changed {
		if a := l.audiences[title]; a != nil {
			p.audiences.Store(title, &audience{sessions: a.sessions, playheads: slices.Clone(a.playheads)})
		} else {
			p.audiences.Delete(title)
		}
	}
	clear(p.changed)
}

func (l *Ledger) unlock() {
	if l.config.Deferred {
		l.publish()
	}
	l.mu.Unlock()
}
