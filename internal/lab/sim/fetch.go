package sim

import (
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// A fetch is one object on its way into a site's cache. It goes on whether or not anyone still waits for it.
type fetch struct {
	site       *site
	object     object
	sizeBytes  int64
	startedSec float64
	transfer   agent.Transfer
	next       event

	link     scenario.Link // of the viewer who started it, which holds it back; unused for a prefetch
	starter  *viewer       // nil for a prefetch, and once it has left
	joined   []*viewer
	prefetch *prefetch.Fetch
}

// startFetch counts f as load from now on. Its bytes begin to flow after waitSec.
func (s *Sim) startFetch(f *fetch, demandMbps, waitSec float64) {
	f.startedSec, f.transfer = s.nowSec, f.site.agent.StartTransfer(demandMbps, s.nowSec)
	if s.world.ShareFetches || f.prefetch != nil {
		f.site.fetching[f.object] = f
	}
	s.scheduleFetch(f, reachingOrigin, s.nowSec+waitSec)
}

func (s *Sim) endFetch(f *fetch) {
	at := f.site
	at.cache.add(f.object, f.sizeBytes, s.nowSec)
	at.agent.EndTransfer(f.transfer, f.sizeBytes, s.nowSec)
	if at.fetching[f.object] == f {
		delete(at.fetching, f.object)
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
