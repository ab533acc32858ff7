package pipeline

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/library"
)

// openObject opens anything but a video segment. There is no choice of rendition to make.
func (p *Pipeline) openObject(x *exchange) {
	l := p.Library
	if x.listed && !x.partial() && !x.match.Segment.Ranged {
		p.Prefetcher.Submit(p.wishNext(x))
	}
	var err error
	_, _, isSpan := manifest.CutSpan(x.want.URL)
	switch isManifest := manifest.NamedLike(x.want.URL); {
	case x.partial() && !isManifest:
		x.entry, err = l.Cache.GetRange(&x.want, x.byteRange, &x.conditions)
	case x.is(http.MethodHead) && !isManifest && !isSpan && !x.directives.OnlyIfCached:
		if x.entry = l.Cache.Lookup(&x.want, x.now); x.entry == nil {
			err = cache.ErrNotSliceable
		}
	case x.listed:
		x.entry, err = l.GetNearest(&x.want)
	default:
		x.entry, err = l.Cache.Get(&x.want)
	}
	if errors.Is(err, cache.ErrNotSliceable) {
		p.pass(x, l.Cache.Miss(&x.want))
		return
	}
	if err == nil && x.entry.Response.Manifest {
		err = p.renderManifest(x)
	}
	if err != nil {
		x.refuseFor(err)
	} else if x.entry.Response.Storable && x.entry.Response.Status != http.StatusPartialContent {
		l.Store.Ledger.Credit(x.want.URLKey(), 1, true, x.nowSec())
	}
}

// renderManifest puts the text that viewers get in place of the origin's, and notes who has loaded the title.
func (p *Pipeline) renderManifest(x *exchange) error {
	const minGzipBytes = 1 << 10
	shown, titleID, err := p.Library.LearnManifest(&x.want, x.entry, func() bool { return p.mayBeSubstituted(x) })
	if err != nil {
		return err
	}
	if titleID != 0 {
		shown = p.noteLoaded(x, titleID, shown)
	}
	x.text, x.derivation, x.undated = shown.Text, shown.Derivation, shown.IsSplit
	x.mayGzip = len(shown.Text) >= minGzipBytes && !x.entry.Response.NoTransform
	if x.mayGzip && !x.hasRange && httpcache.AcceptsGzip(x.encodings) {
		x.text, x.gzipped, x.derivation = shown.Gzipped(), true, x.derivation+"gzip"
	}
	return nil
}

// noteLoaded returns the manifest as this viewer is to get it.
func (p *Pipeline) noteLoaded(x *exchange, titleID uint64, shown *library.Rendering) *library.Rendering {
	p.Viewers.NoteLoaded(x.client, titleID)
	title := p.Library.Catalog.Title(titleID)
	if title == nil {
		return shown
	}
	p.Viewers.NoteListing(x.client, title, x.now)
	if p.Series != nil {
		_, query, _ := strings.Cut(x.want.URL, "?")
		p.Viewers.NoteManifestQuery(x.client, title.Audience, query)
	}
	if offline := p.withoutOmitted(x, title, shown); offline != nil {
		return offline
	}
	return p.thin(x, title, shown)
}

// withoutOmitted returns a manifest that lists only what was preloaded, if the rest cannot be fetched now, or else nil.
func (p *Pipeline) withoutOmitted(x *exchange, title *catalog.Title, shown *library.Rendering) *library.Rendering {
	l, omitted := p.Library, x.entry.Response.Omitted
	if len(omitted) == 0 || !title.HasVideoBesides(omitted) || l.OriginAnswers(p.credentials(x), x.want.URL) {
		return nil
	}
	offline := l.Without(x.want.Address, shown, omitted)
	x.bare = offline != nil
	return offline
}

// pass sends a request on with its conditions and its range. why is the reason in Cache-Status.
func (p *Pipeline) pass(x *exchange, why string) {
	l := p.Library
	x.forwarded = x.passedHeader()
	if x.is(http.MethodHead) { // it must describe what a GET would fetch
		x.forwarded.Delete("Range", "If-Range")
		x.forwarded.Set("Accept-Encoding", "identity")
	}
	var err error
	if x.entry, err = l.Cache.Forward(x.request.Method, &x.want, slices.Clone(x.request.Body)); err != nil {
		x.refuseFor(err)
		return
	}
	x.entry.Forward, x.verbatim = why, true
	if safe := x.is(http.MethodGet) || x.is(http.MethodHead) || x.is(http.MethodOptions); !safe && x.entry.Response.Status < http.StatusBadRequest {
		l.InvalidateAfterWrite(x.want.URL, x.entry.Response.Header)
	}
}
