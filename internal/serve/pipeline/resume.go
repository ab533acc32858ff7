package pipeline

import (
	"net/http"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// resumeWindow is how long after a restart a range may belong to a virtual hit that nobody remembers.
const resumeWindow = time.Minute

// openPart answers HEAD and Range for a video segment. A range continues the bytes that this viewer
// began to get. Where those are unknown or gone it is ignored, as HTTP allows, and the whole is sent.
func (p *Pipeline) openPart(a *requester) reply {
	last, found, certain := a.viewer.Recall(a.key)
	lost := false
	switch {
	case a.is(http.MethodHead) || a.conditions.IfRange != "": // a virtual hit has no validator to send
		found = false
	case a.byteRange.First == 0 && (!found || !certain): // it continues nothing
		found = false
	case !certain:
		lost, found = true, false
	case !found && (a.treatment.Substitute || a.unsettled()):
		_, replaced := p.replaced.Get(a.key)
		lost = replaced ||
			(a.match.Set.Title.Restored && a.ArrivedAt.Sub(p.startedAt) < resumeWindow && !p.Cache.Store.Has(a.key))
	case found && last.IsVirtual():
		if e := p.peek(a.target, last.URL); e != nil && e.Object.Version == last.Version {
			if shape := p.Shapes.Of(&a.match, e, last.Init, true); shape.Fault == "" {
				return reply{
					form:    virtual,
					entry:   e,
					plan:    shape.Plan,
					standIn: standIn{kbps: last.Kbps, url: last.URL},
				}
			}
		}
		lost, found = true, false
	}

	want := a.want
	want.Place.Switchable = a.treatment.Switchable()
	e, err := p.Neighbours.GetNearest(untilFetched, &want)
	if err != nil {
		return refusalFor(err)
	}
	a.entries.hold(e)
	p.Cache.Store.Ledger.Credit(a.key, 1, true, a.nowSec())
	if e.Response.Status != http.StatusOK {
		return reply{form: exact, entry: e}
	}
	r, init := p.exactReply(a, e, !found || last.Init != nil)
	switch {
	case lost && a.proxied:
		r.cutting = keptWhole
	case lost, found && last.Init != nil && init == nil:
		r.cutting = sentWhole
	}
	if !found && !a.is(http.MethodHead) {
		a.viewer.Remember(viewer.Answer{Key: a.key, Init: init})
	}
	return r
}

// peek returns what is stored at another key for this viewer, or nil.
func (p *Pipeline) peek(t *target, url string) *cache.Entry {
	r := t.want
	r.URL = url
	return t.entries.hold(p.Cache.Peek(&r))
}
