package pipeline

import (
	"cmp"
	"errors"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/splice"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// openOther returns a virtual hit, or says why that rendition cannot be had.
func (s *search) openOther(m *catalog.Substitute, source choice.Source) (r reply, cause string) {
	switch source {
	case choice.FromOrigin:
		return s.fetchOther(m)
	case choice.FromNeighbour: // it is stored here first, because it is checked whole before its first byte is sent
		want := s.p.credentials(s.target).Request(m.URL())
		want.Place, want.Background = s.want.Place, true
		_, _ = s.p.Cache.Fill(untilFetched, s.p.Neighbours.Ask(want)) // it is found stored, or not
		s.d.measured.OriginWaitSec = time.Since(s.ArrivedAt).Seconds()
	default:
	}
	e := s.p.peek(s.target, m.URL())
	if e == nil {
		return r, "the chosen rendition had left the cache, or varies on this request"
	}
	switch staleness := e.Response.Staleness(s.ArrivedAt); {
	case staleness >= 0 &&
		(!s.p.Cache.Origins.Down(s.want.Address) || (staleness >= e.Response.StaleIfError && !e.Response.Preloaded)):
		return r, "the chosen rendition was stale"
	case staleness < 0 && !e.Response.Satisfies(&s.directives, s.ArrivedAt):
		return r, "the request's Cache-Control rules it out"
	}
	r, cause = s.useOther(m, e)
	if cause != "" {
		return r, cause
	}
	if source == choice.FromNeighbour {
		e.Forward, s.d.record.Source = "uri-miss", decisions.Neighbour
	} else if s.origin == choice.Failed || (s.origin == choice.Late && !s.hit) {
		e.Forward = "uri-miss"
	}
	if failed := s.failure.entry; failed != nil {
		e.OriginStatus = failed.OriginStatus
	}
	return r, ""
}

// fetchOther asks the origin with this viewer's own credentials. A rendition that fails is not fetched for this viewer
// again.
func (s *search) fetchOther(m *catalog.Substitute) (r reply, cause string) {
	d, want := s.d, s.p.credentials(s.target).Request(m.URL())
	library.ForSegment(want, &m.Match, backhaul.Waiting)
	want.Need = s.want.Need
	want.Place, want.WantsCORS, want.Meter, want.Patience = s.want.Place, s.want.WantsCORS, d,
		cmp.Or(s.patience(), mostPatience)
	want.Background = true // nobody asked for it, so an error is not stored
	switch e, err := s.p.Cache.Get(untilFetched, want); {
	case errors.Is(err, cache.ErrLate):
		s.noteLate()
		return r, "the chosen rendition was late"
	case err != nil:
		cause = "the chosen rendition could not be fetched"
	default:
		d.noteAnswer(s.entries.hold(e))
		d.measured.Joined = e.Collapsed
		r, cause = s.useOther(m, e)
		if cause != "" {
			s.entries.drop(e)
		}
	}
	if cause != "" {
		d.measured.Unmeasured, d.record.NotStored = true, ""
		s.viewer.NoteUnfetchable(m.Kbps)
	}
	return r, cause
}

// useOther makes a reply of e if its bytes are fit and the viewer may have them, or else says why not.
func (s *search) useOther(m *catalog.Substitute, e *cache.Entry) (r reply, cause string) {
	shape := s.p.Shapes.Of(&m.Match, e, m.Init, true)
	cause = shape.Fault
	switch {
	case cause == "":
		s.p.Shapes.Tell(&m.Match, shape)
		if fetchedForIt := e.OriginStatus != 0 && !e.Collapsed; !fetchedForIt || m.PersonalPlaylist {
			cause = s.refusedByOrigin(&m.Match, e, true)
		}
	case cause == splice.ErrOpenStart.Error():
		s.p.Catalog.RuleOut(&m.Match, cause)
	case e.Object != nil:
		s.p.Cache.Store.MarkUnfit(e.Object)
	}
	if cause == "" && !m.Segment.Opaque {
		cause = s.misfit(m, shape)
	}
	if cause != "" {
		return r, cause
	}
	answer := viewer.Answer{Key: s.key, Init: m.Init, Kbps: m.Kbps, URL: m.URL()}
	if e.Object != nil {
		answer.Version = e.Object.Version
	}
	s.remember(answer)
	return reply{form: virtual, entry: e, plan: shape.Plan, standIn: standIn{m.Kbps, answer.URL, s.hit}}, ""
}

// remember notes an answer that is not the requested rendition's own, so that a range never joins the two.
func (s *search) remember(answer viewer.Answer) {
	s.p.replaced.GetOrAdd(s.key, func() struct{} { return struct{}{} })
	s.viewer.Remember(answer)
}

// misfit says why the substitute would not join up with the segments around it, or is empty.
// What is still unknown of the two renditions is first read from the start of a segment of theirs.
func (s *search) misfit(substitute *catalog.Substitute, shape *library.Shape) string {
	isTS := substitute.Init == nil
	s.sample(&s.match, s.ladder.Init, isTS && !s.match.KnowsStreams())
	s.sample(&substitute.Match, substitute.Init, false)
	if cause := cmp.Or(substitute.RuledOut(), s.match.Misfit(shape.StartSec, shape.Transport)); cause != "" {
		return cause
	}
	// If the requested rendition is cached, substitute only when the GOPs are already known to be closed.
	if (isTS && !s.match.KnowsStreams()) || (s.hit && !s.p.Catalog.KnowsClosed(&s.match)) {
		return "too little of the requested rendition has been seen"
	}
	return ""
}

// sample looks at the segment after m, unless its GOPs are known to be closed. With open ones, that segment would lean
// on pictures of m.
func (s *search) sample(m *catalog.Match, init *splice.Init, anyway bool) {
	if m.RuledOut() != "" || (!anyway && s.p.Catalog.KnowsClosed(m)) {
		return
	}
	next, ok := s.p.Catalog.Next(m)
	if ok && next.Published(s.ArrivedAt) && next.Segment.InitURL == m.Segment.InitURL &&
		next.Segment.Discontinuity == m.Segment.Discontinuity && next.Reason() == "" && !next.Segment.Opaque {
		s.p.Inquiries.Sample(s.p.credentials(s.target), next, init, !s.hit)
	} else if anyway || m.Live {
		s.p.Inquiries.Sample(s.p.credentials(s.target), *m, init, !s.hit)
	}
}
