package pipeline

import (
	"net/http"
	"strings"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/devicetest"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/library"
)

// A kind is how a request is dealt with.
type kind uint8

const (
	answered     kind = iota // by the edge itself
	relayed                  // to the origin as it is
	object                   // through the cache: a manifest, audio, a key
	wholeSegment             // a video segment of a known title, for which the policy may choose
	segmentPart              // HEAD or a range of such a segment
)

// A target is where a request leads.
type target struct {
	*query
	kind   kind
	want   cache.Request // for the object that is asked for
	match  catalog.Match // if it is listed
	listed bool          // as a segment, in a manifest that has passed through
}

// route returns a reply if the edge answers by itself.
func (p *Pipeline) route(q *query, forwarded func() httpcache.Header) (t target, own reply) {
	address, err := p.Cache.Origins.Address(q.Host, q.Target)
	address = manifest.WithoutParameters(address, func(name string) bool { return name == "CMCD" })
	t = target{
		query: q,
		want: cache.Request{
			Address:    address,
			URL:        p.Keys.OfAddress(address),
			Header:     forwarded,
			Directives: q.directives,
		},
	}
	t.want.HasToken = p.Keys.Tokens.Shared(address) != address
	t.want.WantsCORS = q.webOrigin != "" && len(q.settings.CORSOrigins) == 0
	switch {
	case len(q.settings.Allowed) > 0 && !q.settings.Allowed.Hold(q.device.Address):
		// behind a proxy, or connected before a reload
		own = refusal(http.StatusForbidden, front.NotAllowed)
	case q.is(http.MethodConnect), q.is(http.MethodTrace):
		own = refusal(http.StatusNotImplemented, "this method is not passed on")
	case strings.HasPrefix(q.Target, devicetest.Prefix):
		own = p.answerDeviceTest(q)
	case err != nil:
		own = refusalFor(err)
	case q.looped:
		own = refusal(http.StatusLoopDetected,
			"this request has been here before; the origin must not lead back to the edge")
	case q.is(http.MethodOptions) && q.isOwnPreflight():
		own.own = front.Head{Status: http.StatusNoContent, Header: q.preflightFields()}
	case q.is(http.MethodOptions) && q.maxForwards() == 0:
		own.own.Status = http.StatusNoContent
	case q.is(http.MethodGet) && !q.isOpenEnded(), q.is(http.MethodHead):
		p.routeRead(&t)
	default:
		t.kind = relayed
	}
	return t, own
}

func (p *Pipeline) routeRead(t *target) {
	t.match, t.listed = p.find(t.query, t.want.URL)
	if !t.listed && p.routeRange(t) {
		return
	}
	if t.listed {
		library.ForSegment(&t.want, &t.match, backhaul.Waiting)
		t.want.URLKey() // which it remembers
	} else {
		p.Catalog.NoteObject(t.want.URL)
		t.want.Unhurried = !manifest.NamedLike(t.want.URL) && !manifest.NamedLikeMedia(t.want.URL, "")
		// A token could not be looked for in a compressed answer.
		t.passesEncodings = t.want.Unhurried && t.encodings != "" && !t.hasRange && t.want.Address == t.want.URL
	}
	switch {
	case !t.listed || !t.match.Video || t.match.Segment.Ranged, t.partial() && t.match.Reason() != "":
		t.kind = object
	case t.partial() || t.is(http.MethodHead):
		t.kind = segmentPart
	default:
		t.kind = wholeSegment
	}
}

// routeRange reports whether the request is for just the bytes of a video segment in a single file, and routes it as
// that segment.
func (p *Pipeline) routeRange(t *target) bool {
	if !t.hasRange || !t.byteRange.IsClosed() || !t.is(http.MethodGet) || t.conditions != (httpcache.Conditions{}) {
		return false
	}
	span := manifest.Span(t.byteRange)
	m, listed := p.find(t.query, manifest.SpanURL(t.want.URL, span))
	if !listed || !m.Video {
		return false
	}
	w := &t.want
	w.Address, w.URL, w.AsRange = manifest.SpanURL(w.Address, span), manifest.SpanURL(w.URL, span), true
	library.ForSegment(w, &m, backhaul.Waiting)
	t.kind = wholeSegment
	t.match = m
	t.listed = true
	w.URLKey()
	return true
}

// find returns a segment as it is in the manifest that this viewer most likely plays.
func (p *Pipeline) find(q *query, url string) (catalog.Match, bool) {
	m, listed := p.Catalog.Find(url, q.ArrivedAt, func() []uint64 { return p.Viewers.Client(q.device).Loaded() })
	return m.Among(func(candidate *catalog.Match) float64 {
		ask := q.askFor(candidate)
		return p.Viewers.Client(q.device).Claim(candidate, &ask)
	}), listed
}
