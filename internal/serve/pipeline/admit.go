package pipeline

import (
	"net/http"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/guard"
	"github.com/nearhit/nearhit/internal/serve/library"
)

// admit is the one place where guarded bytes go out. A viewer whom the guard does not admit gets the origin's own
// answer.
func (p *Pipeline) admit(t *target, a *requester, r reply) reply {
	if !needsVerdict(t, &r) {
		return r
	}
	if t.listed {
		p.askAhead(t, t.match)
	}
	if t.kind == wholeSegment {
		p.askAboutOtherRungs(a)
	}
	verdict := p.judge(t, &r)
	if verdict == guard.Differs && r.form == exact {
		t.entries.drop(r.entry)
		r = p.fetchAnew(t, a)
		if !needsVerdict(t, &r) || isOwnAnswer(r.entry) {
			return r
		}
	}
	if verdict != guard.Admitted {
		t.entries.drop(r.entry)
		return p.pass(t, "request")
	}
	return r
}

func needsVerdict(t *target, r *reply) bool {
	if r.entry == nil || r.form == passed || !guard.IsNeeded(&t.want, r.entry.Response) {
		return false
	}
	// Only a preloaded title's redirects are ever guarded.
	return r.entry.Response.Status < http.StatusMultipleChoices || r.entry.Response.IsGuarded()
}

// isOwnAnswer reports whether the origin has sent or confirmed an entry for this very request.
func isOwnAnswer(e *cache.Entry) bool {
	return e.OriginStatus != 0 && !e.Collapsed && !e.FromNeighbour && e.Detail == ""
}

func (p *Pipeline) judge(t *target, r *reply) guard.Verdict {
	switch {
	case r.form == exact && isOwnAnswer(r.entry):
		return guard.Admitted
	case r.form == exact:
		return p.Guard.Judge(&t.want, r.entry)
	case r.form == transcoded || t.want.HasToken:
		if verdict := p.Guard.Judge(&t.want, nil); verdict != guard.Admitted || r.form == transcoded {
			return verdict
		}
	}
	substitute := p.credentials(t).Request(r.standIn.url)
	substitute.Place = t.want.Place
	substitute.Place.Kbps = r.standIn.kbps
	return p.Guard.Judge(substitute, r.entry)
}

// fetchAnew is for a viewer for whom the origin has other bytes than are stored.
func (p *Pipeline) fetchAnew(t *target, a *requester) reply {
	t.want.Directives.NoCache = true
	if t.kind == object || t.want.AsRange {
		return p.openObject(t)
	}
	return p.openPart(a)
}

// requestFor returns the request that the viewer would make for a segment.
func requestFor(viewer library.Credentials, m *catalog.Match) *cache.Request {
	r := viewer.Request(m.URL())
	library.ForSegment(r, m, backhaul.Next)
	return r
}

// askAhead has the origin check the viewer's credentials for the few segments after m, so that the player waits for no
// round trip.
func (p *Pipeline) askAhead(t *target, m catalog.Match) {
	const mostSegments, furthest = 4, guard.YesHolds / 2
	viewer, lead := p.credentials(t), time.Duration(0)
	for range mostSegments {
		lead += duration(m.Segment.DurationSec)
		next, ok := p.Catalog.Next(&m)
		if !ok || !next.Published(t.ArrivedAt) || !viewer.Signs(next.URL()) {
			return
		}
		// A token is checked for the requested rung even if another is sent. On any other miss, the fetch itself checks
		// the credentials.
		m = next
		if p.holds(&m) || (t.want.HasToken && t.kind == wholeSegment && p.holdsAnyRung(&m)) {
			p.Guard.AskAhead(requestFor(viewer, &m), lead)
		}
		if lead > furthest {
			return
		}
	}
}

// askAboutOtherRungs covers the start of a viewing, when a player changes its rung with almost every segment.
func (p *Pipeline) askAboutOtherRungs(a *requester) {
	const openingSegments = 3
	next, ok := p.Catalog.Next(&a.match)
	if !ok || a.number > openingSegments {
		return
	}
	viewer := p.credentials(a.target)
	for rung := range next.Set.Renditions {
		if m, listed := p.Catalog.Sibling(&next, rung); listed && p.holds(&m) && viewer.Signs(m.URL()) {
			p.Guard.AskAhead(requestFor(viewer, &m), duration(m.Segment.DurationSec))
		}
	}
}

// holds reports whether a segment can be had without a fetch in the viewer's own name.
func (p *Pipeline) holds(m *catalog.Match) bool {
	key := store.KeyOf(m.URL())
	return p.Cache.Store.Has(key) || p.Cache.Fetching(key) || p.Neighbours.Hold(key)
}

func (p *Pipeline) holdsAnyRung(m *catalog.Match) bool {
	for rung := range m.Set.Renditions {
		if other, listed := p.Catalog.Sibling(m, rung); listed && p.holds(&other) {
			return true
		}
	}
	return false
}

// refusedByOrigin says why the viewer may not have m, or is empty. e holds m itself, or what it was transcoded from.
// That one viewer got a rendition proves nothing of another, and neither does a parameter that hits otherwise ignore.
func (s *search) refusedByOrigin(m *catalog.Match, e *cache.Entry, holdsItself bool) string {
	viewer := s.p.credentials(s.target)
	hasParameters := s.want.Address != s.want.URL
	if e.Response.OpenedByOperator || (!e.Response.Credentialed && !hasParameters && !m.PersonalPlaylist) {
		return ""
	}
	deadline := time.Now()
	if !s.hit { // a hit waits for nothing
		deadline = deadline.Add(preamblePatience)
	}
	isAdmitted := func(r *cache.Request, stored *cache.Entry) bool {
		return viewer.SignsWithin(time.Until(deadline), r.URL) &&
			s.p.Guard.JudgeWithin(time.Until(deadline), r, stored) == guard.Admitted
	}
	if !holdsItself {
		e = nil
	}
	viewer.SignsWithin(time.Until(deadline), m.URL())
	s.p.askAhead(s.target, *m)
	isGranted := isAdmitted(requestFor(viewer, m), e)
	if m.PlaylistURL != "" {
		isGranted = isAdmitted(viewer.Request(catalog.WithQuery(m.PlaylistURL, m.Query)), nil) && isGranted
	}
	if isGranted {
		return ""
	}
	s.boundBy |= choice.ByEntitlement
	return "the origin has not granted this viewer that rendition"
}
