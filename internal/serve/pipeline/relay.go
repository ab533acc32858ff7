package pipeline

import (
	"context"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/serve/front"
)

// This file passes on what is no request for an object: writes and uploads, WebSockets, and streams of events.

// wantsWebSocket is true only in HTTP/1.1. A browser falls back to that, because the other protocols do not offer one
// here.
func (q *query) wantsWebSocket() bool {
	return q.Duplex != nil && strings.EqualFold(q.upgrade, "websocket") &&
		strings.Contains(strings.ToLower(q.Header.Get("Connection")), "upgrade")
}

// isOpenEnded reports whether the response would go on for as long as the viewer stays.
func (q *query) isOpenEnded() bool { return q.wantsEvents || q.wantsWebSocket() }

func (p *Pipeline) relay(t *target) reply {
	want, header := t.want, t.passedHeader()
	if t.wantsWebSocket() {
		header.Add("Connection", "Upgrade")
		header.Add("Upgrade", "websocket")
	}
	want.Header = func() httpcache.Header { return header }
	var upload origin.Upload
	if t.Body != nil {
		upload = origin.Upload{Reader: t.Body, SizeBytes: t.Body.SizeBytes}
	}
	parent := context.Background()
	if t.isOpenEnded() { // a shutdown would wait for it in vain, and its viewer connects again
		parent = p.Accepting
	}
	e, err := p.Cache.Relay(t.whileViewerWaits(parent), t.Method, &want, upload)
	if err != nil {
		return refusalFor(err)
	}
	t.entries.hold(e).Forward = "method"
	if e.Response.Status == http.StatusSwitchingProtocols && (!t.wantsWebSocket() || e.Upstream() == nil) {
		return refusal(http.StatusBadGateway, "the origin has switched to a protocol that was not asked for")
	}
	if t.is(http.MethodGet) {
		e.Forward = "bypass"
	} else if !t.is(http.MethodOptions) && e.Response.Status < http.StatusBadRequest {
		p.Purger.InvalidateAfterWrite(want.URL, e.Response.Header)
	}
	return reply{form: passed, entry: e}
}

// waitContext needs to watch the viewer only where the origin's timeout does not bound the wait.
func (t *target) waitContext() context.Context {
	if !t.want.Unhurried {
		return untilFetched
	}
	return t.whileViewerWaits(untilFetched)
}

// whileViewerWaits returns a context that ends with the exchange, or soon after the viewer has gone.
func (q *query) whileViewerWaits(parent context.Context) context.Context {
	const lookEvery = 2 * time.Second
	if q.endWait != nil { // an earlier attempt has been given up
		q.endWait()
	}
	ctx, cancel := context.WithCancel(parent)
	q.endWait = cancel
	line, gone := q.Line, q.Gone
	var look func()
	look = func() {
		select {
		case <-ctx.Done():
		case <-gone:
			cancel()
		default:
			if !line.IsOpen() {
				cancel()
			}
			time.AfterFunc(lookEvery, look)
		}
	}
	time.AfterFunc(lookEvery, look)
	return ctx
}

// tunnel carries a WebSocket both ways, until either side ends it.
func tunnel(responder front.Responder, q *query, r *reply, s *shaped) (sent receipt) {
	s.head.Header.Add("Connection", "Upgrade")
	s.head.Header.Add("Upgrade", "websocket")
	responder.Start(s.head)
	_ = q.Duplex.SetReadDeadline(time.Time{})
	viewer := q.Duplex
	upstream := r.entry.Upstream()
	endWait := q.endWait
	copied := make(chan struct{})
	go func() {
		defer close(copied)
		defer endWait()
		_, _ = io.Copy(upstream, viewer) // either side may end it at any time
	}()
	_ = r.entry.Send(responder, 0, -1)
	sent.bodyBytes, _ = responder.End(nil)
	_ = viewer.SetReadDeadline(time.Unix(1, 0))
	q.entries.drop(r.entry) // which also ends a write to the origin
	<-copied
	return sent
}
