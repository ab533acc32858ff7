package site

import (
	"math"
	"sync"
)

// A Viewing is one playback of one ladder, as the site follows it.
type Viewing struct {
	Ladder Ladder
	// Listed has a bit for each rung that the viewer can be given. FirstRungs are those that were planned when it
	// began.
	Listed, FirstRungs uint32

	mu         sync.Mutex
	latest     Step
	watchedSec float64 // since the last update
	isActive   bool    // the site has it

	// These belong to the site.
	seen   Step
	newSec float64
}

// A Step is a viewer's request for a segment.
type Step struct {
	AtSec     float64
	EndSec    float64 // of the segment, in the title
	LinkKbps  float64 // 0 if unknown
	LinkTimed bool    // LinkKbps has been measured, and is not only what the backhaul has let through
	Bound     bool    // the viewer can be given only what it asks for
}

// HasLeft reports whether the viewer has paused or left since that step.
func (s *Step) HasLeft(segmentSec, nowSec float64) bool {
	const graceSec = 12
	return math.Abs(nowSec-s.AtSec) >= graceSec+2*segmentSec
}

// NoteStep records a step. A viewing takes part from its first one on.
func (s *Site) NoteStep(v *Viewing, step Step) {
	if wasActive := v.note(step); !wasActive {
		s.arrivalsMu.Lock()
		defer s.arrivalsMu.Unlock()
		s.arrivals = append(s.arrivals, v)
	}
}

func (v *Viewing) note(step Step) (wasActive bool) {
	const mostRepeated = 16 // segments that a player asks for again; further back is a seek
	v.mu.Lock()
	defer v.mu.Unlock()
	if segments := (step.EndSec - v.latest.EndSec) / v.Ladder.SegmentSec; segments > 0.5 || segments < -mostRepeated {
		v.watchedSec += v.Ladder.SegmentSec
	}
	wasActive = v.isActive
	v.latest = step
	v.isActive = true
	return wasActive
}

// sync gives the site its copy of the latest step, and reports false if the viewer has paused or left.
func (v *Viewing) sync(nowSec float64) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.seen = v.latest
	v.newSec, v.watchedSec = v.watchedSec, 0
	v.isActive = !v.seen.HasLeft(v.Ladder.SegmentSec, nowSec)
	return v.isActive
}
