package pipeline

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// open turns an offer into a reply. If that fails, it may note the cause and the origin's state in s.
func (s *search) open(o choice.Offer) (reply, bool) {
	if o.Rung != s.d.Request.Requested {
		r, cause := s.openOther(&s.others[o.Rung].Substitute, o.Source)
		s.strikeCause = cmp.Or(cause, s.strikeCause)
		return r, cause == ""
	}
	var e *cache.Entry
	switch o.Source {
	case choice.FromTranscoder:
		return s.fromTranscoder()
	case choice.FromStore:
		e = s.entries.hold(s.p.Cache.Lookup(&s.want, s.ArrivedAt))
	case choice.FromNeighbour:
		e = s.fromNeighbour()
	case choice.FromOrigin:
		e = s.fromOrigin()
	}
	switch {
	case e == nil:
		return reply{}, false
	case origin.IsFailure(e.Response.Status): // a stored one stands for the origin's answer while it is fresh
		s.noteFailure(reply{form: exact, entry: e})
		return reply{}, false
	case e.Response.Status != http.StatusOK || s.want.AsRange:
		return reply{form: exact, entry: e}, true
	}
	r, init := s.p.exactReply(s.requester, e, true)
	if s.proxied && s.viewer.Substituted() { // a caching proxy asks for the whole when its viewer resumes
		if last, found, _ := s.viewer.Recall(s.key); found && last.IsVirtual() {
			r.cutting = keptWhole
		}
	}
	s.viewer.Remember(viewer.Answer{Key: s.key, Init: init})
	return r, true
}

func (s *search) fromNeighbour() *cache.Entry {
	e, err := s.p.Cache.Get(untilFetched, s.p.Neighbours.Ask(&s.want))
	if err != nil {
		s.d.measured.Unmeasured = true // the time that this took says nothing of the next source
		return nil
	}
	s.d.noteAnswer(s.entries.hold(e))
	return e
}

func (s *search) fromOrigin() *cache.Entry {
	d := s.d
	s.want.Meter, s.want.Patience = d, s.patience()
	e, err := s.p.Cache.Get(untilFetched, &s.want)
	s.want.Patience = 0
	if errors.Is(err, cache.ErrLate) {
		s.noteLate()
		return nil
	}
	if d.record.Fetch == "" && !errors.Is(err, cache.ErrNotCached) {
		d.record.Fetch, d.measured.Joined = decisions.Joined, true
	}
	if err != nil {
		s.noteFailure(refusalFor(err))
		return nil
	}
	s.entries.hold(e)
	if !origin.IsFailure(e.Response.Status) {
		d.noteAnswer(e)
	}
	return e
}

func (s *search) fromTranscoder() (reply, bool) {
	t := s.p.Transcoder
	if s.awaitsTranscoder {
		s.d.measured.Unmeasured = true
		t.Make(s.p.Accepting, &s.match, s.ladder, s.p.credentials(s.target))
	}
	made, ok := t.Find(&s.match, s.ladder)
	if !ok {
		return reply{}, false
	}
	e := s.p.peek(s.target, made.SourceURL)
	if e == nil || e.Object.Version != made.Source || !e.Response.Satisfies(&s.directives, s.ArrivedAt) {
		t.Forget(&s.match)
		return reply{}, false
	}
	if cause := s.refusedByOrigin(&s.match, e, false); cause != "" {
		s.strikeCause = cause
		return reply{}, false
	}
	s.d.record.Source = decisions.Transcoded
	s.remember(viewer.Answer{Key: s.key, Kbps: s.match.Kbps})
	return reply{form: transcoded, entry: e, text: made.Body, standIn: standIn{kbps: s.match.Kbps}}, true
}

const leastPatience, mostPatience = time.Second, 5 * time.Second

// patience is how long the origin's first byte is waited for: half of the viewer's buffer, within limits. It is 0, for
// no limit, if nothing cached could stand in.
func (s *search) patience() time.Duration {
	if s.origin == choice.Late || !s.d.Rescues() ||
		!slices.ContainsFunc(s.d.Offers, func(o choice.Offer) bool { return o.Source != choice.FromOrigin }) {
		return 0
	}
	return min(max(duration(s.d.record.BufferSec/2), leastPatience), mostPatience)
}

func (s *search) noteLate() {
	s.origin, s.d.measured.Unmeasured = choice.Late, true
	s.p.Core.Site.NoteFetch(site.FetchTiming{Origin: s.d.Request.Origin, WaitSec: time.Since(s.ArrivedAt).Seconds()},
		clock.NowSec())
}

// noteFailure keeps what the origin gave, to be passed on if nothing can stand in.
func (s *search) noteFailure(r reply) {
	s.origin = choice.Failed
	s.failure = r
	s.d.measured.Unmeasured = true
	s.d.Strike(s.d.Request.Requested, choice.FromOrigin)
}
