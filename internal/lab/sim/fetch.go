package sim

import (
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// A fetch is one object on its way into a site's cache. It goes on whether or not anyone still waits for it.
type fetch struct {
	fills      bool
	site       *site
	object     object
	sizeBytes  int64
	startedSec float64
	transfer   agent.Transfer
	next       event
	flowingSec float64 // when its first byte came
	startMbps  float64 // its share of the backhaul then
	switchable bool    // as the viewer is for whom it was started
	sourceRung int     // if it is transcoded
	unhindered bool    // no viewer's link holds it back

	link     scenario.Link // of the viewer who started it, which holds it back unless it is unhindered
	starter  *viewer       // nil for a prefetch or a probe, and once it has left
	joined   []*viewer
	prefetch *prefetch.Fetch
}

// startFetch counts f as load from now on. Its bytes begin to flow after waitSec.
func (s *Sim) startFetch(f *fetch, demandMbps, waitSec float64) {
	f.startedSec, f.transfer = s.nowSec, f.site.agent.StartTransfer(demandMbps, s.nowSec)
	if s.world.ShareFetches || f.unhindered {
		f.site.fetching[f.object] = f
		f.site.cache.arriving[f.object.title][f.object.segment] |= 1 << f.object.rung
	}
	s.scheduleFetch(f, reachingOrigin, s.nowSec+waitSec)
}

func (s *Sim) endFetch(f *fetch) {
	if f.fills {
		s.endFill(f)
		return
	}
	f.site.filler.busySec = s.nowSec
	if f.object.rung >= len(s.world.LadderKbps) {
		s.endAudio(f)
		return
	}
	at := f.site
	at.cache.add(f.object, f.sizeBytes, f.switchable, s.nowSec)
	at.agent.EndTransfer(f.transfer, f.sizeBytes, s.nowSec)
	timing := agent.FetchTiming{WaitSec: s.world.OriginDelaySec, SizeBytes: f.sizeBytes, FlowSec: s.ownFlowSec(f)}
	at.agent.NoteFetch(timing, s.nowSec)
	at.planner.Carry(f.sizeBytes)
	at.planner.NoteFetch(timing)
	defer at.readAhead()
	if at.fetching[f.object] == f {
		delete(at.fetching, f.object)
		at.cache.arriving[f.object.title][f.object.segment] &^= 1 << f.object.rung
	}
	for _, v := range f.joined {
		v.fetch = nil
		s.schedule(v, arriving, max(s.nowSec, v.requestSec+v.hitSec()))
	}
	if f.prefetch != nil {
		s.tally.AddPrefetch(f.sizeBytes, s.nowSec)
		at.budget.End(*f.prefetch, f.sizeBytes, s.nowSec-f.startedSec, s.nowSec)
		return
	}
	s.tally.AddBackhaul(f.sizeBytes, s.nowSec)
	if f.starter != nil {
		f.starter.fetch = nil
		s.arrive(f.starter)
	}
}

// ownFlowSec returns how long the backhaul alone took over a fetch. The server
// measures that, for its fetches run into the cache however slow their viewers are.
func (s *Sim) ownFlowSec(f *fetch) float64 {
	flowSec, mbit := s.nowSec-f.flowingSec, megabits(f.sizeBytes)
	const slack = 1.01
	if f.unhindered || flowSec > slack*f.link.TransferSec(f.flowingSec, mbit) {
		return flowSec
	}
	return min(flowSec, mbit*(1/f.startMbps+1/s.backhaul.level(1))/2)
}

// probe fetches what a viewer would have waited for; see agent.Turn.
func (s *Sim) probe(v *viewer, o object, demandMbps, afterSec float64) {
	if v.site.fetching[o] == nil {
		s.startFetch(&fetch{site: v.site, object: o, sizeBytes: s.world.SizeBytes(o.title, o.segment, o.rung), unhindered: true, switchable: v.decision.Switchable()}, demandMbps, afterSec+s.world.OriginDelaySec)
	}
}
