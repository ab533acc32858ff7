package choice

import (
	"cmp"
	"math"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/playback"
)

// This file removes the options that a viewer must not have. The policy picks among the rest, and is never overruled.

// Bounds say how far a viewer may be overruled. The zero value is a tried player under the default rules.
// They hold for every policy but the baselines.
type Bounds struct {
	Class  Class
	Family playback.Family
	// SaveData and Unclear each rule out anything above the request, even with NoCeiling.
	// Unclear says that the request may be of another viewer than the earlier ones.
	SaveData, Unclear  bool
	NoCeiling, NoFloor bool
	// Shadow serves the request whatever the policy chooses. [Question.Chosen] still says what that was.
	Shadow bool
}

// BoundBy is a set of rules that have ruled out a cached rendition, or the fetch of the requested one.
type BoundBy uint16

// The rules.
const (
	ByCeiling     BoundBy = 1 << iota // above the highest rung that the viewer has asked for
	ByFloor                           // below the request, with no sign that a link is short
	BySaveData                        // above the request, which says Save-Data
	ByUnclear                         // above the request, from a viewer who cannot be told from others
	ByUntried                         // the player's class
	ByRecorder                        // likewise
	ByRescue                          // a fetch that would have stalled the viewer
	ByEntitlement                     // a rendition that the origin may refuse this viewer; only the server knows
	ByReplacement                     // no better than what the player holds, and is asking to replace
	ByLink                            // above the request, and too large for the viewer's link as it last was
	ByHand                            // below the request of a player that may have been set by hand
)

var boundNames = [...]string{
	"ceiling", "floor", "save-data", "unclear", "untried", "recorder", "rescue", "entitlement", "replacement", "link",
	"by-hand",
}

// Names returns the rules as the decision log has them.
func (b BoundBy) Names() (names []string) {
	for i, name := range boundNames {
		if b>>i&1 == 1 {
			names = append(names, name)
		}
	}
	return names
}

// mayChangeRung reports whether the policy has the wide choice: other rungs even on a hit, and fetches of them.
// It has that if the bounds may allow a higher or a lower rung. It takes no lock, because most hits end here.
func (d *Decision) mayChangeRung() bool {
	b, req := &d.Bounds, &d.Request
	if !d.Substitute || d.missesOnly || d.originFails || !agent.ChoosesAll(d.Policy) {
		return false
	}
	if next := req.Requested + 1; next < len(req.Ladder) && !b.SaveData && !b.Unclear {
		if b.NoCeiling || req.Ladder[next].Kbps <= d.viewer.CeilingKbps {
			return true
		}
	}
	linkKbps := 1e3 * cmp.Or(d.asked.Report.ThroughputMbps, d.viewer.Link.RecentMbps(), math.Inf(1))
	isAmple := linkKbps >= 2*d.fitted.Controls.Choice.LinkHeadroom*d.asked.Kbps
	return req.Requested > 0 && (b.NoFloor || !isAmple || d.backhaulMayBeShort())
}

func (d *Decision) backhaulMayBeShort() bool {
	return d.Guide.AimKbps > 0 || d.core.Site.WasSlow(d.nowSec)
}

func (d *Decision) applyBounds(obs *agent.Observation) {
	if len(obs.Options) == 1 || agent.IsBaseline(d.Policy) {
		return
	}
	d.keepWithinLimits(obs)
	if !agent.IsExact(d.Asked()) {
		d.dropStallingFetches(obs)
		d.dropUselessReplacements(obs)
	}
}

// drop removes the options to which ruleFor gives a rule.
func (d *Decision) drop(obs *agent.Observation, ruleFor func(*agent.Option) BoundBy) {
	kept := 0
	for i := range obs.Options {
		o := &obs.Options[i]
		rule := ruleFor(o)
		if rule == 0 {
			obs.Options[kept] = *o
			kept++
		} else if !o.Fetch || o.Rung == d.Request.Requested {
			d.RuledOut |= rule
		}
	}
	obs.Options = obs.Options[:kept]
}

func (d *Decision) keepWithinLimits(obs *agent.Observation) {
	below := d.ruleBelow(obs)
	d.drop(obs, func(o *agent.Option) BoundBy {
		switch {
		case o.Rung < d.Request.Requested:
			return below
		case o.Rung > d.Request.Requested:
			return d.ruleAbove(obs, o)
		}
		return 0
	})
}

