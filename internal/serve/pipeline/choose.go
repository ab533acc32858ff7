package pipeline

import (
	"cmp"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/decisions"
)

// A search looks for a way to answer a request for a whole video segment. It is the choice.Holdings of that segment.
type search struct {
	*requester
	p *Pipeline
	d *delivery

	want  cache.Request // the target's, with what this viewer adds
	rungs []int         // the set's rung for each of the decision's

	origin  choice.Origin
	failure reply // what the origin gave instead of the segment, once it has failed
	// awaitsTranscoder says that making the segment is quicker than fetching it.
	awaitsTranscoder bool

	findings
	strikeCause string // why the last offer could not be opened
	boundBy     choice.BoundBy
}

// run asks the policy, and opens its pick. A pick that cannot be opened is struck, and
// the policy is asked again about the rest. Failover from a neighbour or from the origin is this same loop.
func (s *search) run() reply {
	d := s.d
	s.followPlan()
	pick, ok := s.choose()
	s.expectNext() // before the pick is opened, which may wait for the origin
	r, opened := reply{}, false
	for ; ok; pick, ok = s.choose() {
		if pick.Source == choice.FromOrigin && !d.Overruled() && !s.awaitsTranscoder && s.transcodingIsQuicker() {
			s.awaitsTranscoder = true
			continue
		}
		wasLate := s.origin == choice.Late
		r, opened = s.open(pick)
		if opened {
			break
		}
		if wasLate || s.origin != choice.Late { // a late origin is still the last resort
			d.Strike(pick.Rung, pick.Source)
		}
	}
	s.viewer.Track(func(*choice.Viewer) { d.Commit() })
	if !opened {
		return s.failure
	}
	return r
}

// choose makes the decision, in place of any made before.
// It reports false if the policy wants the requested rendition, and no source is left for that.
func (s *search) choose() (pick choice.Offer, ok bool) {
	d, r := s.d, &s.d.record
	if s.origin < choice.Late {
		s.origin = choice.Healthy
		if s.p.Cache.Origins.Down(s.want.Address) {
			s.origin = choice.Down
		}
	}
	s.findings, r.CachedKbps = findings{}, r.CachedKbps[:0]
	s.viewer.Track(func(*choice.Viewer) { pick, ok = d.Choose(s, s.origin) })

	r.Action, r.ServedKbps = d.Action, r.LadderKbps[d.Served]
	r.BoundBy = (s.boundBy | d.BoundBy | d.RuledOut).Names()
	r.Policy = ""
	r.ChosenKbps = 0
	r.Observation = nil
	if d.WasAsked() {
		r.Observation = &d.Observation
		r.Policy = d.Asked().Name()
		r.ChosenKbps = r.LadderKbps[d.Observation.Options[d.Chosen].Rung]
	}
	r.Reason = s.reason()
	return pick, ok
}

// reason says why a miss did not reach the policy, or why its choice was not followed.
func (s *search) reason() string {
	switch d, r := s.d, &s.d.record; {
	case r.Policy != "" && r.ChosenKbps != r.ServedKbps:
		return "shadow mode"
	case r.Action == agent.Virtual && s.origin == choice.Late:
		return decisions.OriginLate
	case r.Action == agent.Virtual && d.OriginFails():
		return decisions.OriginDown
	case r.Action == agent.Hit, d.Overruled():
		return ""
	case r.Policy == "" && d.RuledOut != 0:
		return decisions.BoundReason(d.RuledOut.Names())
	case r.Policy == "" && s.strikeCause == "":
		return cmp.Or(d.Reason, s.refusal, "no other rendition is cached")
	}
	return s.strikeCause
}
