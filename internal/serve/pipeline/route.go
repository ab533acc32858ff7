package pipeline

import (
	"errors"
	"net"
	"net/http"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/library"
)

// A kind is how a request is dealt with.
type kind uint8

const (
	answered     kind = iota // by the edge itself
	pass                     // to the origin as it is
	object                   // through the cache: a manifest, audio, a key
	wholeSegment             // a video segment of a known title, for which the policy may choose
	segmentPart              // HEAD or a range of such a segment
)

// routed is where a request leads.
type routed struct {
	kind   kind
	want   cache.Request // for the object that is asked for
	match  catalog.Match // if it is listed
	listed bool          // as a segment, in a manifest that has passed through
}

func (p *Pipeline) route(x *exchange) {
	address, err := p.Library.Origins.Address(x.request.Host, x.request.Target)
	address = manifest.WithoutParameters(address, func(name string) bool { return name == "CMCD" })
	x.want = cache.Request{Address: address, URL: p.Library.WithoutIgnored(address), Header: x.forwardedFunc, Directives: x.directives}
	x.want.WantsCORS = x.webOrigin != "" && len(x.settings.CORSOrigins) == 0
	switch {
	case len(x.settings.Allowed) > 0 && !x.settings.Allowed.Hold(x.client.Address): // behind a proxy, or connected before a reload
		x.refuse(http.StatusForbidden, front.NotAllowed)
	case x.is(http.MethodConnect), x.is(http.MethodTrace):
		x.refuse(http.StatusNotImplemented, "this method is not passed on")
	case err != nil:
		x.refuseFor(err)
	case x.looped:
		x.refuse(http.StatusLoopDetected, "this request has been here before; the origin must not lead back to the edge")
	case x.is(http.MethodOptions) && x.isOwnPreflight():
		x.own = front.Head{Status: http.StatusNoContent, Header: x.preflightFields()}
	case x.is(http.MethodOptions) && x.maxForwards() == 0:
		x.own.Status = http.StatusNoContent
	case x.is(http.MethodGet), x.is(http.MethodHead):
		p.routeRead(x)
	default:
		x.kind = pass
	}
}

func (p *Pipeline) routeRead(x *exchange) {
	loaded := func() []uint64 { return p.Viewers.Loaded(x.client) }
	if x.match, x.listed = p.Library.Catalog.Find(x.want.URL, x.now, loaded); !x.listed && p.routeRange(x, loaded) {
		return
	}
	if x.listed {
		x.want.Place = library.PlaceOf(&x.match)
	} else {
		p.Library.Catalog.NoteObject(x.want.URL)
	}
	switch {
	case !x.listed || !x.match.Video || x.match.Segment.Ranged, x.partial() && x.match.Reason() != "":
		x.kind = object
	case x.partial() || x.is(http.MethodHead):
		x.kind = segmentPart
	default:
		x.kind = wholeSegment
	}
}

// routeRange reports whether the request is for just the bytes of a video segment in a single file, and routes it as that segment.
func (p *Pipeline) routeRange(x *exchange, loaded func() []uint64) bool {
	if !x.hasRange || !x.byteRange.IsClosed() || !x.is(http.MethodGet) || x.conditions != (httpcache.Conditions{}) {
		return false
	}
	span := manifest.Span(x.byteRange)
	m, listed := p.Library.Catalog.Find(manifest.SpanURL(x.want.URL, span), x.now, loaded)
	if !listed || !m.Video {
		return false
	}
	w := &x.want
	w.Address, w.URL, w.Place, w.AsRange = manifest.SpanURL(w.Address, span), manifest.SpanURL(w.URL, span), library.PlaceOf(&m), true
	x.kind, x.match, x.listed = wholeSegment, m, true
	return true
}

// refuse makes the reply an error of the edge's own, which has no Cache-Status.
func (x *exchange) refuse(status int, cause string) {
	if x.entry != nil {
		x.entry.Close()
	}
	header, text := front.Refusal(cause)
	x.reply = reply{own: front.Head{Status: status, Header: header}, text: text}
}

func (x *exchange) refuseFor(err error) {
	var netErr net.Error
	switch {
	case errors.Is(err, origin.ErrNoRoute):
		x.refuse(http.StatusNotFound, err.Error())
	case errors.Is(err, origin.ErrDotSegment):
		x.refuse(http.StatusBadRequest, err.Error())
	case errors.Is(err, cache.ErrNotCached):
		x.refuse(http.StatusGatewayTimeout, err.Error())
	case errors.Is(err, origin.ErrTimeout), errors.As(err, &netErr) && netErr.Timeout():
		x.refuse(http.StatusGatewayTimeout, "the origin did not answer in time")
	default:
		x.refuse(http.StatusBadGateway, "the origin is unreachable or its answer is unusable; the edge's log has the cause")
	}
}
