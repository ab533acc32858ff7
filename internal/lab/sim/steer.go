package sim

import (
	"slices"

	"github.com/nearhit/nearhit/agent"
)

// steer has the policy choose the viewer's next rung. The player knows nothing of it, and sees only how long responses take.
func (s *Sim) steer(v *viewer) {
	d, next := &v.decision, object{v.object.title, v.object.segment + 1, v.object.rung}
	if next.segment >= s.world.Titles[next.title].Segments {
		return
	}
	d.Request.Unlisted = v.session.Player.Unlisted
	d.SetCourse(s.holdingsOf(v, next))
}

// probeNext fetches the next segment, if the viewer's course asks for that.
func (s *Sim) probeNext(v *viewer) {
	c := &v.decision.Turn.Course
	next := object{v.object.title, v.object.segment + 1, c.ProbeRung}
	if c.Probe && next.segment < s.world.Titles[next.title].Segments && s.world.PublishedSec(next.segment) <= s.nowSec && !v.site.cache.holds(next) {
		s.probe(v, next, agent.PrefetchDemandMbps(slices.Max(s.ladderKbps)), v.originWaitSec) // the server sets the course once the origin has answered
	}
}

// holdsBack reports whether a segment that could be there now is paced to arrive later, and has it arrive then.
// Its bytes leave evenly, so a link that turns slow near the end delays it further.
func (s *Sim) holdsBack(v *viewer) bool {
	const steps = 8
	holdSec, waitSec := v.decision.Turn.Course.HoldSec(v.sizeBytes), v.decision.Turn.Course.WaitSec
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
