package edge

import (
	"net/http"
	"time"

	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/splice"
)

// resumeWindow is how long after a restart a range may belong to a virtual hit that nobody remembers.
const resumeWindow = time.Minute

// An answer is which bytes a viewer was sent for an object.
type answer struct {
	key        store.Key
	init       *splice.Init  // whose parameter sets were put in, or nil
	substitute *substitution // nil for the requested rendition
}

func (a *answer) same(b *answer) bool {
	return a.init == b.init && (a.substitute == nil) == (b.substitute == nil) && (a.substitute == nil || *a.substitute == *b.substitute)
}

func (v *viewer) remember(a answer) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.answers[v.answered%len(v.answers)] = a
	v.answered++
	v.substituted = v.substituted || a.substitute != nil
}

// recall returns the last answer for an object. Two players behind one address can
// look like one viewer, so certain is false if the object was answered in two ways.
func (v *viewer) recall(key store.Key) (last answer, found, certain bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	certain = true
	for i := max(0, v.answered-len(v.answers)); i < v.answered; i++ {
		if a := &v.answers[i%len(v.answers)]; a.key == key {
			certain = certain && (!found || a.same(&last))
			last, found = *a, true
		}
	}
	return last, found, certain
}

// servePart answers HEAD and Range. A range continues the bytes that this viewer
// began to get. Where those are unknown or gone it is ignored, as HTTP allows, and the whole is sent.
func (g *segment) servePart() {
	last, found, certain := g.viewer.recall(g.key)
	switch {
	case g.ctx.IsHead() || g.conditions.IfRange != "": // a virtual hit has no validator to send
		found = false
	case !certain:
		g.noRange, found = true, false
	case !found && g.ladder.Reason == "":
		_, interrupted := g.viewers.interrupted.Get(g.key)
		g.noRange = interrupted || (g.match.Set.Title.Restored && g.now.Sub(g.startedAt) < resumeWindow && !g.store.Has(g.key))
	case found && last.substitute != nil:
		if g.resumeSubstitute(&last) {
			return
		}
		g.noRange, found = true, false
	}
	var err error
	if g.entry, err = g.cache.Get(&g.Request); err != nil {
		g.failFor(err)
		return
	}
	g.ledger.Credit(g.key, 1, true, unixSec(g.now))
	if g.entry.Response.Status == http.StatusOK && (!found || last.init != nil) {
		init := g.prepareExact()
		if g.noRange = init == nil && found || g.noRange; !found && !g.ctx.IsHead() {
			g.viewer.remember(answer{key: g.key, init: init})
		}
	}
	g.send()
}

func (g *segment) resumeSubstitute(last *answer) bool {
	e := g.peek(last.substitute.url)
	if e == nil {
		return false
	}
	s := g.shapes.of(e, last.init, true)
	if e.Object.Version != last.substitute.version || s.fault != "" {
		e.Close()
		return false
	}
	g.entry, g.plan, g.virtualKbps = e, s.Plan, last.substitute.kbps
	g.send()
	return true
}
