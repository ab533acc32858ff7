package pipeline

import (
	"net/http"
	"time"

	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// resumeWindow is how long after a restart a range may belong to a virtual hit that nobody remembers.
const resumeWindow = time.Minute

// openPart answers HEAD and Range for a video segment. A range continues the bytes that this viewer
// began to get. Where those are unknown or gone it is ignored, as HTTP allows, and the whole is sent.
func (p *Pipeline) openPart(x *exchange) {
	l := p.Library
	last, found, certain := x.viewer.Recall(x.key)
	switch {
	case x.is(http.MethodHead) || x.conditions.IfRange != "": // a virtual hit has no validator to send
		found = false
	case x.byteRange.First == 0 && (!found || !certain): // it continues nothing
		found = false
	case !certain:
		x.ignoreRange, found = true, false
	case !found && (x.ladder.Reason == "" || x.ladder.Unsettled):
		justRestarted := x.match.Set.Title.Restored && x.now.Sub(p.startedAt) < resumeWindow
		x.ignoreRange = p.Viewers.Replaced(x.key) || (justRestarted && !l.Store.Has(x.key))
	case found && last.IsVirtual():
		if p.resumeSubstitute(x, &last) {
			return
		}
		x.ignoreRange, found = true, false
	}
	var err error
	if x.entry, err = l.GetNearest(&x.want); err != nil {
		x.refuseFor(err)
		return
	}
	l.Store.Ledger.Credit(x.key, 1, true, x.nowSec())
	if x.entry.Response.Status != http.StatusOK {
		return
	}
	x.uncut = x.ignoreRange && x.proxied
	if found && last.Init == nil {
		p.noteBare(x)
		return
	}
	init := p.addParameterSets(x)
	if found && init == nil {
		x.ignoreRange = true
	}
	if !found && !x.is(http.MethodHead) {
		x.viewer.Remember(viewer.Answer{Key: x.key, Init: init})
	}
}

func (p *Pipeline) resumeSubstitute(x *exchange, last *viewer.Answer) bool {
	e := p.peek(x, last.URL)
	if e == nil {
		return false
	}
	shape := p.Library.ShapeAt(&x.match, e, last.Init, true)
	if e.Object.Version != last.Version || shape.Fault != "" {
		e.Close()
		return false
	}
	x.entry, x.plan, x.virtualKbps, x.substituteURL = e, shape.Plan, last.Kbps, last.URL
	return true
}
