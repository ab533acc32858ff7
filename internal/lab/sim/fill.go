package sim

import (
	"math"

	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/decide/site"
)

// A filler is one site's filling.
type filler struct {
	fills      []plan.Fill
	segment    int // of the first of those
	plannedSec float64
	busySec    float64 // when a viewer last needed the backhaul
	fetching   bool
	period     int64
	spentBytes int64
}

// fill starts the next fetch of what the plan values most, if the backhaul is idle.
func (s *Sim) fill(at *node) {
	const replanSec = 1800
	f, rules := &at.filler, &s.edge.Fill
	if at.core.Site.Fetches() > 0 {
		f.busySec = s.nowSec
	}
	if f.fetching || !rules.Allows(math.Mod(s.nowSec, 24*3600)) || s.nowSec < f.busySec+background.QuietSec {
		return
	}
	if period := int64(s.nowSec / rules.PeriodSec()); period != f.period {
		f.period, f.spentBytes = period, 0
	}
	if s.nowSec > f.plannedSec+replanSec &&
		(rules.BudgetBytes == 0 || float64(f.spentBytes) < 0.99*float64(rules.BudgetBytes)) {
		f.fills = at.core.Planner.Plan().Fills(plan.FillLimit{BytesPerDay: rules.BytesPerDay(), TopOnly: !s.leads()})
		f.segment, f.plannedSec = 0, s.nowSec
		for _, fill := range f.fills {
			at.core.Site.NoteFilling(fill.ID, fill.Rung, false)
		}
	}
	for ; len(f.fills) > 0; f.fills, f.segment = f.fills[1:], 0 {
		next := &f.fills[0]
		own, _ := next.Cache.(*ladderView)
		for ; float64(f.segment)*s.world.SegmentSec < next.ReachedSec; f.segment++ {
			if own.State(next.Rung, (float64(f.segment)+0.5)*s.world.SegmentSec) != site.Missing {
				continue
			}
			o := object{own.title, f.segment, next.Rung}
			sizeBytes := s.world.SizeBytes(o.title, o.segment, o.rung)
			if rules.BudgetBytes == 0 || f.spentBytes+sizeBytes <= rules.BudgetBytes {
				f.fetching = true
				f.spentBytes += sizeBytes
				f.segment++
				s.scheduleFetch(
					&fetch{
						site:       at,
						object:     o,
						sizeBytes:  sizeBytes,
						unhindered: true,
						switchable: s.leads(),
						fills:      true,
					}, reachingOrigin, s.nowSec+s.link.waitSec(s.nowSec))
			}
			return
		}
		at.core.Site.NoteFilling(next.ID, next.Rung, true)
	}
}

func (s *Sim) leads() bool { return s.rules.Plans() }

func (s *Sim) endFill(f *fetch) {
	f.site.cache.add(f.object, f.sizeBytes, f.switchable, s.nowSec)
	s.tally.AddFill(f.sizeBytes, s.nowSec)
	f.site.filler.fetching = false
	s.fill(f.site)
}
