package agent

import (
	"cmp"
	"math"
	"slices"
)

// Steering leads a player that gets exact bytes to ask for the rung that the policy wants. The response is
// paced, so that the player's own estimate of its link lands on that rung. The zero value leaves it alone.
type Steering struct {
	// TargetKbps is the rung that the policy wants next, and AboveKbps the one above that.
	TargetKbps float64 `json:"target_kbps"`
	AboveKbps  float64 `json:"above_kbps"`
	// PaceMbps is the rate to send at, unless that would take longer than MaxSec. Both are 0 if it must not be paced.
	PaceMbps float64 `json:"pace_mbps"`
	MaxSec   float64 `json:"max_s"`
}

// HoldSec returns how long after its request a response of that size should end at the earliest.
func (s Steering) HoldSec(sizeBytes int64) float64 {
	return min(secondsAt(s.PaceMbps, sizeBytes), s.MaxSec)
}

// A Course is the policy's choice for a steered viewer's next segment.
type Course struct {
	Steering
	Observation Observation // has no options if the policy was not asked
	Chosen      int
	// Probe is as in [Turn], for that rung of the next segment.
	Probe     bool
	ProbeRung int
}

// A steered is what steering remembers of a viewer.
type steered struct {
	targetKbps    float64 // of the last response, if that was paced
	ignored       int     // paced responses in a row after which it still asked for more
	adapts        bool    // it has changed its rung, so nobody has chosen that by hand
	restsUntilSec float64
	goalSec       float64 // the buffer at which it was first seen to wait
	pacedFor      int     // for so many more responses, its own estimate still shows the pace
}

// Steers reports whether [Agent.Steer] may do anything for req. It takes no lock.
func (a *Agent) Steers(req *Request, policy Policy, nowSec float64) bool {
	return req.Bounds.Class != Recorder && !req.Bounds.Unclear && ChoosesAll(policy) && int64(nowSec*1e3) < a.traffic.slowUntilMS.Load()
}

// Steer sets turn.Course, after Commit. req must have the offers of the next segment, with a fetch for each rung that is not cached.
// The policy chooses as if the player had asked for as much as it is likely to when left alone.
func (a *Agent) Steer(v *Viewer, req *Request, policy Policy, nowSec float64, turn *Turn) {
	c, unsteered := &turn.Course, *req
	v.steered.follow(req.Ladder[req.Requested].Kbps, nowSec)
	for rung := req.above(req.Requested); rung > 0 && req.Ladder[rung].Kbps <= min(v.ceilingKbps, 1e3*math.Exp(v.rates.logAccess)); rung = req.above(rung) {
		unsteered.Requested = rung
	}
	obs := &c.Observation
	a.observe(v, &unsteered, true, req.Ladder[unsteered.Requested].Kbps, nowSec, obs)
	obs.LastKbps = turn.servedKbps
	first := obs.Options[0]
	if !obs.fetchIsSlow(first.SizeBytes) || obs.hasRecovered() {
		obs.Options = obs.Options[:0]
		return
	}
	obs.keepSteerable(req, unsteered.Requested)
	obs.Options[0].Probability = 1
	if len(obs.Options) > 1 {
		if c.Chosen = policy.Choose(obs); c.Chosen < 0 || c.Chosen >= len(obs.Options) {
			c.Chosen = 0
		}
	}
	target := &obs.Options[c.Chosen]
	above := req.above(target.Rung)
	if above == 0 || target.Kbps >= v.ceilingKbps {
		return
	}
	c.TargetKbps, c.AboveKbps = target.Kbps, req.Ladder[above].Kbps
	c.Probe, c.ProbeRung = first.loads() && !target.Fetch && a.traffic.claimProbe(req.Origin, obs.originSec(first.SizeBytes), nowSec), first.Rung
	if c.MaxSec = v.spareSec(req, nowSec); c.MaxSec > 0 {
		// The most cautious players use 70% of their estimate, and the boldest all of it.
		const overTarget, underNext = 1.5, 0.98
		c.PaceMbps, v.steered.targetKbps = min(overTarget*c.TargetKbps, underNext*c.AboveKbps)/1e3, c.TargetKbps
		switch {
		case turn.servedKbps >= c.TargetKbps:
		case turn.lastRequestedKbps > c.TargetKbps: // a small segment must take as long, to correct so high an estimate
			c.PaceMbps *= turn.servedKbps / c.TargetKbps
		default: // it has to climb
			c.PaceMbps = underNext * c.AboveKbps / 1e3
		}
	}
}

