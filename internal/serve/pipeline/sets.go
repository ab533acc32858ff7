package pipeline

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/media/splice"
)

// exactReply returns the requested rendition, which e holds with status 200. If withSets is set, it is made decodable
// after any other, where that can be done and is of use. It also returns the init segment whose parameter sets were
// added, or nil.
func (p *Pipeline) exactReply(a *requester, e *cache.Entry, withSets bool) (r reply, init *splice.Init) {
	r = reply{form: exact, entry: e, manyForms: a.editable()}
	if withSets {
		r.plan, init = p.planParameterSets(a, e)
	}
	if r.plan != nil {
		r.derivation = "sets"
	} else if m := &a.match; r.manyForms && m.Segment.InitURL != "" && m.RuledOut() == "" {
		// If its title can take virtual hits, a cache downstream must not hand it to a viewer who has had one.
		l := p.Catalog.Ladder(m, 0, p.fetcher(a.target))
		if l.Unsettled || (l.Reason == "" && l.Init != nil && l.Init.HasParameterSets()) {
			r.sharing = thisViewer
		}
	}
	return r, init
}

// editable reports whether the segment may get parameter sets, now or in another response.
func (t *target) editable() bool {
	rules := &t.settings.Choice
	return !rules.Plain && !rules.NoSubstitution && t.match.Reason() == "" && !t.want.AsRange
}

func (p *Pipeline) planParameterSets(a *requester, e *cache.Entry) (plan *splice.Plan, init *splice.Init) {
	// After a virtual hit the decoder has another rendition's sets, whatever has been learnt or reloaded since.
	needed := a.viewer.Substituted()
	switch {
	case a.treatment.Substitute:
		init = a.ladder.Init
	case needed, a.unsettled():
		// while the others are unknown, a virtual hit may yet come between this segment and a repeat of it
		patience := preamblePatience
		if needed {
			patience = preamblePatienceAfterVirtual
		}
		init = p.Catalog.OwnInit(&a.match, patience, p.fetcher(a.target))
		if init == nil && a.match.Segment.InitURL != "" {
			return nil, nil
		}
	default:
		return nil, nil
	}
	shape := p.Shapes.Of(&a.match, e, init, false)
	p.Shapes.Tell(&a.match, shape)
	if shape.Plan == nil || len(shape.Plan.Edits) == 0 ||
		(!needed && (shape.Fault != "" || a.treatment.Bounds.Shadow || a.directives.NoTransform)) {
		return nil, nil
	}
	return shape.Plan, init
}

// withRoom has an init segment declare the largest size that Chromium may be sent behind it. Any other reply stays as
// it is.
func (p *Pipeline) withRoom(t *target, r reply) reply {
	stored := r.entry.Response
	if t.listed || t.hasRange || !strings.Contains(t.device.UserAgent, "Chrome/") || stored.Status != http.StatusOK ||
		stored.NoTransform || t.directives.NoTransform {
		return r
	}
	width, height := p.Catalog.LargestBehind(t.want.URL)
	if width == 0 || r.entry.SizeBytes <= 0 || r.entry.SizeBytes > splice.MaxInitBytes {
		return r
	}
	if treatment := p.treat(t.query, p.Viewers.Client(t.device), false); !treatment.mayBeSubstituted() {
		return r
	}
	init, err := r.entry.Bytes(splice.MaxInitBytes)
	if err != nil {
		return refusalFor(err)
	}
	r.text, r.manyForms = init, true
	if enlarged := splice.Enlarged(init, width, height); enlarged != nil {
		r.text = enlarged
		r.derivation = "size" + strconv.Itoa(height)
		r.sharing = thisViewer
	}
	return r
}
