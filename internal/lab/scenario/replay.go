package scenario

import (
	"cmp"
	"math"
	"slices"
)

// A Replay has viewings that have taken place, in place of drawn ones.
type Replay struct {
	Segments []int // of each title
	// Ladders, if set, are those of each title in kbit/s. The scenario's own then only says which rungs a trim keeps.
	Ladders  [][]float64
	Viewings []Viewing // by their start

	byViewer [][]Viewing
}

// A Viewing is one of a replay.
type Viewing struct {
	StartSec                        float64
	Title, FirstSegment, EndSegment int
	Player                          string
	Untried                         bool
}

// Replaying returns the scenario with those titles and viewings, and as many viewers as keep them from waiting for each
// other.
func (s Scenario) Replaying(r *Replay) Scenario {
	const spareTimes, spareSec = 1.5, 60
	var freeSec []float64
	for _, v := range r.Viewings {
		viewer := 0
		for viewer < len(freeSec) && (freeSec[viewer] > v.StartSec || r.byViewer[viewer][0].Untried != v.Untried) {
			viewer++
		}
		if viewer == len(freeSec) {
			freeSec, r.byViewer = append(freeSec, 0), append(r.byViewer, nil)
		}
		freeSec[viewer] = v.StartSec + spareSec + spareTimes*float64(v.EndSegment-v.FirstSegment)*s.SegmentSec
		r.byViewer[viewer] = append(r.byViewer[viewer], v)
	}
	s.replay = r
	s.Videos = len(r.Segments)
	s.Viewers = len(freeSec)
	s.MinVideoSec = s.SegmentSec
	s.MaxVideoSec = float64(slices.Max(r.Segments)) * s.SegmentSec
	return s
}

// next returns the viewer's next viewing in a replay. After the last, that never starts.
func (v *Viewer) next() Viewing {
	if own := v.world.replay.byViewer[v.index]; v.sessions < len(own) {
		return own[v.sessions]
	}
	return Viewing{StartSec: math.MaxFloat64}
}

// trimmed returns the replay with each title's lowest rung, and with its nearest ones to those of another ladder.
func (r Replay) trimmed(keptKbps []float64) *Replay {
	r.Ladders = slices.Clone(r.Ladders)
	for title, ladder := range r.Ladders {
		own := []float64{ladder[0]}
		for _, kept := range keptKbps[1:] {
			distance := func(kbps float64) float64 { return math.Abs(math.Log(kbps / kept)) }
			own = append(own, slices.MinFunc(ladder, func(a, b float64) int {
				return cmp.Compare(distance(a), distance(b))
			}))
		}
		r.Ladders[title] = slices.Compact(own)
	}
	return &r
}

// Ladder returns a title's bitrates in kbit/s.
func (w *World) Ladder(title int) []float64 {
	if w.replay != nil && w.replay.Ladders != nil {
		return w.replay.Ladders[title]
	}
	return w.LadderKbps
}
