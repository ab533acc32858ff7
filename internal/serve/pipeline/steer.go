package pipeline

import (
	"math"
	"strconv"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/levers"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/library"
)

// A steering is how a response is to lead the player.
type steering struct {
	pace levers.Pace // zero if it is not
	// limitKbps is CMSD's mb, or 0 for none. Players keep the last one, so it has to be lifted with a high one.
	limitKbps float64
}

// steer has the decision core say how to lead the player, and logs that.
func (s *search) steer(r *reply) (lead steering) {
	const noLimitKbps = 1e6
	if r.entry == nil {
		return lead
	}
	d := s.d
	d.Bounds.Unclear = d.Bounds.Unclear && !s.continues
	s.viewer.Track(func(*choice.Viewer) { d.Lead(s) })
	s.logCourse()
	s.probeNext()
	if !d.Bounds.Shadow {
		lead = steering{d.Course.Pace, d.Course.LimitKbps}
	}
	if lead.limitKbps > 0 {
		s.client.NoteLimit()
	} else if s.client.MayHoldLimit() || s.conditional() { // a cache keeps the stored limit through a 304
		lead.limitKbps = noLimitKbps
	}
	return lead
}

func (s *search) logCourse() {
	d, course := s.d, &s.d.Course
	if course.TargetKbps == 0 {
		return
	}
	logged := &decisions.Steering{Pace: course.Pace, Policy: d.Policy.Name()}
	d.record.Steering = logged
	if course.AboveKbps == 0 {
		return
	}
	logged.Observation = &course.Observation
	logged.UnlistedKbps = d.planned.UnlistedKbps
	if learned, ok := d.Policy.(*agent.Learned); ok {
		logged.Model = learned.ModelID()
	}
}

// probeNext fetches the next segment, if the viewer's course asks for that.
func (s *search) probeNext() {
	p, course := s.p, &s.d.Course
	if !course.FetchesNext {
		return
	}
	own, ok := p.Catalog.Next(&s.match)
	if !ok {
		return
	}
	m, listed := p.Catalog.Sibling(&own, s.rungs[course.NextRung])
	if listed && m.Published(s.ArrivedAt) && s.mayFetch(&m) {
		want := p.credentials(s.target).Request(m.URL())
		library.ForSegment(want, &m, backhaul.Next)
		want.WantsCORS, want.Meter = s.want.WantsCORS, probeMeter{s.d}
		want.Place.Switchable = s.d.Switchable()
		p.Cache.Start(*want)
	}
}

// Next implements choice.NextSegment.
func (s *search) Next() (choice.Holdings, bool) {
	own, exists := s.p.Catalog.Next(&s.match)
	if !exists {
		return nil, false
	}
	next := nextSegment{s.p, make([]catalog.Match, len(s.rungs))}
	for i, rung := range s.rungs {
		next.rungs[i], _ = s.p.Catalog.Sibling(&own, rung)
	}
	return next, true
}

// UnfitRungs implements choice.NextSegment.
func (s *search) UnfitRungs() (unfit uint64) {
	for rung := range s.others {
		if s.others[rung].unfit {
			unfit |= 1 << rung
		}
	}
	return unfit
}

// A nextSegment is the choice.Holdings of the segment that the viewer will ask for next.
type nextSegment struct {
	p     *Pipeline
	rungs []catalog.Match // empty for one whose playlist has not been seen, which counts as not cached
}

func (n nextSegment) Offer(rung int, source choice.Source) (o choice.Offer, ok bool) {
	if m := &n.rungs[rung]; m.Rendition != nil {
		o.Key = store.KeyOf(m.URL())
		o.SizeBytes, ok = n.p.Cache.Store.Size(o.Key)
		o.Arriving = !ok && n.p.Cache.Fetching(o.Key)
	}
	return o, ok || source == choice.FromOrigin
}

func (n nextSegment) CachedAhead(rung int) uint8 {
	if n.rungs[rung].Rendition == nil {
		return 0
	}
	return n.p.cachedAhead(n.rungs[rung])
}

// cmsdLimit is the field that Shaka obeys, and dash.js if it is told to. Shaka allows no space in it.
func cmsdLimit(kbps float64) string { return `"nearhit";mb=` + strconv.Itoa(int(math.Floor(kbps))) }
