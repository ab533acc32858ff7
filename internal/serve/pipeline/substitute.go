package pipeline

import (
	"cmp"
	"errors"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/splice"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// openSubstitute makes the reply a virtual hit, or says why the cached bytes are unfit for that.
func (p *Pipeline) openSubstitute(x *exchange, substitute *catalog.Substitute) (cause string, opened bool) {
	e := p.peek(x, substitute.URL())
	if e == nil {
		return "the chosen rendition had left the cache, or varies on this request", false
	}
	switch staleness := e.Response.Staleness(x.now); {
	case staleness >= 0 && (!p.Library.Origins.Down(x.want.Address) || (staleness >= e.Response.StaleIfError && !e.Response.Preloaded)):
		cause = "the chosen rendition was stale"
	case staleness < 0 && !e.Response.Satisfies(&x.directives, x.now):
		cause = "the request's Cache-Control rules it out"
	}
	if cause != "" {
		e.Close()
		return cause, false
	}
	if cause, opened = p.useSubstitute(x, substitute, e); opened && (x.originHasFailed() || (x.originLate && !x.isHit)) {
		e.Forward = "uri-miss"
		if x.originFailure != nil {
			e.OriginStatus = x.originFailure.OriginStatus
		}
	}
	return cause, opened
}

// fetchSubstitute asks the origin for another rendition, with this viewer's own credentials. One that fails is not fetched for this viewer again.
func (p *Pipeline) fetchSubstitute(x *exchange, substitute *catalog.Substitute) (cause string, opened bool) {
	l, d := p.Library, x.delivery
	r := l.RequestAs(p.credentials(x), substitute.URL())
	r.Place, r.WantsCORS, r.Meter, r.Patience = x.want.Place, x.want.WantsCORS, d, cmp.Or(x.patience(), mostPatience)
	r.Background = true // nobody asked for it, so an error is not stored
	switch e, err := l.Cache.Get(r); {
	case errors.Is(err, cache.ErrLate):
		p.noteLate(x)
		return "the chosen rendition was late", false
	case err != nil:
		cause = "the chosen rendition could not be fetched"
	default:
		d.noteAnswer(e)
		d.measured.Joined = e.Collapsed
		cause, opened = p.useSubstitute(x, substitute, e)
	}
	if !opened {
		d.measured.Unmeasured, d.record.NotStored = true, ""
		x.viewer.Lock()
		x.viewer.Unfetchable = append(x.viewer.Unfetchable, substitute.Kbps)
		x.viewer.Unlock()
	}
	return cause, opened
}

// useSubstitute makes e the reply if its bytes are fit and the viewer may have them. Otherwise it closes e.
func (p *Pipeline) useSubstitute(x *exchange, substitute *catalog.Substitute, e *cache.Entry) (cause string, opened bool) {
	x.entry = e // so that it is closed also after a panic
	shape := p.Library.ShapeAt(&substitute.Match, e, substitute.Init, true)
	if cause = shape.Fault; cause == "" {
		shape.Tell(&substitute.Match)
		if fetchedForIt := e.OriginStatus != 0 && !e.Collapsed; !fetchedForIt || substitute.PersonalPlaylist {
			cause = p.refusedByOrigin(x, &substitute.Match, e)
		}
	} else if cause == splice.ErrOpenStart.Error() {
		substitute.RuleOut(cause)
	} else if e.Object != nil {
		p.Library.Store.MarkUnfit(e.Object)
	}
	if cause == "" && !substitute.Segment.Opaque {
		cause = p.misfit(x, substitute, shape)
	}
	if cause != "" {
		x.entry = nil
		e.Close()
		return cause, false
	}
	p.Viewers.NoteReplaced(x.key)
	answer := viewer.Answer{Key: x.key, Init: substitute.Init, Kbps: substitute.Kbps, URL: substitute.URL()}
	if e.Object != nil {
		answer.Version = e.Object.Version
	}
	x.plan, x.virtualKbps, x.substituteURL = shape.Plan, substitute.Kbps, answer.URL
	x.viewer.Remember(answer)
	return "", true
}

// refusedByOrigin says why the viewer may not have m, which is or was made from what is stored in e, or is empty.
// Where there are credentials, that one viewer got a rendition proves nothing of another.
func (p *Pipeline) refusedByOrigin(x *exchange, m *catalog.Match, e *cache.Entry) string {
	own := p.credentials(x)
	if (!own.Any() && !e.Response.Credentialed && !m.PersonalPlaylist) || p.Library.Grants(own, x.viewer.Address, m, !x.isHit) {
		return ""
	}
	x.boundBy |= agent.ByEntitlement
	return "the origin has not granted this viewer that rendition"
}

// misfit says why the substitute would not join up with the segments around it, or is empty.
// What is still unknown of the two renditions is first read from the start of a segment of theirs.
func (p *Pipeline) misfit(x *exchange, substitute *catalog.Substitute, shape *library.Shape) string {
	isTS := substitute.Init == nil
	p.sample(x, &x.match, x.ladder.Init, isTS && !x.match.KnowsStreams())
	p.sample(x, &substitute.Match, substitute.Init, false)
	if cause := cmp.Or(substitute.RuledOut(), x.match.Misfit(shape.StartSec, shape.Transport)); cause != "" {
		return cause
	}
	// A hit waits for nothing, and has no need to take a chance.
	if (isTS && !x.match.KnowsStreams()) || (x.isHit && !p.Library.Catalog.KnowsClosed(&x.match)) {
		return "too little of the requested rendition has been seen"
	}
	return ""
}

// sample looks at the segment after m, unless its GOPs are known to be closed. With open ones, that segment would lean on pictures of m.
func (p *Pipeline) sample(x *exchange, m *catalog.Match, init *splice.Init, anyway bool) {
	l := p.Library
	if m.RuledOut() != "" || (!anyway && l.Catalog.KnowsClosed(m)) {
		return
	}
	if next, ok := l.Catalog.Next(m); ok && next.Published(x.now) && next.Segment.InitURL == m.Segment.InitURL && next.Segment.Discontinuity == m.Segment.Discontinuity && next.Reason() == "" && !next.Segment.Opaque {
		l.Sample(p.credentials(x), next, init, !x.isHit)
	} else if anyway || m.Live {
		l.Sample(p.credentials(x), *m, init, !x.isHit)
	}
}
