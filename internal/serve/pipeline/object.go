package pipeline

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/guard"
	"github.com/nearhit/nearhit/internal/serve/preloads"
)

// openObject opens anything but a video segment. There is no choice of rendition to make.
func (p *Pipeline) openObject(t *target) reply {
	if t.listed && !t.partial() && !t.match.Segment.Ranged {
		p.Prefetcher.Submit(p.nextRequest(t))
	}
	if t.listed || manifest.NamedLike(t.want.URL) {
		t.want.Watching = p.Viewers.Client(t.device).IsWatching(t.ArrivedAt)
	}
	if page := p.Preloads.Page(t.want.URLKey()); page != nil && !t.directives.OnlyIfCached {
		return p.openPreloaded(t, page)
	}
	var e *cache.Entry
	var err error
	_, _, isSpan := manifest.CutSpan(t.want.URL)
	switch isManifest := manifest.NamedLike(t.want.URL); {
	case t.partial() && !isManifest:
		e, err = p.Cache.GetRange(untilFetched, &t.want, t.byteRange, &t.conditions)
	case t.is(http.MethodHead) && !isManifest && !isSpan && !t.directives.OnlyIfCached:
		e = p.Cache.Lookup(&t.want, t.ArrivedAt)
		if e == nil {
			err = cache.ErrNotSliceable
		}
	case t.listed:
		e, err = p.Neighbours.GetNearest(untilFetched, &t.want)
	case isManifest || isSpan:
		e, err = p.Cache.Get(untilFetched, &t.want)
	default: // a browser opens a film with a range from its start
		isFilm := t.hasRange && !manifest.NamedLikeSegment(t.want.URL)
		e, err = p.Cache.GetFile(t.waitContext(), &t.want, isFilm)
	}
	if errors.Is(err, cache.ErrNotSliceable) {
		return p.pass(t, p.Cache.Miss(&t.want))
	} else if err != nil {
		return refusalFor(err)
	}
	return p.replyWith(t, e)
}

// openPreloaded answers with the origin's manifest while the origin answers, and else with one that names only what was
// preloaded.
func (p *Pipeline) openPreloaded(t *target, page *preloads.Page) reply {
	response := page.Response
	response.Preloaded, response.Incomparable = true, true
	own := cache.EntryOf(page.Key, &response, []byte(page.Text))
	if page.Response.OpenedByOperator || p.Cache.Origins.Down(t.want.Address) {
		return p.replyWith(t, own)
	}
	want := t.want
	if !page.Response.IsGuarded() {
		want.Patience = cache.PreloadedPatience
	}
	e, err := p.Cache.Get(untilFetched, &want)
	if err != nil {
		return p.replyWith(t, own)
	}
	r := e.Response
	toPortal := r.Status/100 == 3 && page.Response.Status == http.StatusOK &&
		!manifest.NamedLike(r.Header.Get("Location"))
	if origin.IsFailure(r.Status) || r.Status == http.StatusNetworkAuthenticationRequired ||
		r.Refusal == httpcache.Page || toPortal || e.Detail != "" ||
		(e.Object != nil && e.OriginStatus == 0 && e.Object.Version != own.Object.Version &&
			!p.Inquiries.OriginAnswers(p.credentials(t), t.want.URL)) {
		e.Close()
		e = own
	} else if r.IsGuarded() && e.OriginStatus == 0 && p.Guard.Judge(&t.want, e) == guard.Unanswered {
		e.Close()
		e = own // which the guard gives to those who have the credentials that it was preloaded with
	}
	return p.replyWith(t, e)
}

func (p *Pipeline) replyWith(t *target, e *cache.Entry) reply {
	t.entries.hold(e)
	if e.Response.Storable && e.Response.Status != http.StatusPartialContent {
		p.Cache.Store.Ledger.Credit(t.want.URLKey(), 1, true, t.nowSec())
	}
	if e.Response.Manifest {
		return p.openManifest(t, e)
	}
	if text := p.steeringManifest(t, e); text != nil {
		return reply{form: exact, entry: e, text: text, derivation: fmt.Sprintf("%08x", store.VersionOf(text).Checksum)}
	}
	return p.withRoom(t, reply{form: exact, entry: e})
}

// pass sends a GET or a HEAD on with its conditions and its range. why is the reason in Cache-Status.
func (p *Pipeline) pass(t *target, why string) reply {
	want, header := t.want, t.passedHeader()
	if t.is(http.MethodHead) { // it must describe what a GET would fetch
		header.Delete("Range", "If-Range")
		header.Set("Accept-Encoding", "identity")
	}
	want.Header = func() httpcache.Header { return header }
	e, err := p.Cache.Forward(t.waitContext(), t.Method, &want)
	if err != nil {
		return refusalFor(err)
	}
	t.entries.hold(e).Forward = why
	return reply{form: passed, entry: e}
}
