// Package sitetest plays audiences through the site, the plan and reading ahead, without a server or a clock.
package sitetest

import (
	"fmt"
	"slices"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/decide/site"
)

// The lengths of a segment and of a title.
const (
	SegmentSec = 4
	TitleSec   = 1200
)

// A Cache holds one ladder, and fetches into it at once.
type Cache struct {
	Held         map[[2]int]bool // by rung and segment
	UnknownRungs uint32          // whose playlists are not in memory
	Looks        int
}

// State implements site.CacheView.
func (c *Cache) State(rung int, atSec float64) site.SegmentState {
	c.Looks++
	switch {
	case atSec >= TitleSec || c.UnknownRungs>>rung&1 == 1:
		return site.Absent
	case c.Held[[2]int{rung, int(atSec / SegmentSec)}]:
		return site.Held
	}
	return site.Missing
}

// Fetch implements background.Fetcher.
func (c *Cache) Fetch(rung int, atSec float64) { c.Held[[2]int{rung, int(atSec / SegmentSec)}] = true }

// FetchAll caches a whole rung.
func (c *Cache) FetchAll(rung int) {
	for sec := 0.0; sec < TitleSec; sec += SegmentSec {
		c.Fetch(rung, sec)
	}
}

// Ladder returns one of nine rungs, with an empty cache.
func Ladder(id uint64) site.Ladder {
	return site.Ladder{
		ID: id, Name: fmt.Sprint("title ", id), Kbps: []float64{235, 375, 560, 750, 1050, 1750, 2350, 3000, 4300},
		SegmentSec: SegmentSec, Cache: &Cache{Held: map[[2]int]bool{}},
	}
}

// CacheOf takes what Ladder has returned.
func CacheOf(l site.Ladder) *Cache {
	cache, _ := l.Cache.(*Cache)
	return cache
}

// Audience has ten viewers on title 1, and one on each of ten others.
func Audience() []site.Ladder {
	ladders := slices.Repeat([]site.Ladder{Ladder(1)}, 10)
	for id := range uint64(10) {
		ladders = append(ladders, Ladder(2+id))
	}
	return ladders
}

// An Edge is the parts under test.
type Edge struct {
	Link     backhaul.Estimate
	Controls controls.Controls
	Planner  *plan.Planner
	Reader   *background.Reader
	NowSec   float64
	// OnStep, if set, may change a step before it is noted.
	OnStep func(*Viewer, *background.Step)
}

// New returns one that has seen nothing.
func New(capacityMbps float64) *Edge {
	e := &Edge{Link: backhaul.Estimate{CapacityMbps: capacityMbps}, Controls: controls.Default(), NowSec: 1}
	e.Planner = plan.NewPlanner(site.New(func() backhaul.Estimate { return e.Link }), 100e9)
	e.Reader = background.NewReader(e.Planner)
	return e
}

// A Viewer is on a fast link, has asked for the top rung, and can be given only what it asks for.
type Viewer struct {
	*site.Viewing
	follower *background.Follower
}

// Watch has one viewer play each of the ladders for so long, after the earlier ones have left.
func (e *Edge) Watch(forSec float64, ladders ...site.Ladder) (viewers []Viewer) {
	const leavingSec = 30
	e.NowSec += leavingSec
	e.update()
	for _, l := range ladders {
		viewing := &site.Viewing{Ladder: l, Listed: 1<<len(l.Kbps) - 1, FirstRungs: e.Planner.Plan().Rungs(l)}
		viewers = append(viewers, Viewer{viewing, background.Follow(viewing, CacheOf(l))})
	}
	for sec := 0.0; sec < forSec; sec += SegmentSec {
		for i := range viewers {
			e.step(&viewers[i], sec+SegmentSec)
		}
		e.update()
		e.NowSec += SegmentSec
	}
	return viewers
}

func (e *Edge) step(v *Viewer, endSec float64) {
	step := background.Step{
		Step:       site.Step{AtSec: e.NowSec, EndSec: endSec, LinkKbps: 50e3, Bound: true},
		ServedKbps: v.Ladder.Kbps[0], CeilingKbps: slices.Max(v.Ladder.Kbps), MayRead: true,
	}
	if e.OnStep != nil {
		e.OnStep(v, &step)
	}
	e.Planner.Site.NoteStep(v.Viewing, step.Step)
	e.Reader.NoteStep(v.follower, step)
}

func (e *Edge) update() {
	e.Planner.SetControls(e.Controls.Plan)
	e.Planner.Update(e.NowSec)
	e.Reader.Update(e.NowSec)
}

// StartRead is [background.Reader.StartRead].
func (e *Edge) StartRead(fetches int) bool { return e.Reader.StartRead(&e.Controls.Reading, fetches) }
