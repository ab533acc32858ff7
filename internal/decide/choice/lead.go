package choice

import (
	"cmp"
	"math"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/decide/levers"
)

// This file chooses the rung that a player should ask for next, and hands that to the levers.

// A Course is how a response leads its player. The zero value leaves it alone.
type Course struct {
	levers.Pace
	// Question is about the next segment. It has no options unless the viewer is steered.
	Question
	// LimitKbps is the highest bitrate with audio that the player is to be told of by CMSD, or 0 for any.
	LimitKbps float64
	// FetchesNext proposes to fetch NextRung of the next segment now, with nobody waiting for it.
	FetchesNext bool
	NextRung    int
}

// A NextSegment is the one that the viewer will ask for next.
type NextSegment interface {
	// Next returns its holdings, which offer each rung from the origin. It reports false at the end of a title.
	Next() (Holdings, bool)
	// UnfitRungs has a bit for each rung that cannot stand in for the requested one.
	UnfitRungs() uint64
}

func (d *Decision) mayLead() bool { return d.Steer && !d.Bounds.Unclear && d.backhaulMayBeShort() }

func (d *Decision) situation() levers.Situation {
	return levers.Situation{
		Playback: &d.viewer.Playback, Request: &d.asked, Asked: d.Request.Ladder[d.Request.Requested].forLevers(),
		AudioKbps: d.Request.AudioKbps, StartsAtOnce: d.Bounds.Class == Tried, NowSec: d.nowSec,
		OpensOnAHit: d.viewer.Segments == 0 && d.Action == agent.Hit && d.Backhaul.IsFar,
	}
}

func (d *Decision) fetchNext(rung int) { d.Course.FetchesNext, d.Course.NextRung = true, rung }

// testPlayer slows a response with a lower rung, to see whether the player is still automatic.
func (d *Decision) testPlayer() {
	if d.Bounds.NoFloor || agent.IsBaseline(d.Policy) || !d.viewer.BeginTest() {
		return
	}
	s := d.situation()
	d.Course.Pace = d.viewer.pacer.Test(&s, &d.fitted.Controls.Pacing, d.Request.Ladder[d.Served].forLevers())
}

// steer leads a player to the policy's rung, if that cannot simply be sent in place of another.
func (d *Decision) steer(next NextSegment) {
	unfit := uint64(math.MaxUint64)
	if d.Substitute && d.isAutomatic {
		unfit = next.UnfitRungs()
	}
	if unfit == 0 {
		return
	}
	holdings, exists := next.Next()
	if !exists {
		return
	}
	s := d.situation()
	d.viewer.pacer.Follow(&s)
	unsteered, isNeeded := d.askAboutNext(holdings, &s)
	if !isNeeded {
		return
	}
	c, req := &d.Course, &d.Request
	target := &c.Observation.Options[c.Chosen]
	above := req.above(target.Rung)
	isSubstituted := unfit>>target.Rung&1 == 0 && target.Rung != req.Requested
	if above == 0 || isSubstituted || (target.Kbps >= d.viewer.CeilingKbps && !s.OpensOnAHit) {
		return
	}
	ladder := req.Ladder
	c.Pace = d.viewer.pacer.Lead(&s, &d.fitted.Controls.Pacing, ladder[target.Rung].forLevers(),
		ladder[above].forLevers())
	if !d.Bounds.Shadow {
		d.limit(&s, target.Rung)
		d.fetchForSteered(holdings, target, &unsteered)
	}
}

// askAboutNext has the policy choose as if the player had asked for as much as it is likely to when left alone. It
// returns that option, and reports false if the player can have it.
func (d *Decision) askAboutNext(next Holdings, s *levers.Situation) (unsteered agent.Option, isNeeded bool) {
	req, obs := &d.Request, &d.Course.Observation
	mostKbps := min(d.viewer.CeilingKbps, 1e3*cmp.Or(d.viewer.Link.Mbps(), 1))
	if s.OpensOnAHit {
		mostKbps = req.Ladder[len(req.Ladder)-1].Kbps
		d.asked.Report.ThroughputMbps = backhaul.AmpleMbps(mostKbps)
	}
	likely := req.Requested
	for rung := req.above(likely); rung > 0 && req.Ladder[rung].Kbps <= mostKbps; rung = req.above(rung) {
		likely = rung
	}
	offers := make([]Offer, 0, agent.MaxOptions)
	for rung := range req.Ladder {
		offer, isCached := next.Offer(rung, FromStore)
		if !isCached {
			offer, _ = next.Offer(rung, FromOrigin)
			offer.Source = FromOrigin
		}
		offer.Rung = rung
		offer.CachedAhead = next.CachedAhead(rung)
		offers = append(offers, offer)
	}
	d.observe(obs, offers, likely)
	obs.Steered = true
	obs.LastKbps = d.ServedKbps()
	obs.LastRequestedKbps = obs.RequestedKbps

	unsteered = obs.Options[0]
	isWithinPlan := obs.AimKbps == 0 || unsteered.Kbps <= obs.AimKbps
	// The mean over a minute is out of date once the last fetches have been far quicker.
	hasRecovered := obs.OriginMbps > 10*obs.SteadyMbps && obs.OriginWaitSec < obs.SegmentSec/2
	if isWithinPlan && (hasRecovered || !fetchIsSlow(obs, &unsteered)) {
		obs.Options = obs.Options[:0]
		return unsteered, false
	}
	d.keepSteerable(obs, likely)
	d.ask(d.Policy, &d.Course.Question)
	return unsteered, true
}

