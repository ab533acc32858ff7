package sim

import (
	"cmp"
	"container/heap"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/decide/plan"
)

// A shelf is a title as one site has it. It implements plan.Shelf and plan.Fetcher.
type shelf struct {
	sim        *Sim
	site       *site
	title      int
	switchable bool
}

func (h *shelf) Look(rung int, atSec float64) plan.Stock {
	c, segment := h.site.cache, int(atSec/h.sim.world.SegmentSec)
	switch {
	case segment >= len(c.arriving[h.title]) || h.sim.world.PublishedSec(segment) > h.sim.nowSec:
		return plan.Absent
	case (c.held[h.title][segment]|c.arriving[h.title][segment])>>rung&1 == 1:
		return plan.Held
	}
	return plan.Missing
}

func (h *shelf) Fetch(rung int, atSec float64) {
	s, o := h.sim, object{h.title, int(atSec / h.sim.world.SegmentSec), rung}
	f := &fetch{site: h.site, object: o, sizeBytes: s.world.SizeBytes(o.title, o.segment, o.rung), unhindered: true, switchable: h.switchable}
	s.startFetch(f, agent.PrefetchDemandMbps(slices.Max(s.world.LadderKbps)), s.link.waitSec(s.nowSec))
}

// joinPlan gives a viewer who begins its manifest, and has the plan follow it.
func (s *Sim) joinPlan(v *viewer) {
	if !v.treatment.Planned {
		return
	}
	own := &shelf{s, v.site, v.object.title, v.treatment.Switchable()}
	title := plan.Title{ID: v.site.cache.place(v.object).Title, LadderKbps: s.ladderKbps, SegmentSec: s.world.SegmentSec, Live: s.world.Live, Shelf: own}
	if v.treatment.Lists() && !v.treatment.Substitute && v.script == nil {
		v.session.Player.Unlisted = v.site.planner.Unlisted(title)
	}
	v.viewing = v.site.planner.Begin(title, ^uint32(v.session.Player.Unlisted), own)
}

func (s *Sim) replan(at *site) {
	at.planner.Update(s.nowSec)
	at.readAhead()
	s.fill(at)
	at.replanning = event{atSec: s.nowSec + plan.IntervalSec, phase: replanning, site: at}
	heap.Push(&s.queue, &at.replanning)
}

func (at *site) readAhead() {
	for at.planner.StartRead(at.agent.Transfers()) {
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
