package agent

import (
	"cmp"
	"math"
	"slices"

	"github.com/nearhit/nearhit/internal/backhaul"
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
	// WaitSec passes before the response's header is sent. It uses up buffer, and is not in the player's estimate.
	WaitSec float64 `json:"wait_s,omitempty"`
}

// HoldSec returns how long after its request a response of that size should end at the earliest.
func (s Steering) HoldSec(sizeBytes int64) float64 {
	return s.WaitSec + min(secondsAt(s.PaceMbps, sizeBytes), s.MaxSec)
}

// A Course is the policy's choice for a steered viewer's next segment.
type Course struct {
	Steering
	Observation Observation // has no options if the policy was not asked
	Chosen      int
	// Probe asks the caller to fetch that rung of the next segment now, with nobody waiting for it.
	Probe     bool
	ProbeRung int
	// Limits says that it is safe to tell the player, as by CMSD, to stay under AboveKbps.
	Limits bool
}

// Steers reports whether [Agent.Steer] may do anything for req. It takes no lock.
func (a *Agent) Steers(req *Request, policy Policy, nowSec float64) bool {
	isSlow := int64(nowSec*1e3) < a.traffic.slowUntilMS.Load()
	return req.Bounds.Class != Recorder && !req.Bounds.Unclear && ChoosesAll(policy) && (req.Guide.AimKbps > 0 || isSlow)
}

// Steer sets turn.Course, after Commit. req must have the offers of the next segment, with a fetch for each rung that is not cached.
// The policy chooses as if the player had asked for as much as it is likely to when left alone.
func (a *Agent) Steer(v *Viewer, req *Request, policy Policy, nowSec float64, turn *Turn) {
	c, unsteered := &turn.Course, *req
	v.steered.follow(turn)
	mostKbps := min(v.ceilingKbps, 1e3*math.Exp(v.rates.logAccess))
	if v.opensOnAHit(req, turn) {
		mostKbps = req.Ladder[len(req.Ladder)-1].Kbps
		unsteered.Report.ThroughputMbps = backhaul.AmpleMbps(mostKbps)
	}
	for rung := req.above(req.Requested); rung > 0 && req.Ladder[rung].Kbps <= mostKbps; rung = req.above(rung) {
		unsteered.Requested = rung
	}
	obs := &c.Observation
	a.observe(v, &unsteered, true, req.Ladder[unsteered.Requested].Kbps, nowSec, obs)
	obs.LastKbps, obs.Steered = turn.servedKbps, true
	first := obs.Options[0]
	if obs.overAim(&first) <= 0 && (!obs.fetchIsSlow(first.SizeBytes) || obs.hasRecovered()) {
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
	if above == 0 || (target.Kbps >= v.ceilingKbps && !v.opensOnAHit(req, turn)) {
		return
	}
	c.TargetKbps, c.AboveKbps = target.Kbps, req.Ladder[above].Kbps
	c.Limits = v.survivesLimit(req, target.Rung, nowSec)
	// While viewers are held on cached rungs nothing is fetched, so only a probe can show that the link has recovered.
	if first.loads() && !target.Fetch {
		c.Probe = a.traffic.claimProbe(req.Origin, obs.originSec(first.SizeBytes), nowSec)
		c.ProbeRung = first.Rung
	}
	// A player cannot climb to a cached rung on segments that come at the origin's rate, nor keep its rung behind a far origin.
	own := &req.Ladder[req.Requested]
	needsHits := (req.Requested < target.Rung && !target.Fetch) || (req.Requested <= target.Rung && req.Backhaul.IsFar)
	if needsHits && !own.Cached && !own.Arriving {
		c.Probe, c.ProbeRung = true, req.Requested
	}
	v.pace(req, &req.Ladder[target.Rung], &req.Ladder[above], nowSec, turn)
}

// opensOnAHit reports whether a viewer's first segment is cached, and its origin is far. Left alone, the player would take the
// speed of that hit for the link's, and ask for its top rung with one segment in its buffer. It would stall if that is not cached.
func (v *Viewer) opensOnAHit(req *Request, turn *Turn) bool {
	return v.segments == 0 && turn.Action == Hit && req.Backhaul.IsFar
}

// Nudge follows Commit, for a viewer who has no course, and sets turn.Course in two cases.
//
// A substituted player that has only seen the backhaul's rate never asks for the plan's rung, and so may not be sent it. Its next
// segment is then fetched ahead. Behind a far origin, so is that of any player below the plan's rung, because only hits
// let it climb. And a player with a very deep buffer is paced, if it would fill that with a substitute that is less
// than it has asked for, or from a backhaul that others need now.
func (*Agent) Nudge(v *Viewer, req *Request, nowSec float64, turn *Turn) {
	served, aimKbps := &req.Ladder[turn.Served], req.Guide.AimKbps
	turn.Course.ProbeRung = turn.Served
	if turn.Served >= req.Requested {
		turn.Course.Steering = Steering{}
	}
	heldBack := served.Kbps < aimKbps && (served.Kbps >= v.ceilingKbps || !req.AllRungs)
	turn.Course.Probe = heldBack && (req.Backhaul.IsFar || (req.AllRungs && turn.crossesBackhaul()))
	stopgap := (req.AllRungs || turn.Served != req.Requested) && served.Kbps < v.ceilingKbps
	greedy := aimKbps > 0 && turn.crossesBackhaul()
	if (stopgap || greedy) && turn.Course.TargetKbps == 0 && v.isDeep(req, nowSec) {
		turn.Course.Steering = Steering{TargetKbps: served.Kbps, PaceMbps: leastKbps(req, served) / 1e3, MaxSec: v.spareSec(req, nowSec)}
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
	// Behind a far origin a fetch is slow without taking much from others, and fetching ahead hides that. The plan alone rations.
	isPlanned := func(o Option) bool {
		return obs.Backhaul.IsFar && o.Kbps <= min(obs.AimKbps, 1e3*obs.AccessMbps/shortLinkHeadroom) && plannedFetchMargin*obs.originSec(o.SizeBytes) < obs.BufferSec
	}
	for _, o := range obs.Options {
		if isPlanned(o) {
			floor = max(floor, o.Rung)
		}
	}
	obs.Options = slices.DeleteFunc(obs.Options, func(o Option) bool { return o.Rung < floor })
	quickest := slices.MinFunc(obs.Options, func(a, b Option) int { return cmp.Compare(a.DownloadSec, b.DownloadSec) }).Rung
	obs.Options = slices.DeleteFunc(obs.Options, func(o Option) bool {
		return o.Fetch && !o.Arriving && o.Rung != quickest && !isPlanned(o) && obs.originSec(o.SizeBytes) > obs.SegmentSec
	})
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
