package pipeline

import (
	"errors"
	"net/http"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// A source is somewhere that the bytes of a segment can come from.
type source interface {
	// open makes an offer the exchange's reply. If it cannot, it leaves the reply empty, and may give a cause for the log.
	open(p *Pipeline, x *exchange, o agent.Offer) (cause string, opened bool)
}

var sources = [...]source{
	agent.FromStore:      storeSource{},
	agent.FromTranscoder: transcoderSource{},
	agent.FromNeighbour:  neighbourSource{},
	agent.FromOrigin:     originSource{},
}

type storeSource struct{}

func (storeSource) open(p *Pipeline, x *exchange, o agent.Offer) (string, bool) {
	if o.Key != x.key {
		return p.openSubstitute(x, &x.substitutes[o.Rung])
	}
	e := p.Library.Cache.Lookup(&x.want, x.now)
	switch {
	case e == nil:
		return "", false
	case origin.IsFailure(e.Response.Status): // it stands for the origin's answer while it is fresh
		x.originFailure, x.struck = e, append(x.struck, agent.Offer{Rung: o.Rung, Source: agent.FromOrigin})
		return "", false
	}
	p.useExact(x, e)
	return "", true
}

type transcoderSource struct{}

func (transcoderSource) open(p *Pipeline, x *exchange, _ agent.Offer) (string, bool) {
	if x.awaitsTranscoder {
		x.delivery.measured.Unmeasured = true
		p.Transcoder.Make(p.Accepting, &x.match, x.ladder, p.credentials(x))
	}
	made, ok := p.Transcoder.Find(&x.match, x.ladder)
	if !ok {
		return "", false
	}
	e := p.peek(x, made.SourceURL)
	if e == nil || e.Object.Version != made.Source || !e.Response.Satisfies(&x.directives, x.now) {
		if e != nil {
			e.Close()
		}
		p.Transcoder.Forget(&x.match)
		return "", false
	}
	x.entry, x.text, x.virtualKbps, x.transcoded = e, made.Body, x.match.Kbps, true
	x.delivery.record.Source = decisions.Transcoded
	x.viewer.Remember(viewer.Answer{Key: x.key, Kbps: x.match.Kbps})
	return "", true
}

type neighbourSource struct{}

func (neighbourSource) open(p *Pipeline, x *exchange, o agent.Offer) (string, bool) {
	l, d := p.Library, x.delivery
	if o.Key == x.key {
		e, err := l.Cache.Get(l.AtNeighbour(&x.want))
		if err != nil {
			d.measured.Unmeasured = true // the time that this took says nothing of the next source
			return "", false
		}
		d.noteAnswer(e)
		p.useExact(x, e)
		return "", true
	}
	// Another rendition is stored here first, for it is checked whole before its first byte is sent.
	substitute := &x.substitutes[o.Rung]
	r := l.RequestLike(substitute.URL(), x.borrowedHeader())
	r.Place, r.Background = x.want.Place, true
	_, _ = l.Cache.Fill(l.AtNeighbour(r)) // it is found stored, or not
	d.measured.OriginWaitSec = time.Since(x.now).Seconds()
	cause, opened := p.openSubstitute(x, substitute)
	if opened {
		x.entry.Forward, d.record.Source = "uri-miss", decisions.Neighbour
	}
	return cause, opened
}

type originSource struct{}

func (originSource) open(p *Pipeline, x *exchange, _ agent.Offer) (string, bool) {
	d := x.delivery
	x.want.Meter = d
	e, err := p.Library.Cache.Get(&x.want)
	if d.record.Fetch == "" && !errors.Is(err, cache.ErrNotCached) {
		d.record.Fetch, d.measured.Joined = decisions.Joined, true
	}
	if err != nil || origin.IsFailure(e.Response.Status) {
		x.originFailure, x.originErr, d.measured.Unmeasured = e, err, true
		return "", false
	}
	if d.noteAnswer(e); !d.measured.Unmeasured && !d.measured.Joined {
		oldNS := p.originWaitNS.Load()
		p.originWaitNS.Store(oldNS + (int64(d.measured.OriginWaitSec*1e9)-oldNS)/4)
	}
	p.useExact(x, e)
	return "", true
}

// useExact makes the requested rendition the reply.
func (p *Pipeline) useExact(x *exchange, e *cache.Entry) {
	if x.entry = e; e.Response.Status == http.StatusOK {
		x.viewer.Remember(viewer.Answer{Key: x.key, Init: p.addParameterSets(x)})
	}
}

// peek returns what is stored at another key for this viewer, or nil.
func (p *Pipeline) peek(x *exchange, url string) *cache.Entry {
	r := x.want
	r.URL = url
	return p.Library.Cache.Peek(&r)
}

// openSubstitute makes the reply a virtual hit, or says why the cached bytes are unfit for that.
func (p *Pipeline) openSubstitute(x *exchange, substitute *catalog.Substitute) (cause string, opened bool) {
	url := substitute.URL()
	e := p.peek(x, url)
	if e == nil {
		return "the chosen rendition had left the cache, or varies on this request", false
	}
	x.entry = e // so that it is closed also after a panic
	shape := p.Library.ShapeOf(e, substitute.Init, true)
	switch staleness := e.Response.Staleness(x.now); {
	case shape.Fault != "":
		cause = shape.Fault
		p.Library.Store.MarkUnfit(e.Object)
	case staleness >= 0 && (!p.Library.Origins.Down(x.want.Address) || staleness >= e.Response.StaleIfError):
		cause = "the chosen rendition was stale"
	case staleness < 0 && !e.Response.Satisfies(&x.directives, x.now):
		cause = "the request's Cache-Control rules it out"
	default:
		cause = x.match.Misfit(shape.StartSec, shape.Transport)
	}
	if cause != "" {
		x.entry = nil
		e.Close()
		return cause, false
	}
	substitute.Saw(shape.StartSec, shape.Transport)
	x.plan, x.virtualKbps = shape.Plan, substitute.Kbps
	x.viewer.Remember(viewer.Answer{Key: x.key, Init: substitute.Init, Kbps: substitute.Kbps, URL: url, Version: e.Object.Version})
	if x.originHasFailed() {
		e.Forward = "uri-miss"
	}
	if x.originFailure != nil {
		e.OriginStatus = x.originFailure.OriginStatus
	}
	return "", true
}
