package agent

import (
	"math"
	"sync"
)

const (
	loadWindowSec = 10  // of the backhaul rate and the viewer count
	peakWindowSec = 600 // how long a high backhaul rate is remembered
	calmWindowSec = 60  // how soon a slowdown is forgotten when nothing confirms it
	maxCrowding   = 2
)

// traffic is the edge's view of all its viewers and of the backhaul they share.
// It is built from deliveries alone: the link's capacity is never configured.
type traffic struct {
	mu       sync.Mutex
	clockSec float64

	missesInFlight int
	demandMbps     float64 // what the misses in flight would take of an idle backhaul
	meanDemandMbps float64
	viewers        float64 // media seconds requested per second
	backhaulMbps   float64
	peakMbps       float64
	fetchMbps      float64 // of recent fetches
	slowdown       float64 // mean ln(access rate ÷ rate of a fetch)

	accessSamples          float64
	logAccess, logVariance float64 // over viewers
}

type trafficSample struct {
	fetched                bool
	sizeBytes              int64
	demandMbps, fetchMbps  float64
	slowdown, logAccess    float64
	hasSlowdown, hasAccess bool
}

func (t *traffic) advance(nowSec float64) {
	const tickSec = 0.1 // saves three exponentials on most requests
	elapsedSec := nowSec - t.clockSec
	if elapsedSec < tickSec {
		return
	}
	t.clockSec = nowSec
	fade := math.Exp(-elapsedSec / loadWindowSec)
	t.viewers *= fade
	t.backhaulMbps *= fade
	t.peakMbps = max(t.backhaulMbps, t.peakMbps*math.Exp(-elapsedSec/peakWindowSec))
	calm := math.Exp(-elapsedSec / calmWindowSec)
	t.slowdown *= calm
	t.meanDemandMbps += (1 - calm) * (t.demandMbps - t.meanDemandMbps)
}

func (t *traffic) busy(nowSec float64) bool {
	const noticeable = 0.04
	t.mu.Lock()
	defer t.mu.Unlock()
	t.advance(nowSec)
	return t.slowdown > noticeable
}

// begin returns the number of other misses in flight.
func (t *traffic) begin(fetch bool, demandMbps, segmentSec, nowSec float64) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.advance(nowSec)
	t.viewers += segmentSec / loadWindowSec
	others := t.missesInFlight
	if fetch {
		t.missesInFlight++
		t.demandMbps += demandMbps
	}
	return others
}

func (t *traffic) finish(s trafficSample, nowSec float64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.advance(nowSec)
	if s.fetched {
		t.missesInFlight--
		t.demandMbps = max(0, t.demandMbps-s.demandMbps)
		t.backhaulMbps += float64(s.sizeBytes) * 8 / 1e6 / loadWindowSec
	}
	if s.fetchMbps > 0 {
		if t.fetchMbps == 0 {
			t.fetchMbps = s.fetchMbps
		}
		t.fetchMbps *= math.Pow(s.fetchMbps/t.fetchMbps, 0.1)
	}
	if s.hasSlowdown {
		const limit = 3 // one viewer's outage says little of the backhaul
		t.slowdown += 0.03 * (min(max(s.slowdown, -limit), limit) - t.slowdown)
	}
	if s.hasAccess {
		t.accessSamples = min(t.accessSamples+1, 1000)
		distance := s.logAccess - t.logAccess
		t.logAccess += distance / t.accessSamples
		t.logVariance += (distance*(s.logAccess-t.logAccess) - t.logVariance) / t.accessSamples
	}
}

// A population is the spread of access rates over viewers.
type population struct{ logMbps, deviation float64 }

// reach returns the share of viewers whose link carries kbps.
func (p population) reach(kbps float64) float64 {
	const logisticPerNormal = 1.7
	return 1 / (1 + math.Exp(logisticPerNormal*(math.Log(kbps/1e3)-p.logMbps)/p.deviation))
}

func (t *traffic) describe(obs *Observation, nowSec float64) population {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.advance(nowSec)
	obs.MissesInFlight, obs.Viewers = t.missesInFlight, max(1, t.viewers)
	obs.BackhaulMbps, obs.BackhaulPeakMbps = t.backhaulMbps, max(t.peakMbps, t.backhaulMbps)
	obs.FetchMbps, obs.Slowdown = t.fetchMbps, max(0, t.slowdown)
	quietMbps := obs.HighestKbps / 1e3 / 3 // keeps one fetch on an idle link from looking like a rush
	obs.Crowding = min(maxCrowding, (t.demandMbps+quietMbps)/(t.meanDemandMbps+quietMbps))
	if t.fetchMbps == 0 {
		obs.FetchMbps = obs.MissMbps
	}
	const minDeviation = 0.3
	return population{t.logAccess, max(minDeviation, math.Sqrt(t.logVariance))}
}
