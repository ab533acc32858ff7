package pipeline

import (
	"math"
	"slices"
	"strconv"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/library"
)

// A steering is how a response is to lead the player.
type steering struct {
	course agent.Steering // zero if it is not
	// limitKbps is CMSD's mb, or 0 for none. Players keep the last one, so it has to be lifted with a high one.
	limitKbps float64
}

// steer asks the policy which rung the viewer should ask for next, if that cannot simply be sent in place of another.
func (s *search) steer(r *reply) (lead steering) {
	const noLimitKbps = 1e6
	if r.entry == nil {
		return lead
	}
	d := s.d
	d.Request.Bounds.Unclear = d.Bounds.Unclear && !s.continues
	if r.form == exact && (!d.MayLower() || slices.ContainsFunc(s.others, func(o other) bool { return o.unfit })) && d.Steers() {
		lead.course = s.setCourse()
	}
	if lead.course.TargetKbps == 0 && !d.Bounds.Shadow {
		lead.course = s.nudge()
	}
	if lead.course.AboveKbps > 0 && d.LimitKbps() > 0 {
		lead.limitKbps = d.LimitKbps()
		s.client.NoteLimit()
	} else if s.client.MayHoldLimit() || s.conditional() { // a cache keeps the stored limit through a 304
		lead.limitKbps = noLimitKbps
	}
	return lead
}

func (s *search) nudge() agent.Steering {
	d := s.d
	if s.viewer.Track(func(*agent.Viewer) { d.Nudge() }); d.Turn.Course.TargetKbps > 0 {
		d.record.Steering = &decisions.Steering{Steering: d.Turn.Course.Steering, Policy: d.Policy.Name()}
	}
	s.probeNext()
	return d.Turn.Course.Steering
}

// probeNext fetches the next segment, if the viewer's course asks for that.
func (s *search) probeNext() {
	p, course := s.p, &s.d.Turn.Course
	if !course.Probe {
		return
	}
	own, ok := p.Catalog.Next(&s.match)
	if !ok {
		return
	}
	if m, listed := p.Catalog.Sibling(&own, s.rungs[course.ProbeRung]); listed && m.Published(s.ArrivedAt) && s.mayFetch(&m) {
		want := p.credentials(s.target).Request(m.URL())
		library.ForSegment(want, &m, backhaul.Next)
		want.WantsCORS, want.Meter = s.want.WantsCORS, probeMeter{s.d}
		want.Place.Switchable = s.d.Switchable()
		p.Cache.Start(*want)
	}
}

func (s *search) setCourse() (none agent.Steering) {
	d, p := s.d, s.p
	own, ok := p.Catalog.Next(&s.match)
	if !ok {
		return none
	}
	next := nextSegment{p, make([]catalog.Match, len(s.rungs))}
	unlistedKbps := d.planned.UnlistedKbps
	for i, rung := range s.rungs {
		next.rungs[i], _ = p.Catalog.Sibling(&own, rung)
		if slices.Contains(unlistedKbps, d.record.LadderKbps[i]) {
			d.Request.Unlisted |= 1 << i
		}
	}
	s.viewer.Track(func(*agent.Viewer) { d.SetCourse(next) })
	course := &d.Turn.Course
	if course.TargetKbps == 0 {
		return none
	}
	if target := course.Observation.Options[course.Chosen].Rung; d.MayLower() && !s.others[target].unfit && target != d.Request.Requested {
		return none // it will be substituted
	}
	d.record.Steering = &decisions.Steering{Steering: course.Steering, Policy: d.Policy.Name(), Observation: &course.Observation, UnlistedKbps: unlistedKbps}
	if learned, ok := d.Policy.(*agent.Learned); ok {
		d.record.Steering.Model = learned.ModelID()
	}
	if d.Bounds.Shadow {
		return none
	}
	s.probeNext()
	return course.Steering
}

// A nextSegment is the choice.Holdings of the segment that the viewer will ask for next.
type nextSegment struct {
	p     *Pipeline
	rungs []catalog.Match // empty for one whose playlist has not been seen, which counts as not cached
}

func (n nextSegment) Offer(rung int, source agent.Source) (o agent.Offer, ok bool) {
	if m := &n.rungs[rung]; m.Rendition != nil {
		o.Key = store.KeyOf(m.URL())
		o.SizeBytes, ok = n.p.Cache.Store.Size(o.Key)
		o.Arriving = !ok && n.p.Cache.Fetching(o.Key)
	}
	return o, ok || source == agent.FromOrigin
}

func (n nextSegment) CachedAhead(rung int) uint8 {
	if n.rungs[rung].Rendition == nil {
		return 0
	}
	return n.p.cachedAhead(n.rungs[rung])
}

// cmsdLimit is the field that Shaka obeys, and dash.js if it is told to. Shaka allows no space in it.
func cmsdLimit(kbps float64) string { return `"nearhit";mb=` + strconv.Itoa(int(math.Floor(kbps))) }
