package library

import (
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/media/catalog"
)

// StartTransfer counts a fetch of video from an origin as load on the backhaul, until the function that it returns is called.
func StartTransfer(core *agent.Agent, planner *plan.Planner, origin string, demandMbps float64) func(cache.Transfer) {
	transfer := core.StartTransfer(demandMbps, clock.NowSec())
	return func(t cache.Transfer) {
		nowSec := clock.NowSec()
		core.EndTransfer(transfer, t.SizeBytes, nowSec)
		timing := agent.FetchTiming{Origin: origin, WaitSec: t.Wait.Seconds()}
		if !t.Paced {
			timing.SizeBytes, timing.FlowSec = t.SizeBytes, t.Flow.Seconds()
		}
		if t.SizeBytes > 0 || t.Wait > time.Second { // a quick failure says nothing of the pace
			core.NoteFetch(timing, nowSec)
		}
		planner.Prompt()
	}
}

// PlaceOf returns where a segment lies, for eviction.
func PlaceOf(m *catalog.Match) cachepolicy.Place {
	return cachepolicy.Place{Title: m.Set.Title.Programme(), PositionSec: m.PositionSec(), Live: m.Live, Kbps: m.Kbps}
}

// ForSegment says in a request which segment it is for, and who waits for it.
func ForSegment(r *cache.Request, m *catalog.Match, class backhaul.Class) {
	r.Place = PlaceOf(m)
	r.Need = backhaul.Need{Class: class, AmpleMbps: backhaul.AmpleMbps(m.Set.Renditions[len(m.Set.Renditions)-1].Kbps)}
	r.ExpectedBytes = 0
	if !m.IsBeingMade() {
		r.ExpectedBytes = m.ExpectedBytes()
	}
}
