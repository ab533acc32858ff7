package agent

import (
	"cmp"
	"math"
	"sync/atomic"

	"github.com/puzpuzpuz/xsync/v4"
)

const (
	loadWindowSec = 10  // of the backhaul rate and the viewer count
	peakWindowSec = 600 // how long a high backhaul rate is remembered
	calmWindowSec = 60  // how soon a slowdown is forgotten when nothing confirms it
	maxCrowding   = 2
	tickSec       = 0.1 // the sums fade in steps of at least this, which saves three exponentials on most requests
)

// traffic is the edge's view of all its viewers and of the backhaul they share.
// It is built from fetches and deliveries alone: the link's capacity need not be configured.
type traffic struct {
	// A hit touches only these, so that it seldom needs the lock.
	inFlight       atomic.Int64 // fetches
	nextTickMS     atomic.Int64
	slowUntilMS    atomic.Int64 // until when a slow fetch is remembered
	isShared       atomic.Bool  // as in Backhaul
	requestedMicro atomic.Int64 // media time that is yet to be added to viewers

	links viewerLinks

	mu       *xsync.RBMutex
	clockSec float64

	demandMbps     float64 // what the misses in flight would take of an idle backhaul
	meanDemandMbps float64
	viewers        float64 // media seconds requested per second
	backhaulMbps   float64
	peakMbps       float64
	fetchMbps      float64 // of recent fetches
	slowdown       float64 // mean ln(access rate ÷ rate of a fetch)

	paces *paces // a pointer, because a map would make Agent incomparable
}

// A linkSample is what one delivery says of the links.
type linkSample struct {
	logAccess   float64 // of the viewer
	fetchMbps   float64 // 0 unless it started a fetch
	slowdown    float64
	hasSlowdown bool
	wasHit      bool
}

func (t *traffic) advance(nowSec float64) {
	t.viewers += float64(t.requestedMicro.Swap(0)) / 1e6 / loadWindowSec
	elapsedSec := nowSec - t.clockSec
	if elapsedSec < tickSec {
		return
	}
	t.clockSec = nowSec
	t.nextTickMS.Store(int64((nowSec + tickSec) * 1e3))
	fade := math.Exp(-elapsedSec / loadWindowSec)
	t.viewers *= fade
	t.backhaulMbps *= fade
	t.peakMbps = max(t.backhaulMbps, t.peakMbps*math.Exp(-elapsedSec/peakWindowSec))
	calm := math.Exp(-elapsedSec / calmWindowSec)
	t.slowdown *= calm
	t.meanDemandMbps += (1 - calm) * (t.demandMbps - t.meanDemandMbps)
}

// tick is advance for a caller without the lock, which it takes only ten times a second.
func (t *traffic) tick(nowSec float64) {
	if int64(nowSec*1e3) >= t.nextTickMS.Load() {
		t.mu.Lock()
		t.advance(nowSec)
		t.mu.Unlock()
	}
}

// noteSharing forgets how fetches have gone when other traffic begins or ends, because the link is then another one.
func (t *traffic) noteSharing(isShared bool) {
	if t.isShared.Load() == isShared {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.isShared.Store(isShared)
	clear(t.paces.byOrigin)
	t.slowdown, t.fetchMbps = 0, 0
}

func (t *traffic) noteRequest(segmentSec, nowSec float64) {
	t.tick(nowSec)
	t.requestedMicro.Add(int64(segmentSec * 1e6))
}

func (t *traffic) startFetch(demandMbps, nowSec float64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.advance(nowSec)
	t.inFlight.Add(1)
	t.demandMbps += demandMbps
}

func (t *traffic) endFetch(demandMbps float64, sizeBytes int64, nowSec float64) {
	t.carry(sizeBytes, nowSec)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.inFlight.Add(-1)
	t.demandMbps = max(0, t.demandMbps-demandMbps)
}

func (t *traffic) carry(sizeBytes int64, nowSec float64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.advance(nowSec)
	t.backhaulMbps += megabits(sizeBytes) / loadWindowSec
}

func (t *traffic) noteDelivery(s linkSample, nowSec float64) {
	t.links.note(s)
	if s.fetchMbps == 0 {
		t.tick(nowSec)
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.advance(nowSec)
	t.fetchMbps = cmp.Or(t.fetchMbps, s.fetchMbps)
	t.fetchMbps *= math.Pow(s.fetchMbps/t.fetchMbps, fetchRateWeight)
	if s.hasSlowdown {
		const limit = 3 // one viewer's outage says little of the backhaul
		t.slowdown += slowdownWeight * (min(max(s.slowdown, -limit), limit) - t.slowdown)
	}
}

func (t *traffic) describe(obs *Observation, origin string, nowSec float64) population {
	t.tick(nowSec)
	defer t.mu.RUnlock(t.mu.RLock())
	t.paces.byOrigin[origin].describe(obs, nowSec)
	obs.applyCapacity(t.inFlight.Load())
	othersThanThis := t.viewers + float64(t.requestedMicro.Load())/1e6/loadWindowSec - obs.SegmentSec/loadWindowSec
	obs.MissesInFlight, obs.Viewers = int(t.inFlight.Load()), max(1, othersThanThis)
	obs.BackhaulMbps, obs.BackhaulPeakMbps = t.backhaulMbps, max(t.peakMbps, t.backhaulMbps)
	obs.FetchMbps, obs.Slowdown = t.fetchMbps, max(0, t.slowdown)
	quietMbps := obs.HighestKbps / 1e3 / 3 // keeps one fetch on an idle link from looking like a rush
	obs.Crowding = min(maxCrowding, (t.demandMbps+quietMbps)/(t.meanDemandMbps+quietMbps))
	if t.fetchMbps == 0 {
		obs.FetchMbps = obs.MissMbps
	}
	return t.links.population()
}
