package pipeline

import (
	"strings"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// openManifest returns the text that this viewer gets in place of the origin's, and notes who has loaded the title.
func (p *Pipeline) openManifest(t *target, e *cache.Entry) reply {
	const minGzipBytes = 1 << 10
	shown, titleID, err := p.Manifests.Learn(&t.want, e, func() bool {
		treatment, _ := t.treat(p.Viewers.Client(t.device))
		return treatment.Switchable() && !t.directives.NoTransform
	})
	if err != nil {
		return refusalFor(err)
	}
	r := reply{form: exact, entry: e}
	if shown.IsSplit {
		r.reach = undated
	}
	client, title := p.Viewers.Client(t.device), p.Catalog.Title(titleID)
	if client.NoteLoad(t.line(), title); title != nil {
		listing := viewer.Listing{}
		fewer := p.withoutOmitted(t, e, title, shown)
		if fewer == nil && !e.Response.NoTransform {
			fewer, listing.UnlistedKbps = p.thin(t, client, title, shown)
		}
		if fewer != nil {
			shown, r.reach = fewer, thisViewer
		}
		if p.Series != nil {
			_, listing.Query, _ = strings.Cut(t.want.URL, "?")
		}
		client.NoteManifest(title, listing, t.ArrivedAt)
	}
	r.text, r.derivation = shown.Text, shown.Derivation
	if len(shown.Text) >= minGzipBytes && !e.Response.NoTransform {
		r.coding, r.manyForms = plainThisTime, true
		if !t.hasRange && httpcache.AcceptsGzip(t.encodings) {
			r.text, r.coding, r.derivation = shown.Gzipped(), gzipped, r.derivation+"gzip"
		}
	}
	return r
}

// withoutOmitted is for a title that a release without records has preloaded. It returns a manifest that lists only that much, if the rest cannot be fetched now.
func (p *Pipeline) withoutOmitted(t *target, e *cache.Entry, title *catalog.Title, shown *library.Rendering) *library.Rendering {
	omitted := e.Response.Omitted
	if len(omitted) == 0 || p.Shelf.Page(t.want.URLKey()) != nil || !title.HasVideoBesides(omitted) || p.Inquiries.OriginAnswers(p.credentials(t), t.want.URL) {
		return nil
	}
	return p.Manifests.Without(t.want.Address, shown, omitted)
}
