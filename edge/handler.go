package edge

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"runtime/debug"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

func (s *Server) handle(ctx *fasthttp.RequestCtx) {
	x := s.newExchange(ctx)
	defer func() {
		if cause := recover(); cause != nil {
			s.config.Logger.Error("a request failed on a fault in nearhit; please report it", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
			ctx.Response.Reset()
			ctx.SetConnectionClose()
			ctx.SetStatusCode(http.StatusInternalServerError)
		}
	}()
	switch err := x.locate(); {
	case ctx.IsConnect(), ctx.IsTrace():
		x.fail(http.StatusNotImplemented, "this method is not passed on")
	case err != nil:
		x.failFor(err)
	case x.looped:
		x.fail(http.StatusLoopDetected, "this request has been here before; the origin must not lead back to the edge")
	case ctx.IsOptions() && x.answerPreflight():
	case ctx.IsOptions() && x.maxForwards() == 0:
		ctx.SetStatusCode(http.StatusNoContent)
	case ctx.IsGet(), ctx.IsHead():
		x.get()
	default:
		x.forward("method")
	}
	if !x.streaming {
		x.finish(x.sendErr)
	}
}

func (x *exchange) get() {
	m, known := x.catalog.Find(x.URL, x.now, x.loadedTitles)
	if known {
		x.Place = placeOf(&m)
		x.tryNeighbours(&x.Request)
	}
	switch {
	case x.partial() && x.manifests.isGrowing(x.URL):
		x.forward("bypass")
	case known && m.Video:
		x.serveSegment(&m)
	default:
		if known && !x.partial() {
			x.submit(x.wishNext(&m))
		}
		x.serveObject(known)
	}
}

func placeOf(m *catalog.Match) cachepolicy.Place {
	return cachepolicy.Place{Title: m.Set.Title.Audience, PositionSec: m.PositionSec(), Live: m.Live}
}

func unixSec(t time.Time) float64 { return float64(t.UnixMicro()) / 1e6 }

// serveObject answers for anything but a video segment.
func (x *exchange) serveObject(isSegment bool) {
	var err error
	switch isManifest := manifest.NamedLike(x.URL); {
	case x.partial() && !isManifest && !isSegment:
		x.entry, err = x.cache.GetRange(&x.Request, x.byteRange, &x.conditions)
	case x.ctx.IsHead() && !isManifest && !x.Directives.OnlyIfCached:
		if x.entry = x.cache.Lookup(&x.Request, x.now); x.entry == nil {
			err = cache.ErrNotSliceable
		}
	default:
		x.entry, err = x.cache.Get(&x.Request)
	}
	if errors.Is(err, cache.ErrNotSliceable) {
		x.forward(x.cache.Miss(&x.Request))
		return
	}
	if err == nil && x.entry.Response.Manifest {
		err = x.prepareManifest()
	}
	if err != nil {
		x.failFor(err)
		return
	}
	if x.entry.Response.Storable {
		x.ledger.Credit(x.URLKey(), 1, true, unixSec(x.now))
	}
	x.send()
}

// forward passes a request on, with its conditions and its range. why is the reason in Cache-Status.
func (x *exchange) forward(why string) {
	if x.forwarded = x.passedHeader(); x.ctx.IsHead() { // it must describe what a GET would fetch
		x.forwarded = append(x.forwarded.Without("Range", "If-Range", "Accept-Encoding"), httpcache.Field{Name: "Accept-Encoding", Value: "identity"})
	}
	var err error
	if x.entry, err = x.cache.Forward(string(x.ctx.Method()), &x.Request, append([]byte(nil), x.ctx.PostBody()...)); err != nil {
		x.failFor(err)
		return
	}
	if !x.ctx.IsGet() && !x.ctx.IsHead() && !x.ctx.IsOptions() && x.entry.Response.Status < http.StatusBadRequest {
		if x.nearby(x.URLKey()) { // or every beacon would count as a purge
			x.distrustNeighbours(x.URL)
		}
		x.cache.DropFetch(x.URL)
		x.invalidate(x.URL) // RFC 9111, section 4.4
	}
	x.entry.Forward, x.verbatim = why, true
	x.send()
}

func (x *exchange) failFor(err error) {
	var netErr net.Error
	switch {
	case errors.Is(err, origin.ErrNoRoute):
		x.fail(http.StatusNotFound, err.Error())
	case errors.Is(err, origin.ErrDotSegment):
		x.fail(http.StatusBadRequest, err.Error())
	case errors.Is(err, cache.ErrNotCached):
		x.fail(http.StatusGatewayTimeout, err.Error())
	case errors.Is(err, origin.ErrTimeout), errors.As(err, &netErr) && netErr.Timeout():
		x.fail(http.StatusGatewayTimeout, "the origin did not answer in time")
	default:
		x.fail(http.StatusBadGateway, "the origin is unreachable or its answer is unusable; the edge's log has the cause")
	}
}

// fail answers with an error of the edge's own, which has no Cache-Status.
func (x *exchange) fail(status int, cause string) {
	writeError(x.ctx, status, cause)
	x.addCORS("")
}

func writeError(ctx *fasthttp.RequestCtx, status int, cause string) {
	ctx.SetStatusCode(status)
	ctx.SetContentType("text/plain; charset=utf-8")
	ctx.Response.Header.Set("Cache-Control", "no-store")
	ctx.SetBodyString("nearhit: " + cause + "\n")
}

// refuse answers a request that fasthttp could not read.
func refuse(ctx *fasthttp.RequestCtx, err error) {
	var small *fasthttp.ErrSmallBuffer
	var netErr net.Error
	switch {
	case errors.As(err, &small):
		writeError(ctx, http.StatusRequestHeaderFieldsTooLarge, fmt.Sprintf("the URL and headers are longer than %d bytes", maxHeaderBytes))
	case errors.Is(err, fasthttp.ErrBodyTooLarge):
		writeError(ctx, http.StatusRequestEntityTooLarge, fmt.Sprintf("the request's body is longer than %d bytes", maxRequestBodyBytes))
	case errors.As(err, &netErr) && netErr.Timeout():
		writeError(ctx, http.StatusRequestTimeout, "the request did not arrive in time")
	default:
		writeError(ctx, http.StatusBadRequest, "the request is not valid HTTP/1")
	}
}

// quietLogger keeps fasthttp's notes on single connections out of an ordinary log.
type quietLogger struct{ *slog.Logger }

func (l quietLogger) Printf(format string, args ...any) { l.Debug(fmt.Sprintf(format, args...)) }
