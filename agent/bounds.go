package agent

import (
	"cmp"
	"math"
	"slices"
)

// A Class says what is known of a player's decoder and purpose.
type Class uint8

// The classes. Only the first is ever sent another rendition than it asked for.
const (
	Tried    Class = iota // the tests play virtual hits in it
	Untried               // nobody has seen what it makes of one
	Recorder              // it keeps what it is sent
)

// Bounds say how far a viewer may be overruled. The zero value is a tried player under the default rules.
// They hold for every policy but the baselines; see [IsBaseline].
type Bounds struct {
	Class  Class
	Family Family
	// SaveData and Unclear each rule out anything above the request, even with NoCeiling.
	// Unclear says that the request may be of another viewer than the earlier ones.
	SaveData, Unclear  bool
	NoCeiling, NoFloor bool
	// OriginFailing says that the origin is down, or late with this very segment.
	OriginFailing bool
	// EvenBaselines binds a baseline too, as when it stands in for another policy.
	EvenBaselines bool
	// Shadow serves the request whatever the policy chooses. [Turn.Chosen] still says what that was.
	Shadow bool
}

// IsBaseline reports whether a policy is lower, closest or highest, which take no notice of [Bounds].
func IsBaseline(p Policy) bool {
	name := p.Name()
	return name == "lower" || name == "closest" || name == "highest"
}

// BoundBy is the set of rules that ruled out a cached rendition, or the chosen fetch.
type BoundBy uint16

// The rules.
const (
	ByCeiling     BoundBy = 1 << iota // above the highest rung that the viewer has asked for
	ByFloor                           // below the request, with no sign that a link is short
	BySaveData                        // above the request, which says Save-Data
	ByUnclear                         // above the request, from a viewer who cannot be told from others
	ByUntried                         // the player's class
	ByRecorder                        // likewise
	ByRescue                          // the fetch, which would have stalled the viewer
	ByEntitlement                     // a rendition that the origin may refuse this viewer; only the server knows
	ByReplacement                     // no better than what the player holds, and is asking to replace
	ByLink                            // above the request, just after a response that was given up, or too large for the link as it last was
	ByHand                            // below the request of a player that has not shown that it chooses its rung by itself
)

var boundNames = [...]string{"ceiling", "floor", "save-data", "unclear", "untried", "recorder", "rescue", "entitlement", "replacement", "link", "by-hand"}

// Names returns the rules as the decision log has them.
func (b BoundBy) Names() (names []string) {
	for i, name := range boundNames {
		if b>>i&1 == 1 {
			names = append(names, name)
		}
	}
	return names
}

// Rule returns the rule that keeps a class from virtual hits, or none.
func (c Class) Rule() BoundBy {
	switch c {
	case Untried:
		return ByUntried
	case Recorder:
		return ByRecorder
	}
	return 0
}

// bind removes the options that the viewer must not have.
func (obs *Observation) bind(v *Viewer, req *Request) (by BoundBy) {
	b := &req.Bounds
	mayLower := b.NoFloor || b.OriginFailing || obs.backhaulIsShort() || obs.linkIsShort(v.rates.count > 0 || req.Report.ThroughputMbps > 0)
	obs.Options = slices.DeleteFunc(obs.Options, func(o Option) bool {
		var rule BoundBy
		switch {
		case o.Rung == req.Requested:
		case b.Class != Tried:
			rule = b.Class.Rule()
		case o.Rung < req.Requested:
			if !v.IsAutomatic() && !b.NoFloor && !b.OriginFailing {
				rule = ByHand
			} else if !mayLower {
				rule = ByFloor
			}
		case b.SaveData:
			rule = BySaveData
		case b.Unclear:
			rule = ByUnclear
		case o.Kbps > v.ceilingKbps && !b.NoCeiling:
			rule = ByCeiling
		case !b.NoCeiling && !b.OriginFailing && (v.gaveUp || (v.rates.lastTimedLink && obs.outlastsBuffer(&o))):
			rule = ByLink
		}
		if !o.Fetch {
			by |= rule
		}
		return rule != 0
	})
	return by
}

// outlastsBuffer reports whether an option might stall the viewer at the rate of its last segment. The smoothed rate lags when a link collapses.
func (obs *Observation) outlastsBuffer(o *Option) bool {
	return rescueMargin*secondsAt(obs.HitMbps, o.SizeBytes) > max(obs.BufferSec, obs.SegmentSec)
}

// backhaulIsShort reports whether fetches have been slowed, or the last ones would take over half of this segment's length.
// On a link with room, a slow fetch harms nobody else, so it counts only if it would eat much of the viewer's buffer.
func (obs *Observation) backhaulIsShort() bool {
	sizeBytes := obs.Options[0].SizeBytes
	if obs.Backhaul.HasRoom {
		return obs.originSec(sizeBytes) > max(obs.BufferSec, obs.SegmentSec)/2
	}
	return obs.AimKbps > 0 || obs.Slowdown > noticeableSlowdown || obs.fetchIsSlow(sizeBytes)
}

func (obs *Observation) fetchIsSlow(sizeBytes int64) bool {
	return max(obs.originSec(sizeBytes), secondsAt(obs.SteadyMbps, sizeBytes)) > obs.SegmentSec/2
}

// linkIsShort reports whether the viewer's own link has little to spare over the request.
func (obs *Observation) linkIsShort(measured bool) bool {
	return measured && min(obs.AccessMbps, obs.RecentMbps)*obs.SegmentSec < shortLinkHeadroom*megabits(obs.Options[0].SizeBytes)
}

// rescue returns the option to serve in place of a chosen fetch that the origin is too slow for: the
// highest cached one that arrives in time, or else the quickest. It returns chosen if there is no need, or no help.
func (obs *Observation) rescue(chosen int) int {
	fetch := &obs.Options[chosen]
	spareSec := math.Max(obs.BufferSec, obs.SegmentSec) // a start may take as long as one segment plays
	if !fetch.Fetch || fetch.Nearby || rescueMargin*obs.originSec(fetch.SizeBytes) <= spareSec {
		return chosen
	}
	best := fetch
	for i := range obs.Options {
		o := &obs.Options[i]
		if (o.Fetch && i > 0) || rescueMargin*o.DownloadSec >= fetch.DownloadSec {
			continue
		}
		if inTime := 2*o.DownloadSec <= spareSec; (inTime && (o.Kbps > best.Kbps || 2*best.DownloadSec > spareSec)) || (2*best.DownloadSec > spareSec && o.DownloadSec < best.DownloadSec) {
			best, chosen = o, i
		}
	}
	return chosen
}

// Weighs reports whether the policy has the wide choice for req: other rungs even on a hit, and fetches of them. It has that
// if the bounds may let the viewer have a higher or a lower rung. Call it after Arrive. It takes no lock.
func (a *Agent) Weighs(v *Viewer, req *Request, policy Policy, nowSec float64) bool {
	b, next := &req.Bounds, req.Requested+1
	if !req.AllRungs || b.Class != Tried || !ChoosesAll(policy) {
		return false
	}
	if next < len(req.Ladder) && !b.SaveData && !b.Unclear && (b.NoCeiling || req.Ladder[next].Kbps <= v.ceilingKbps) {
		return true
	}
	linkKbps := 1e3 * cmp.Or(req.Report.ThroughputMbps, v.rates.recentMbps(), math.Inf(1))
	return req.Requested > 0 && (b.NoFloor || req.Guide.AimKbps > 0 || int64(nowSec*1e3) < a.traffic.slowUntilMS.Load() || linkKbps < ampleLinkHeadroom*req.Ladder[req.Requested].Kbps)
}
