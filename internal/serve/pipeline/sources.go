package pipeline

import (
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/serve/library"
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
	if cause := p.refusedByOrigin(x, &x.match, e); cause != "" {
		e.Close()
		return cause, false
	}
	p.Viewers.NoteReplaced(x.key)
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

func (originSource) open(p *Pipeline, x *exchange, o agent.Offer) (string, bool) {
	if o.Key != x.key {
		return p.fetchSubstitute(x, &x.substitutes[o.Rung])
	}
	d := x.delivery
	x.want.Meter, x.want.Patience = d, x.patience()
	e, err := p.Library.Cache.Get(&x.want)
	x.want.Patience = 0
	if errors.Is(err, cache.ErrLate) {
		p.noteLate(x)
		return "", false
	}
	if d.record.Fetch == "" && !errors.Is(err, cache.ErrNotCached) {
		d.record.Fetch, d.measured.Joined = decisions.Joined, true
	}
	if err != nil || origin.IsFailure(e.Response.Status) {
		x.originFailure, x.originErr, d.measured.Unmeasured = e, err, true
		return "", false
	}
	d.noteAnswer(e)
	if !d.measured.Unmeasured && !d.measured.Joined {
		oldNS := p.originWaitNS.Load()
		p.originWaitNS.Store(oldNS + (int64(d.measured.OriginWaitSec*1e9)-oldNS)/4)
	}
	p.useExact(x, e)
	return "", true
}

const leastPatience, mostPatience = time.Second, 5 * time.Second

// patience is how long the origin's first byte is waited for: half of the viewer's buffer, within limits. It is 0, for no limit, if nothing cached could stand in.
func (x *exchange) patience() time.Duration {
	if x.originLate || x.settings.Shadow || x.settings.Policy.Name() == "exact" || agent.IsBaseline(x.settings.Policy) ||
		!slices.ContainsFunc(x.offers, func(o agent.Offer) bool { return o.Source != agent.FromOrigin }) {
		return 0
	}
	return min(max(time.Duration(x.delivery.record.BufferSec/2*float64(time.Second)), leastPatience), mostPatience)
}

func (p *Pipeline) noteLate(x *exchange) {
	d := x.delivery
	x.originLate, d.measured.Unmeasured = true, true
	p.Library.Agent.NoteFetch(agent.FetchTiming{Origin: d.request.Origin, WaitSec: time.Since(x.now).Seconds()}, library.UnixSec(time.Now()))
}

// useExact makes the requested rendition the reply.
func (p *Pipeline) useExact(x *exchange, e *cache.Entry) {
	x.entry = e
	if e.Response.Status == http.StatusOK && !x.want.AsRange {
		if x.proxied && x.viewer.Substituted.Load() { // a caching proxy asks for the whole when its viewer resumes
			last, found, _ := x.viewer.Recall(x.key)
			x.uncut = found && last.IsVirtual()
		}
		x.viewer.Remember(viewer.Answer{Key: x.key, Init: p.addParameterSets(x)})
	}
}

// peek returns what is stored at another key for this viewer, or nil.
func (p *Pipeline) peek(x *exchange, url string) *cache.Entry {
	r := x.want
	r.URL = url
	return p.Library.Cache.Peek(&r)
}
