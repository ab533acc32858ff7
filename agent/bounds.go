package agent

import (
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
	Class Class
	// SaveData and Unclear each rule out anything above the request, even with NoCeiling.
	// Unclear says that the request may be of another viewer than the earlier ones.
	SaveData, Unclear  bool
	NoCeiling, NoFloor bool
	// OriginFailing says that the origin is down, or late with this very segment.
	OriginFailing bool
	// EvenBaselines binds a baseline too, as when it stands in for another policy.
	EvenBaselines bool
}

// IsBaseline reports whether a policy is lower, closest or highest, which take no notice of [Bounds].
func IsBaseline(p Policy) bool {
	name := p.Name()
	return name == "lower" || name == "closest" || name == "highest"
}

// BoundBy is the set of rules that ruled out a way to answer a request.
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
)

var boundNames = [...]string{"ceiling", "floor", "save-data", "unclear", "untried", "recorder", "rescue", "entitlement"}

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
		case o.Fetch:
		case b.Class != Tried:
			rule = b.Class.Rule()
		case o.Rung < req.Requested:
			if !mayLower {
				rule = ByFloor
			}
		case b.SaveData:
			rule = BySaveData
		case b.Unclear:
			rule = ByUnclear
		case o.Kbps > v.ceilingKbps && !b.NoCeiling:
			rule = ByCeiling
		}
		by |= rule
		return rule != 0
	})
	return by
}

// backhaulIsShort reports whether fetches have been slowed, or the last ones would take over half of this segment's length.
func (obs *Observation) backhaulIsShort() bool {
	return obs.Slowdown > noticeableSlowdown || obs.originSec(obs.Options[0].SizeBytes) > obs.SegmentSec/2
}

// linkIsShort reports whether the viewer's own link has little to spare over the request.
func (obs *Observation) linkIsShort(measured bool) bool {
	const headroom = 1.5
	return measured && min(obs.AccessMbps, obs.RecentMbps)*obs.SegmentSec < headroom*megabits(obs.Options[0].SizeBytes)
}

// rescue returns the cached option to serve in place of a fetch that the origin is too slow for, or 0.
// It is the highest that arrives in time, or else the quickest.
func (obs *Observation) rescue() (chosen int) {
	const margin = 1.25
	fetch := &obs.Options[0]
	spareSec := math.Max(obs.BufferSec, obs.SegmentSec) // a start may take as long as one segment plays
	if fetch.Nearby || margin*obs.originSec(fetch.SizeBytes) <= spareSec {
		return 0
	}
	for i := 1; i < len(obs.Options); i++ {
		if sec := obs.Options[i].DownloadSec; margin*sec < fetch.DownloadSec && (chosen == 0 || 2*sec <= spareSec) {
			chosen = i
		}
	}
	return chosen
}
