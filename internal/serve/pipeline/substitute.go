package pipeline

import (
	"cmp"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/splice"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// openSubstitute makes the reply a virtual hit, or says why the cached bytes are unfit for that.
func (p *Pipeline) openSubstitute(x *exchange, substitute *catalog.Substitute) (cause string, opened bool) {
	url := substitute.URL()
	e := p.peek(x, url)
	if e == nil {
		return "the chosen rendition had left the cache, or varies on this request", false
	}
	x.entry = e // so that it is closed also after a panic
	shape := p.Library.ShapeOf(e, substitute.Init, true)
	switch staleness := e.Response.Staleness(x.now); {
	case shape.Fault != "":
		cause = shape.Fault
		p.Library.Store.MarkUnfit(e.Object)
		if shape.Fault == splice.ErrOpenStart.Error() {
			substitute.RuleOut(cause)
		}
	case staleness >= 0 && (!p.Library.Origins.Down(x.want.Address) || staleness >= e.Response.StaleIfError):
		cause = "the chosen rendition was stale"
	case staleness < 0 && !e.Response.Satisfies(&x.directives, x.now):
		cause = "the request's Cache-Control rules it out"
	default:
		substitute.Saw(shape.StartSec, shape.Transport)
		if cause = p.refusedByOrigin(x, &substitute.Match, e); cause == "" {
			cause = p.misfit(x, substitute, shape)
		}
	}
	if cause != "" {
		x.entry = nil
		e.Close()
		return cause, false
	}
	p.Viewers.NoteReplaced(x.key)
	x.plan, x.virtualKbps = shape.Plan, substitute.Kbps
	x.viewer.Remember(viewer.Answer{Key: x.key, Init: substitute.Init, Kbps: substitute.Kbps, URL: url, Version: e.Object.Version})
	if x.originHasFailed() || x.originLate {
		e.Forward = "uri-miss"
	}
	if x.originFailure != nil {
		e.OriginStatus = x.originFailure.OriginStatus
	}
	return "", true
}

// refusedByOrigin says why the viewer may not have m, which is or was made from what is stored in e, or is empty.
// Where there are credentials, that one viewer got a rendition proves nothing of another.
func (p *Pipeline) refusedByOrigin(x *exchange, m *catalog.Match, e *cache.Entry) string {
	own := p.credentials(x)
	if (!own.Any() && !e.Response.Credentialed && !m.PersonalPlaylist) || p.Library.Grants(own, x.viewer.Address, m) {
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
	if isTS && !x.match.KnowsStreams() {
		return "none of the requested rendition's segments has been seen"
	}
	return ""
}

// sample looks at the segment after m, unless its GOPs are known to be closed. With open ones, that segment would lean on pictures of m.
func (p *Pipeline) sample(x *exchange, m *catalog.Match, init *splice.Init, anyway bool) {
	l := p.Library
	if m.RuledOut() != "" || (!anyway && l.Catalog.KnowsClosed(m)) {
		return
	}
	if next, ok := l.Catalog.Next(m); ok && next.Published(x.now) && next.Segment.InitURL == m.Segment.InitURL && next.Segment.Discontinuity == m.Segment.Discontinuity && next.Reason() == "" {
		l.Sample(p.credentials(x), next, init)
	} else if anyway || m.Live {
		l.Sample(p.credentials(x), *m, init)
	}
}
