package sim

import "github.com/nearhit/nearhit/internal/decide/choice"

// A nextSegment is the one that a viewer will ask for next. It implements choice.NextSegment.
type nextSegment struct {
	sim    *Sim
	viewer *viewer
}

func (n *nextSegment) Next() (choice.Holdings, bool) {
	next := n.viewer.object
	next.segment++
	if next.segment >= n.sim.world.Titles[next.title].Segments {
		return nil, false
	}
	return n.sim.holdingsOf(n.viewer, next), true
}

func (*nextSegment) UnfitRungs() uint64 { return 0 }

// probeNext fetches the next segment, if the viewer's course asks for that.
func (s *Sim) probeNext(v *viewer) {
	c := &v.decision.Course
	next := object{v.object.title, v.object.segment + 1, c.NextRung}
	if c.FetchesNext && next.segment < s.world.Titles[next.title].Segments &&
		s.world.PublishedSec(next.segment) <= s.nowSec && !v.site.cache.holds(next) {
		s.probe(v, next, v.originWaitSec) // the server sets the course once the origin has answered
	}
}

// holdsBack reports whether a segment that could be there now is paced to arrive later, and has it arrive then.
// Its bytes leave evenly, so a link that turns slow near the end delays it further.
func (s *Sim) holdsBack(v *viewer) bool {
	const steps = 8
	holdSec := v.decision.Course.HoldSec(v.sizeBytes)
	waitSec := v.decision.Course.WaitSec
	endSec := v.requestSec + holdSec + v.session.RoundTripSec
	if v.held || holdSec == 0 || endSec <= s.nowSec {
		return false
	}
	for step := 1.0; step < steps; step++ {
		atSec := v.requestSec + v.session.RoundTripSec + waitSec + (holdSec-waitSec)*step/steps
		endSec = max(endSec, atSec+v.session.Link.TransferSec(atSec, v.megabits()*(1-step/steps)))
	}
	v.held = true
	s.schedule(v, arriving, endSec)
	return true
}