// hasRecovered reports whether the last fetches were so quick that the slower mean is out of date.
func (obs *Observation) hasRecovered() bool {
	return obs.OriginMbps > 10*obs.SteadyMbps && obs.OriginWaitSec < obs.SegmentSec/2
}

// keepSteerable removes the rungs that the player will not ask for. A player follows only after a few segments, so it also removes
// those that would come slower than they play, but never the quickest.
func (obs *Observation) keepSteerable(req *Request, highest int) {
	obs.Options = slices.DeleteFunc(obs.Options, func(o Option) bool {
		return o.Rung > highest || (req.Unlisted>>o.Rung&1 == 1 && o.Rung != req.Requested)
	})
	floor := 0 // the player's own link is its own business, so nothing is gained below a rung that stays cached
	for _, o := range obs.Options {
		if !o.Fetch && o.CachedAhead&3 == 3 {
			floor = max(floor, o.Rung)
		}
	}
	obs.Options = slices.DeleteFunc(obs.Options, func(o Option) bool { return o.Rung < floor })
	quickest := slices.MinFunc(obs.Options, func(a, b Option) int { return cmp.Compare(a.DownloadSec, b.DownloadSec) }).Rung
	obs.Options = slices.DeleteFunc(obs.Options, func(o Option) bool {
		return o.Fetch && !o.Arriving && o.Rung != quickest && obs.originSec(o.SizeBytes) > obs.SegmentSec
	})
}

// follow gives up, for a while, on a player that takes no notice.
func (h *steered) follow(askedKbps, nowSec float64) {
	const patience, restSec = 16, 120
	h.ignored++
	if h.targetKbps == 0 || askedKbps <= h.targetKbps {
		h.ignored = 0
	} else if h.ignored > patience {
		h.ignored, h.restsUntilSec = 0, nowSec+restSec
	}
	h.targetKbps = 0
}

// spareSec returns how long a response may be made to take without delaying a start or risking a stall.
func (v *Viewer) spareSec(req *Request, nowSec float64) float64 {
	// The tried players start with their first segment. Others may wait for more. Players time out after 20 s or so.
	const untriedStartSec, longestSec = 12, 15
	const leastGoalSec = 8 // a player that pauses with less buffer is waiting for something else
	// A player that asks again for what it has may have thrown that away.
	bufferSec := max(0, min(v.BufferSec(nowSec), req.Place.PositionSec-v.playheadSec))
	if v.steered.goalSec == 0 && v.refillBufferSec >= leastGoalSec {
		v.steered.goalSec = v.refillBufferSec
	}
	switch {
	case !v.steered.adapts, nowSec < v.steered.restsUntilSec, req.Report.Urgent:
	case v.segments < 2, req.Bounds.Class != Tried && float64(v.segments)*req.DurationSec < untriedStartSec:
	case req.Report.HasBuffer:
		return min(bufferSec/2, longestSec)
	case v.steered.goalSec > 0 && bufferSec > 2*v.steered.goalSec+2*req.DurationSec: // it plays faster than the clock
	default: // a seek within the buffer would not show
		return min(bufferSec/2, 2*req.DurationSec, longestSec)
	}
	return 0
}

// above returns the next rung that the viewer's manifest lists, or 0.
func (r *Request) above(rung int) int {
	for rung++; rung < len(r.Ladder); rung++ {
		if r.Unlisted>>rung&1 == 0 {
			return rung
		}
	}
	return 0
}
