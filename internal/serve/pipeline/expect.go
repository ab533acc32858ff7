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

// nextRequest returns nil if nothing should be fetched ahead, as at the end of a title.
func (p *Pipeline) nextRequest(t *target) *ahead.PrefetchRequest {
	if t.settings.Prefetch == prefetch.Off || t.is(http.MethodHead) || t.directives.NoStore {
		return nil
	}
	m, client := &t.match, p.Viewers.Client(t.device)
	next, ok := p.Catalog.Next(m)
	if hint := t.cmcd.NextObject; hint != "" {
		// Players drop the query from the hint.
		path, _, _ := strings.Cut(p.Keys.Of(manifest.Resolve(t.want.URL, hint)), "?")
		if hinted, known := p.find(t.query, path+m.Query); known && hinted.Set == m.Set {
			next, ok = hinted, true
		}
	}
	if !ok || !client.Cohort(m.Set.Title.Audience).Storable() {
		return nil
	}
	return &ahead.PrefetchRequest{Credentials: p.credentials(t), Next: next}
}

// expectNext is nextRequest for video. It does not wait for a prediction if the viewer will ask again at once.
func (s *search) expectNext() {
	w := s.p.nextRequest(s.target)
	if w == nil {
		return
	}
	w.Viewer, w.Ladder, w.Switchable, w.Request = s.viewer, s.ladder, s.treatment.Switchable(), s.number
	if s.settings.Prefetch == prefetch.Next || s.d.filling {
		s.d.submit(w)
	}
	if s.settings.Prefetch == prefetch.Predict {
		w.Predictor, s.d.prefetchRequest = s.settings.Predictor, w
	}
}

// submit skips a viewer who is overruled, since its next request will likely go the same way.
func (d *delivery) submit(w *ahead.PrefetchRequest) {
	if !d.Overruled() {
		d.p.Prefetcher.Submit(w)
	}
}

// sight tells the series prefetcher, now and then, who is watching what.
func (p *Pipeline) noteSettled(a *requester) {
	if p.Series == nil || a.match.Live || a.is(http.MethodHead) || !a.viewer.IsNewlySettled(a.ArrivedAt) {
		return
	}
	title := a.match.Set.Title
	p.Series.NoteSettled(ahead.SettledViewer{
		Credentials: p.credentials(a.target),
		Viewer:      a.viewer,
		DeviceID:    a.client.DeviceID(),
		Address:     a.address,
		Title:       title.Name,
		Host:        a.Host,
		Query:       a.client.Listing(title).Query,
		AddedQuery:  a.match.Query,
		Kbps:        a.match.Kbps,
	})
}

// noteServed settles the account of a prefetch when its object is about to be sent, and notes whether more would be of
// use.
func (p *Pipeline) noteServed(t *target, r *reply) {
	e := r.entry
	if e == nil {
		return
	}
	if t.listed && e.Forward != "" && e.Response.Status == http.StatusOK && t.is(http.MethodGet) {
		p.Viewers.Client(t.device).Cohort(t.match.Set.Title.Audience).NoteStorable(e.Response.Storable)
	}
	if t.settings.Prefetch != prefetch.Off || p.Series != nil {
		key := t.want.URLKey()
		if r.form == virtual {
			key = store.KeyOf(r.standIn.url)
		}
		p.Prefetcher.Budget.Served(key, e.Object != nil || e.Collapsed)
	}
}
