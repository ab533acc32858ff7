package pipeline

import (
	"net/http"
	"strings"

	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/ahead"
)

// This file tells package ahead what viewers will want.

// wishNext returns nil if nothing should be fetched ahead, as at the end of a title.
func (p *Pipeline) wishNext(x *exchange) *ahead.Wish {
	l, m := p.Library, &x.match
	if x.settings.Prefetch == prefetch.Off || x.is(http.MethodHead) || x.directives.NoStore || !p.Viewers.Storable(x.client, m.Set.Title.Audience) {
		return nil
	}
	next, ok := l.Catalog.Next(m)
	if hint := x.cmcd.NextObject; hint != "" {
		// Players drop the query from the hint.
		path, _, _ := strings.Cut(l.Key(manifest.Resolve(x.want.URL, hint)), "?")
		if hinted, known := l.Catalog.Find(path+m.Query, x.now, func() []uint64 { return p.Viewers.Loaded(x.client) }); known && hinted.Set == m.Set {
			next, ok = hinted, true
		}
	}
	if !ok {
		return nil
	}
	return &ahead.Wish{Credentials: p.credentials(x), Next: next}
}

// expectNext is wishNext for video. It does not wait for a prediction if the viewer will ask again at once.
// Nothing is fetched for a viewer who is overruled, since its next request will likely go the same way.
func (p *Pipeline) expectNext(x *exchange) {
	w, v := p.wishNext(x), x.viewer
	if w == nil {
		return
	}
	v.Lock()
	w.Viewer, w.Ladder, w.Switchable, w.Request = v, x.ladder, x.switchable(), v.Requests
	filling := v.State.Filling()
	v.Unlock()
	if (x.settings.Prefetch == prefetch.Next || filling) && !x.delivery.overruled() {
		p.Prefetcher.Submit(w)
	}
	if x.settings.Prefetch == prefetch.Predict {
		w.Predictor, x.delivery.wish = x.settings.Predictor, w
	}
}

// sight tells the series prefetcher, now and then, who is watching what.
func (p *Pipeline) sight(x *exchange) {
	if p.Series == nil || x.match.Live || x.is(http.MethodHead) || !ahead.SightingIsDue(x.viewer, x.now) {
		return
	}
	title := x.match.Set.Title
	p.Series.Sight(ahead.Sighting{
		Credentials: p.credentials(x), Viewer: x.viewer, DeviceID: p.Viewers.DeviceID(x.client), Title: title.Name, Host: x.request.Host,
		Query: p.Viewers.ManifestQuery(x.client, title.Audience), AddedQuery: x.match.Query, Kbps: x.match.Kbps,
	})
}

// noteServed settles the account of a prefetch when its object is about to be sent, and notes whether more would be of use.
func (p *Pipeline) noteServed(x *exchange) {
	e, prefetches := x.entry, x.settings.Prefetch != prefetch.Off
	if x.listed && e.Forward != "" && e.Response.Status == http.StatusOK && x.is(http.MethodGet) {
		p.Viewers.NoteStorable(x.client, x.want.Place.Title, e.Response.Storable)
	}
	if prefetches || p.Series != nil {
		key := x.want.URLKey()
		if x.substituteURL != "" {
			key = store.KeyOf(x.substituteURL)
		}
		p.Prefetcher.Budget.Served(key, e.Object != nil || e.Collapsed)
	}
}
