package sim

import (
	"cmp"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// A fetch is one object on its way into a site's cache. It goes on whether or not anyone still waits for it.
type fetch struct {
	fills, isNext bool
	site          *node
	object        object
	sizeBytes     int64
	startedSec    float64
	waitSec       float64 // for the origin's first byte
	ampleMbps     float64 // as in backhaul.Need
	next          event
	flowingSec    float64 // when its first byte came
	startMbps     float64 // its share of the backhaul then
	switchable    bool    // as the viewer is for whom it was started
	hasYielded    bool    // as backhaul.Transfer says
	sourceRung    int     // if it is transcoded
	unhindered    bool    // no viewer's link holds it back

	link     scenario.Link // of the viewer who started it, which holds it back unless it is unhindered
	starter  *viewer       // nil for a prefetch or a probe, and once it has left
	joined   []*viewer
	prefetch *prefetch.Fetch
}

// need returns who waits for the fetch. Its Due is not set; see dueSec.
func (f *fetch) need() backhaul.Need {
	need := backhaul.Need{Class: backhaul.Ahead, AmpleMbps: f.ampleMbps}
	switch {
	case f.fills:
		need.Class = backhaul.Idle
	case f.starter != nil, len(f.joined) > 0, f.object.rung == scenario.AudioRung:
		need.Class = backhaul.Waiting
	case f.isNext:
		need.Class = backhaul.Next
	}
	return need
}

// dueSec returns when the first of those who wait for the fetch will stall, or 0 if nobody waits.
func (f *fetch) dueSec() (sec float64) {
	if f.starter != nil {
		sec = f.starter.requestSec + f.starter.spareSec
	}
	for _, v := range f.joined {
		own := v.requestSec + v.spareSec
		sec = min(cmp.Or(sec, own), own)
	}
	return sec
}

// startFetch counts f as load from now on. Its bytes begin to flow after waitSec.
func (s *Sim) startFetch(f *fetch, waitSec float64) {
	f.startedSec = s.nowSec
	f.site.core.Site.StartFetch()
	f.waitSec = s.link.waitSec(s.nowSec)
	f.ampleMbps = backhaul.AmpleMbps(slices.Max(s.world.Ladder(f.object.title)) * max(1, s.world.PeakRatio))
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
	if f.object.rung >= len(s.world.Ladder(f.object.title)) {
		s.endAudio(f)
		return
	}
	at := f.site
	at.cache.add(f.object, f.sizeBytes, f.switchable, s.nowSec)
	at.core.Site.EndFetch()
	timing := site.FetchTiming{WaitSec: f.waitSec, SizeBytes: f.sizeBytes, FlowSec: s.ownFlowSec(f)}
	if f.hasYielded {
		timing.SizeBytes, timing.FlowSec = 0, 0
	}
	at.core.Site.NoteFetch(timing, s.nowSec)
	defer at.readAhead()
	if at.fetching[f.object] == f {
		delete(at.fetching, f.object)
		at.cache.arriving[f.object.title][f.object.segment] &^= 1 << f.object.rung
	}
	for _, v := range f.joined {
		v.fetch = nil
		s.schedule(v, arriving, s.joinedArrivalSec(v))
	}
	if f.prefetch != nil {
		s.tally.AddPrefetch(f.sizeBytes, s.nowSec)
		at.budget.End(*f.prefetch, f.sizeBytes, s.nowSec-f.startedSec, s.nowSec)
		return
	}
	s.tally.AddBackhaul(f.sizeBytes, s.nowSec)
	if v := f.starter; v != nil {
		v.fetch = nil
		// On a real link the fetch runs ahead of a viewer whose own link is slower.
		if ownSec := v.requestSec + v.originWaitSec + v.hitSec(); s.world.IsReal() && ownSec > s.nowSec {
			s.schedule(v, arriving, ownSec)
		} else {
			s.arrive(v)
		}
	}
}

// joinedArrivalSec returns when a viewer has a segment whose fetch another had begun, and which ends now.
func (s *Sim) joinedArrivalSec(v *viewer) float64 {
	// nginx sends such a viewer nothing until the object is stored, and looks for it every half second.
	const meanPollSec = 0.25
	if s.world.IsReal() && !s.link.driven {
		return s.nowSec + meanPollSec + v.hitSec()
	}
	return max(s.nowSec, v.requestSec+v.hitSec())
}

// ownFlowSec returns how long the backhaul alone took over a fetch. The server
// measures that, because its fetches run into the cache however slow their viewers are.
func (s *Sim) ownFlowSec(f *fetch) float64 {
	flowSec, mbit := s.nowSec-f.flowingSec, megabits(f.sizeBytes)
	const slack = 1.01
	if f.unhindered || s.world.IsReal() || flowSec > slack*f.link.TransferSec(f.flowingSec, mbit) {
		return flowSec
	}
	return min(flowSec, mbit*(1/f.startMbps+1/s.link.level(1))/2)
}

// probe fetches what a viewer would have waited for.
func (s *Sim) probe(v *viewer, o object, afterSec float64) {
	if v.site.fetching[o] == nil {
		s.startFetch(
			&fetch{
				site:       v.site,
				object:     o,
				sizeBytes:  s.world.SizeBytes(o.title, o.segment, o.rung),
				unhindered: true,
				isNext:     true,
				switchable: v.decision.Switchable(),
			}, afterSec+s.link.waitSec(s.nowSec))
	}
}

// keptUp is as in choice.Delivery.
func (s *Sim) keptUp(v *viewer) bool {
	ownSec := v.hitSec()
	fetchSec := s.nowSec - v.requestSec - ownSec
	return v.decision.Action == agent.Fetch && choice.KeptUp(fetchSec, ownSec, v.session.RoundTripSec)
}
