package sim

import (
	"cmp"
	"container/heap"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/decide/site"
)

// A ladderView is a title as one site has it. It implements site.CacheView and background.Fetcher.
type ladderView struct {
	sim        *Sim
	site       *node
	title      int
	switchable bool
}

func (h *ladderView) State(rung int, atSec float64) site.SegmentState {
	c, segment := h.site.cache, int(atSec/h.sim.world.SegmentSec)
	switch {
	case segment >= len(c.arriving[h.title]) || h.sim.world.PublishedSec(segment) > h.sim.nowSec:
		return site.Absent
	case (c.held[h.title][segment]|c.arriving[h.title][segment])>>rung&1 == 1:
		return site.Held
	}
	return site.Missing
}

func (h *ladderView) Fetch(rung int, atSec float64) {
	s := h.sim
	o := object{h.title, int(atSec / h.sim.world.SegmentSec), rung}
	f := &fetch{
		site:       h.site,
		object:     o,
		sizeBytes:  s.world.SizeBytes(o.title, o.segment, o.rung),
		unhindered: true,
		switchable: h.switchable,
	}
	s.reads++
	s.startFetch(f, s.link.waitSec(s.nowSec))
}

// joinPlan gives a viewer who begins its manifest, and has the plan follow it.
func (s *Sim) joinPlan(v *viewer) {
	if !v.treatment.Followed {
		return
	}
	own := &ladderView{s, v.site, v.object.title, v.treatment.Switchable()}
	ladder := site.Ladder{
		ID: v.site.cache.place(v.object).Title, Kbps: v.ladderKbps,
		SegmentSec: s.world.SegmentSec, Live: s.world.Live, Cache: own,
	}
	if v.treatment.Lists() && !v.treatment.Substitute {
		v.session.Player.Unlisted = v.site.core.Planner.Unlisted(ladder)
	}
	v.viewing = v.site.core.Begin(ladder, ^uint32(v.session.Player.Unlisted), own)
}

func (s *Sim) replan(at *node) {
	at.core.Update(s.nowSec)
	at.readAhead()
	s.fill(at)
	at.replanning = event{atSec: s.nowSec + site.IntervalSec, phase: replanning, site: at}
	heap.Push(&s.queue, &at.replanning)
}

func (at *node) readAhead() {
	for at.core.StartRead(0) {
		continue
	}
}

// estimate returns what each edge knows of the backhaul. Several edges each measure their part of it.
func (s *Sim) estimate() backhaul.Estimate {
	e := s.link.estimate()
	e.CapacityMbps /= float64(len(s.sites))
	e.CapacityMbps = cmp.Or(e.CapacityMbps, s.edge.CapacityMbps)
	return e
}
