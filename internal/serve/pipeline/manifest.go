package pipeline

import (
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// openManifest returns the text that this viewer gets in place of the origin's, and notes who has loaded the title.
func (p *Pipeline) openManifest(t *target, e *cache.Entry) reply {
	const minGzipBytes = 1 << 10
	shown, titleID, err := p.Manifests.Learn(&t.want, e, func() bool {
		treatment := p.treat(t.query, p.Viewers.Client(t.device), false)
		return treatment.mayBeSubstituted() && !t.directives.NoTransform
	})
	if err != nil {
		return refusalFor(err)
	}
	if p.Keys.Tokens != nil {
		p.Manifests.NoteURLs(t.clientName(), t.want.Address, shown)
	}
	r := reply{form: exact, entry: e}
	if shown.IsSplit {
		r.sharing = undated
	}
	client, title := p.Viewers.Client(t.device), p.Catalog.Title(titleID)
	client.NoteLoad(t.line(), title)
	if title != nil {
		listing := viewer.Listing{}
		fewer := p.withoutOmitted(t, e, title, shown)
		if fewer == nil && !e.Response.NoTransform {
			fewer, listing.Thinning = p.thin(t, client, title, shown)
		}
		if fewer != nil {
			shown, r.sharing = fewer, thisViewer
		}
		if p.Series != nil {
			_, listing.Query, _ = strings.Cut(t.want.URL, "?")
		}
		client.NoteManifest(title, listing, t.ArrivedAt)
	}
	r.text, r.derivation = shown.Text, shown.Derivation
	if shown.Derivation != "" && manifest.IsChannelList(shown.Text) {
		r.text = manifest.WithSite(shown.Text, t.site())
		r.sharing = thisViewer
		return r
	}
	if len(shown.Text) >= minGzipBytes && !e.Response.NoTransform {
		r.coding, r.manyForms = plainThisTime, true
		if !t.hasRange && httpcache.AcceptsGzip(t.encodings) {
			r.text = shown.Gzipped()
			r.coding = gzipped
			r.derivation += "gzip"
		}
	}
	return r
}

// withoutOmitted is for a title that a release without records has preloaded. It returns a manifest that lists only
// that much, if the rest cannot be fetched now.
func (p *Pipeline) withoutOmitted(
	t *target, e *cache.Entry, title *catalog.Title, shown *library.Rendering,
) *library.Rendering {
	omitted := e.Response.Omitted
	if len(omitted) == 0 || p.Preloads.Page(t.want.URLKey()) != nil || !title.HasVideoBesides(omitted) ||
		p.Inquiries.OriginAnswers(p.credentials(t), t.want.URL) {
		return nil
	}
	return p.Manifests.Without(t.want.Address, shown, omitted, "")
}

// steeringManifest returns a content steering server's answer, with its reload URL leading to the edge. It is nil for
// anything else.
func (p *Pipeline) steeringManifest(t *target, e *cache.Entry) []byte {
	const mostBytes = 16 << 10
	r := e.Response
	if r.Media || r.NoTransform || r.Status != http.StatusOK || t.partial() || e.SizeBytes > mostBytes ||
		!strings.Contains(r.Header.Get("Content-Type"), "/json") || r.Header.Get("Content-Encoding") != "" {
		return nil
	}
	body := make([]byte, mostBytes+1)
	n, err := e.ReadAt(body, 0)
	if !errors.Is(err, io.EOF) {
		return nil
	}
	return manifest.RewriteReloadURI(body[:n], func(ref string) string {
		return p.Cache.Origins.ToEdge(t.want.Address, ref)
	})
}
