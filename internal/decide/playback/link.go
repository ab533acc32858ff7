package playback

import (
	"math"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/throughput"
)

// A Link is what a viewer's deliveries say of its own link.
type Link struct {
	// WasTimedLast says that the backhaul cannot have held the last delivery back. WasTimed says so of some delivery.
	// Until then, the estimate may be far too low.
	WasTimedLast, WasTimed bool

	last        throughput.Download
	lastFetched bool
	lastHitMbps float64 // measured, or estimated if it was fetched

	observedMbps [5]float64 // a ring
	count        int

	logMbps      float64 // smoothed
	unsteadiness float64 // mean distance of a hit from logMbps
	hitAtSec     float64
	hasHit       bool
}

// A Timing is a delivery that says something of the links.
type Timing struct {
	throughput.Download
	Fetched bool
	// KeptUp says that the viewer had the last byte of a fetch soon after the edge did.
	KeptUp        bool
	OriginWaitSec float64
	OriginMbps    float64 // what fetches from its origin run at, or 0
	// A fetch that runs at AmpleMbps counts as not slowed, however fast the viewer's link is.
	AmpleMbps float64
}

// logRate returns the rate while bytes flowed. The waits are capped, because they are estimates too.
func (t *Timing) logRate() float64 {
	flowSec := max(t.Seconds-t.RoundTripSec-t.OriginWaitSec, t.Seconds/4)
	return math.Log(t.Mbps() * t.Seconds / flowSec)
}

// ownLinkWasTheLimit reports whether the origin could have been clearly faster.
func (t *Timing) ownLinkWasTheLimit() bool {
	const clearRatio = 1.5
	return !t.KeptUp && t.OriginMbps > clearRatio*math.Exp(t.logRate())
}

// Note takes in a delivery. If that shows how much a fetch was slowed by the backhaul, it returns that, in ln rate.
func (l *Link) Note(t *Timing, models *throughput.Regressors, c *controls.Choice, nowSec float64) (float64, bool) {
	l.last = t.Download
	l.lastFetched = t.Fetched
	l.lastHitMbps = t.Mbps()
	l.observedMbps[l.count%len(l.observedMbps)] = t.Mbps()
	l.count++

	l.WasTimedLast = !t.Fetched || t.ownLinkWasTheLimit()
	l.WasTimed = l.WasTimed || l.WasTimedLast
	if l.WasTimedLast {
		l.noteOwnRate(t, c, nowSec)
		return 0, t.Fetched
	}
	const freshSec = 60
	logAmple := math.Log(t.AmpleMbps)
	slowdown := min(l.logMbps, logAmple) - min(t.logRate(), logAmple)
	l.noteFetchRate(t, models, c)
	return slowdown, l.hasHit && nowSec-l.hitAtSec < freshSec
}

func (l *Link) noteOwnRate(t *Timing, c *controls.Choice, nowSec float64) {
	weight := c.HitWeight
	if l.hasHit {
		l.unsteadiness += min(1, weight/2) * (math.Abs(t.logRate()-l.logMbps) - l.unsteadiness)
	} else if !t.Fetched {
		weight *= 2 // what went before was guessed
	}
	if !t.Fetched {
		l.hasHit, l.hitAtSec = true, nowSec
	}
	l.move(t.logRate(), weight)
}

// noteFetchRate is for a fetch that the backhaul may have held back. It leans on the regressor, and lightly.
func (l *Link) noteFetchRate(t *Timing, models *throughput.Regressors, c *controls.Choice) {
	logRate, weight := t.logRate(), c.HitWeight
	l.lastHitMbps = max(t.Mbps(), models.HitMbps(t.Download))
	if logRate < l.logMbps || l.count == 1 {
		logRate = max(logRate, math.Log(l.lastHitMbps))
		weight = c.FetchWeight
	}
	if t.KeptUp && l.count > 1 {
		logRate = max(logRate, l.logMbps)
	}
	l.move(logRate, weight)
}

func (l *Link) move(logRate, weight float64) {
	if l.count == 1 {
		weight = 1
	}
	l.logMbps += min(1, weight) * (logRate - l.logMbps)
}

// NoteAtLeast is for a delivery that the link could have carried faster.
func (l *Link) NoteAtLeast(mbps float64) { l.logMbps = max(l.logMbps, math.Log(mbps)) }

// Mbps returns the estimate, or 0 before the first measured delivery.
func (l *Link) Mbps() float64 {
	if l.count == 0 {
		return 0
	}
	return math.Exp(l.logMbps)
}

// RecentMbps returns the harmonic mean of the last five measured deliveries, or 0 before the first.
func (l *Link) RecentMbps() float64 {
	n := min(l.count, len(l.observedMbps))
	if n == 0 {
		return 0
	}
	inverses := 0.0
	for _, mbps := range l.observedMbps[:n] {
		inverses += 1 / mbps
	}
	return float64(n) / inverses
}

// Describe fills in the observation's rates. Before any measurement it trusts the player's report, or else a guess.
func (l *Link) Describe(obs *agent.Observation, reportedMbps, guessMbps float64, models *throughput.Regressors) {
	if l.count == 0 {
		mbps := reportedMbps
		if mbps <= 0 {
			mbps = guessMbps
		}
		obs.HitMbps = mbps
		obs.MissMbps = mbps
		obs.AccessMbps = mbps
		obs.RecentMbps = mbps
		return
	}
	obs.HitMbps = l.lastHitMbps
	obs.MissMbps = l.last.Mbps()
	if !l.lastFetched {
		obs.MissMbps = min(obs.HitMbps, models.MissMbps(l.last))
	}
	obs.AccessMbps = l.Mbps()
	obs.RecentMbps = l.RecentMbps()
	obs.Unsteadiness = l.unsteadiness
	if reportedMbps <= 0 {
		return
	}
	// Behind another proxy the edge times the proxy, not the viewer.
	if scale := reportedMbps / obs.RecentMbps; scale < 0.5 {
		obs.HitMbps *= scale
		obs.AccessMbps *= scale
		obs.MissMbps = min(obs.MissMbps, obs.HitMbps)
	}
	obs.RecentMbps = reportedMbps
}
