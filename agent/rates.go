package agent

import (
	"math"

	"github.com/nearhit/nearhit/throughput"
)

// rates is what a viewer's deliveries say of its link.
type rates struct {
	last          throughput.Download
	lastFetched   bool
	lastHitMbps   float64 // measured, or estimated if it was fetched
	lastTimedLink bool    // the backhaul cannot have held it back
	everTimedLink bool    // that has been so for some delivery

	observedMbps [5]float64 // a ring
	count        int

	logAccess     float64 // ln of the access link's Mbit/s, smoothed
	unsteadiness  float64 // mean distance of a hit from logAccess
	measuredAtSec float64 // of the last hit
	measured      bool
}

// note takes in a delivery, and returns what it says of the shared links.
// originMbps is what fetches from its origin run at, or 0. A fetch that runs at ampleMbps counts as not slowed, however fast the viewer's link is.
func (r *rates) note(d throughput.Download, fetched, keptUp bool, originWaitSec, originMbps, ampleMbps float64, models *throughput.Regressors, nowSec float64) (sample linkSample) {
	r.last, r.lastFetched, r.lastHitMbps, r.lastTimedLink = d, fetched, d.Mbps(), true
	r.observedMbps[r.count%len(r.observedMbps)] = d.Mbps()
	r.count++

	// The rate while bytes flowed. Waits are capped, for they are estimates too.
	logRate := math.Log(d.Mbps() * d.Seconds / max(d.Seconds-d.RoundTripSec-originWaitSec, d.Seconds/4))
	weight := linkWeight
	switch {
	case fetched && !keptUp && originMbps > clearRatio*math.Exp(logRate): // the viewer's own link was the limit
		sample.fetchMbps, sample.hasSlowdown = d.Mbps(), true
		if r.measured {
			r.unsteadiness += unsteadinessWeight * (math.Abs(logRate-r.logAccess) - r.unsteadiness)
		}
	case fetched:
		const freshSec = 60
		logAmple := math.Log(ampleMbps)
		if r.measured && nowSec-r.measuredAtSec < freshSec {
			sample.slowdown, sample.hasSlowdown = min(r.logAccess, logAmple)-min(logRate, logAmple), true
		}
		sample.fetchMbps = d.Mbps()
		r.lastHitMbps, r.lastTimedLink = max(d.Mbps(), models.HitMbps(d)), false
		if logRate < r.logAccess || r.count == 1 {
			// The backhaul may have been the limit: lean on the estimate, and lightly.
			logRate, weight = max(logRate, math.Log(r.lastHitMbps)), doubtfulLinkWeight
		}
		if keptUp && r.count > 1 {
			logRate = max(logRate, r.logAccess)
		}
	default:
		if r.measured {
			r.unsteadiness += unsteadinessWeight * (math.Abs(logRate-r.logAccess) - r.unsteadiness)
		} else {
			weight = firstHitWeight
		}
		r.measured, r.measuredAtSec, sample.wasHit = true, nowSec, true
	}
	if r.count == 1 {
		weight = 1
	}
	r.logAccess += weight * (logRate - r.logAccess)
	sample.logAccess = r.logAccess
	r.everTimedLink = r.everTimedLink || r.lastTimedLink
	return sample
}

// noteAtLeast is for a delivery that the link could have carried faster.
func (r *rates) noteAtLeast(mbps float64) { r.logAccess = max(r.logAccess, math.Log(mbps)) }

func (r *rates) recentMbps() float64 {
	n := min(r.count, len(r.observedMbps))
	if n == 0 {
		return 0
	}
	inverses := 0.0
	for _, mbps := range r.observedMbps[:n] {
		inverses += 1 / mbps
	}
	return float64(n) / inverses
}

// describe fills in the observation's rates. Before any measurement it trusts
// the player's report, or else that the player can sustain what it asked for.
func (r *rates) describe(obs *Observation, reportedMbps float64, models *throughput.Regressors) {
	if r.count == 0 {
		mbps := reportedMbps
		if mbps <= 0 {
			mbps = shortLinkHeadroom * obs.RequestedKbps / 1e3
		}
		obs.HitMbps, obs.MissMbps, obs.AccessMbps, obs.RecentMbps = mbps, mbps, mbps, mbps
		return
	}
	obs.HitMbps, obs.MissMbps = r.lastHitMbps, r.last.Mbps()
	if !r.lastFetched {
		obs.MissMbps = min(obs.HitMbps, models.MissMbps(r.last))
	}
	obs.AccessMbps, obs.RecentMbps, obs.Unsteadiness = math.Exp(r.logAccess), r.recentMbps(), r.unsteadiness
	if reportedMbps <= 0 {
		return
	}
	// Behind another proxy the edge times the proxy, not the viewer.
	if scale := reportedMbps / obs.RecentMbps; scale < 0.5 {
		obs.HitMbps, obs.AccessMbps = obs.HitMbps*scale, obs.AccessMbps*scale
		obs.MissMbps = min(obs.MissMbps, obs.HitMbps)
	}
	obs.RecentMbps = reportedMbps
}