// keepSteerable removes the rungs that the player will not ask for. A player follows only after a few segments, so it
// also removes those that would come slower than they play, but never the quickest.
func (d *Decision) keepSteerable(obs *agent.Observation, highest int) {
	c := &d.fitted.Controls.Choice
	obs.Options = slices.DeleteFunc(obs.Options, func(o agent.Option) bool {
		return o.Rung > highest || (!d.Request.lists(o.Rung) && o.Rung != d.Request.Requested)
	})
	// Behind a far origin a fetch is slow without taking much from others, and fetching ahead hides that.
	// The plan alone rations there.
	isAffordable := func(o *agent.Option) bool {
		isCarried := o.Kbps <= min(obs.AimKbps, 1e3*obs.AccessMbps/c.LinkHeadroom)
		return obs.Backhaul.IsFar && isCarried && c.FarBufferTimes*originSec(obs, o) < obs.BufferSec
	}
	// Never steer below a rung whose next segments are cached: that saves no backhaul.
	floor := 0
	for _, o := range obs.Options {
		if staysCached := !o.Fetch && o.CachedAhead&0b11 == 0b11; staysCached || isAffordable(&o) {
			floor = max(floor, o.Rung)
		}
	}
	obs.Options = slices.DeleteFunc(obs.Options, func(o agent.Option) bool { return o.Rung < floor })
	quickest := slices.MinFunc(obs.Options, func(a, b agent.Option) int {
		return cmp.Compare(a.DownloadSec, b.DownloadSec)
	})
	obs.Options = slices.DeleteFunc(obs.Options, func(o agent.Option) bool {
		return o.Loads() && o.Rung != quickest.Rung && !isAffordable(&o) && originSec(obs, &o) > obs.SegmentSec
	})
}

func (d *Decision) limit(s *levers.Situation, target int) {
	allowedKbps := make([]float64, 0, agent.MaxOptions)
	for rung, r := range d.Request.Ladder[:target+1] {
		if d.Request.lists(rung) {
			allowedKbps = append(allowedKbps, r.Kbps)
		}
	}
	if s.MayLimit(allowedKbps) {
		d.Course.LimitKbps = d.Course.AboveKbps + d.Request.AudioKbps - 1
	}
}

func (d *Decision) fetchForSteered(next Holdings, target, unsteered *agent.Option) {
	// While viewers are held on cached rungs nothing is fetched, so only a probe can show that the link has recovered.
	expectedSec := originSec(&d.Course.Observation, unsteered)
	if unsteered.Loads() && !target.Fetch && d.core.Site.ClaimProbe(d.Request.Origin, expectedSec, d.nowSec) {
		d.fetchNext(unsteered.Rung)
	}
	// A player cannot climb to a cached rung on segments that come at the origin's rate, nor keep its rung behind a
	// far origin.
	requested := d.Request.Requested
	needsHits := (requested < target.Rung && !target.Fetch) || (requested <= target.Rung && d.Backhaul.IsFar)
	if _, isCached := next.Offer(requested, FromStore); needsHits && !isCached {
		d.fetchNext(requested)
	}
}

// brake paces a player with a very deep buffer, if it would fill that with less than it has asked for, or from a
// backhaul that others need now.
func (d *Decision) brake() {
	isStopgap := d.Substitute && d.ServedKbps() < d.viewer.CeilingKbps
	isGreedy := d.Guide.AimKbps > 0 && d.crossesBackhaul()
	if s := d.situation(); (isStopgap || isGreedy) && d.Course.TargetKbps == 0 && s.IsHoarding() {
		d.Course.Pace = d.viewer.pacer.Brake(&s, d.Request.Ladder[d.Served].forLevers())
	}
}

// helpToClimb fetches the next segment of a player that is below the plan's rung. One that has seen only the backhaul's
// rate never asks for that rung, and so may not be sent it. Behind a far origin, only hits let any player climb.
func (d *Decision) helpToClimb() {
	servedKbps := d.ServedKbps()
	isHeldBack := servedKbps < d.Guide.AimKbps && (servedKbps >= d.viewer.CeilingKbps || !d.Substitute)
	if isHeldBack && (d.Backhaul.IsFar || (d.Substitute && d.crossesBackhaul())) {
		d.fetchNext(d.Served)
	}
}

// probeOrigin is for a viewer who is kept off a slow origin, when no other fetch would show that it has recovered.
func (d *Decision) probeOrigin() {
	obs := &d.Observation
	own, _ := offerFor(d.Offers, d.Request.Requested)
	if d.Action != agent.Virtual || own.Source != FromOrigin || d.originFails || d.Course.FetchesNext {
		return
	}
	expectedSec := originSec(obs, &agent.Option{SizeBytes: int64(125 * d.asked.Kbps * d.asked.DurationSec)})
	if expectedSec > obs.SegmentSec/2 && d.core.Site.ClaimProbe(d.Request.Origin, expectedSec, d.nowSec) {
		d.fetchNext(d.Request.Requested)
	}
}
