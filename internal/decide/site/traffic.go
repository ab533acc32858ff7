package site

import (
	"cmp"
	"math"
	"sync/atomic"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/backhaul"
)

const (
	viewersMemorySec = 10
	// calmSec is how soon a slowdown is forgotten when nothing confirms it.
	calmSec = 60
	// tickSec is the least step in which the means fade, which saves the exponentials on most requests.
	tickSec = 0.1
)

// Traffic is what changes by the second: the fetches under way, how the last ones went, and how many are asking.
type Traffic struct {
	// Link returns the one estimate of the backhaul.
	Link func() backhaul.Estimate

	// A hit touches only these, so that it seldom needs the lock.
	fetches        atomic.Int64
	nextTickMS     atomic.Int64
	slowUntilMS    atomic.Int64 // until when a slow fetch is remembered
	isShared       atomic.Bool  // as the link last was
	requestedMicro atomic.Int64 // media time that is yet to be added to viewers

	mu          *xsync.RBMutex
	clockSec    float64
	viewers     float64 // media seconds requested per second
	meanFetches float64
	slowdown    float64 // mean ln(access rate ÷ rate of a fetch)
	origins     map[string]originSpeed
}

func newTraffic(link func() backhaul.Estimate) Traffic {
	return Traffic{Link: link, mu: xsync.NewRBMutex(), origins: map[string]originSpeed{}}
}

// advance needs the lock.
func (t *Traffic) advance(nowSec float64) {
	t.viewers += float64(t.requestedMicro.Swap(0)) / 1e6 / viewersMemorySec
	elapsedSec := nowSec - t.clockSec
	if elapsedSec < tickSec {
		return
	}
	t.clockSec = nowSec
	t.nextTickMS.Store(int64((nowSec + tickSec) * 1e3))
	t.viewers *= math.Exp(-elapsedSec / viewersMemorySec)
	calm := math.Exp(-elapsedSec / calmSec)
	t.slowdown *= calm
	t.meanFetches += (1 - calm) * (float64(t.fetches.Load()) - t.meanFetches)
}

// NoteRequest counts a request for a segment. When other traffic has begun or ended, it forgets how fetches have gone,
// because the link is then another one.
func (t *Traffic) NoteRequest(segmentSec float64, isShared bool, nowSec float64) {
	if int64(nowSec*1e3) >= t.nextTickMS.Load() || isShared != t.isShared.Load() {
		t.mu.Lock()
		t.advance(nowSec)
		if t.isShared.Swap(isShared) != isShared {
			clear(t.origins)
			t.slowdown = 0
		}
		t.mu.Unlock()
	}
	t.requestedMicro.Add(int64(segmentSec * 1e6))
}

// StartFetch counts a fetch of video until [Traffic.EndFetch], however many viewers wait for it.
func (t *Traffic) StartFetch() { t.fetches.Add(1) }

// EndFetch is for a fetch that has ended, whole or not.
func (t *Traffic) EndFetch() { t.fetches.Add(-1) }

// Fetches returns how many are under way.
func (t *Traffic) Fetches() int { return int(t.fetches.Load()) }

// NoteSlowdown takes in by how much a viewer's fetch was slower than its own link, in ln rate.
func (t *Traffic) NoteSlowdown(slowdown, nowSec float64) {
	const rememberedFetches = 33
	const limit = 3 // one viewer's outage says little of the backhaul
	t.mu.Lock()
	defer t.mu.Unlock()
	t.advance(nowSec)
	t.slowdown += (min(max(slowdown, -limit), limit) - t.slowdown) / rememberedFetches
}

// Describe fills in the part of an observation that is about the backhaul. The viewer's link must be there already.
func (t *Traffic) Describe(obs *agent.Observation, origin string, nowSec float64) {
	const mostCrowding, quietFetches = 2, 0.5 // the second keeps one fetch on an idle link from looking like a rush
	defer t.mu.RUnlock(t.mu.RLock())
	obs.MissesInFlight = t.Fetches()
	t.origins[origin].describe(obs, nowSec)
	limitToCapacity(obs)
	uncountedSec := float64(t.requestedMicro.Load()) / 1e6
	obs.Viewers = max(1, t.viewers+(uncountedSec-obs.SegmentSec)/viewersMemorySec)
	obs.Slowdown = max(0, t.slowdown)
	obs.FetchMbps = cmp.Or(obs.SteadyMbps, obs.MissMbps)
	obs.Crowding = min(mostCrowding, (float64(obs.MissesInFlight)+quietFetches)/(t.meanFetches+quietFetches))
}

// limitToCapacity expects a fetch to get no more than its share of the link, until one has been measured on that link.
func limitToCapacity(obs *agent.Observation) {
	capacityMbps := obs.Backhaul.CapacityMbps
	shareMbps := capacityMbps / float64(obs.MissesInFlight+1)
	// Without a measurement, the viewer's own rate stands for that of a fetch.
	isUnmeasured := obs.OriginMbps == 0 && shareMbps < obs.MissMbps
	isOutdated := obs.OriginMbps > 2*capacityMbps
	if capacityMbps > 0 && (isUnmeasured || isOutdated) {
		obs.OriginMbps, obs.SteadyMbps = shareMbps, capacityMbps
	}
}