// ruleBelow returns the rule that keeps the viewer from rungs below its request, or 0.
func (d *Decision) ruleBelow(obs *agent.Observation) BoundBy {
	switch {
	case d.Bounds.NoFloor || d.originFails:
		return 0
	case !d.isAutomatic:
		return ByHand
	case d.backhaulIsShort(obs) || d.linkIsShort(obs):
		return 0
	}
	return ByFloor
}

// ruleAbove returns the rule that keeps the viewer from an option above its request, or 0.
func (d *Decision) ruleAbove(obs *agent.Observation, o *agent.Option) BoundBy {
	b, v := &d.Bounds, d.viewer
	// The smoothed rate lags when a link collapses, so this goes by the last segment.
	mayStall := v.Link.WasTimedLast && d.fitted.Controls.Choice.RescueMargin*secondsAt(obs.HitMbps, o) > spareSec(obs)
	switch {
	case b.SaveData:
		return BySaveData
	case b.Unclear:
		return ByUnclear
	case b.NoCeiling:
		return 0
	case o.Kbps > v.CeilingKbps:
		return ByCeiling
	case !d.originFails && (v.GaveUp || mayStall):
		return ByLink
	}
	return 0
}

// spareSec is how long a response can take without a stall. A start may take as long as one segment plays.
func spareSec(obs *agent.Observation) float64 { return max(obs.BufferSec, obs.SegmentSec) }

// backhaulIsShort reports whether the plan rations it, fetches have been slowed, or this one would be slow. On a link
// with room a slow fetch harms nobody else, so it counts only if it would eat much of the viewer's buffer.
func (d *Decision) backhaulIsShort(obs *agent.Observation) bool {
	requested := &obs.Options[0]
	if obs.Backhaul.HasRoom {
		return originSec(obs, requested) > spareSec(obs)/2
	}
	return obs.AimKbps > 0 || obs.Slowdown > d.fitted.Controls.Choice.NoticeableSlowdown || fetchIsSlow(obs, requested)
}

func fetchIsSlow(obs *agent.Observation, o *agent.Option) bool {
	return max(originSec(obs, o), secondsAt(obs.SteadyMbps, o)) > obs.SegmentSec/2
}

// linkIsShort reports whether the viewer's own link has little to spare over the request.
func (d *Decision) linkIsShort(obs *agent.Observation) bool {
	isMeasured := d.viewer.Link.Mbps() > 0 || d.asked.Report.ThroughputMbps > 0
	downloadSec := secondsAt(min(obs.AccessMbps, obs.RecentMbps), &obs.Options[0])
	return isMeasured && d.fitted.Controls.Choice.LinkHeadroom*downloadSec > obs.SegmentSec
}

// dropStallingFetches removes the fetches that the origin is too slow for, if something cached is clearly quicker.
func (d *Decision) dropStallingFetches(obs *agent.Observation) {
	margin := d.fitted.Controls.Choice.RescueMargin
	quickestSec := math.Inf(1)
	for _, o := range obs.Options {
		if !o.Fetch || o.Rung == d.Request.Requested {
			quickestSec = min(quickestSec, o.DownloadSec)
		}
	}
	d.drop(obs, func(o *agent.Option) BoundBy {
		stalls := o.Fetch && !o.Nearby && margin*originSec(obs, o) > spareSec(obs)
		if stalls && max(margin, 1)*quickestSec < o.DownloadSec {
			return ByRescue
		}
		return 0
	})
}

// dropUselessReplacements is for a player that has stepped up, and asks again for a segment that it has. It gets a
// better one if that comes well before the segment is due, and else one that is no worse.
func (d *Decision) dropUselessReplacements(obs *agent.Observation) {
	const rounding = 1.001
	heldKbps := d.viewer.HeldKbps(&d.asked)
	if heldKbps == 0 {
		return
	}
	dueSec := d.asked.PositionSec - d.viewer.PlayheadSec
	for _, leastKbps := range []float64{heldKbps * rounding, heldKbps / rounding} {
		helps := func(o agent.Option) bool { return o.Kbps > leastKbps && 2*o.DownloadSec <= dueSec }
		if !slices.ContainsFunc(obs.Options, helps) {
			continue
		}
		d.drop(obs, func(o *agent.Option) BoundBy {
			if o.Kbps <= leastKbps {
				return ByReplacement
			}
			return 0
		})
		return
	}
}
