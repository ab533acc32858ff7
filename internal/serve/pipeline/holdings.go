package pipeline

import (
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/media/catalog"
)

// findings are what one listing of the offers has found out about the other rungs.
type findings struct {
	others  []other // by rung; nil until one is looked at
	refusal string  // why the last that was passed over cannot be had
	hit     bool    // the requested rendition is offered from the store
}

// An other is the segment in another rung.
type other struct {
	catalog.Substitute
	key   store.Key
	unfit bool // it cannot stand in
}

// Offer implements choice.Holdings.
func (s *search) Offer(rung int, source choice.Source) (o choice.Offer, ok bool) {
	if rung != s.d.Request.Requested {
		return s.offerOther(rung, source)
	}
	o.Key = s.key
	switch source {
	case choice.FromStore:
		o.SizeBytes, s.hit = s.p.Cache.Store.Size(s.key)
		return o, s.hit
	case choice.FromTranscoder:
		if !s.mayTranscode() {
			return o, false
		}
		_, made := s.p.Transcoder.Find(&s.match, s.ladder)
		return o, made || s.awaitsTranscoder
	case choice.FromNeighbour:
		return o, s.p.Neighbours.MayLend(&s.want)
	default:
		o.Arriving = s.p.Cache.Fetching(s.key)
		return o, true
	}
}

func (s *search) offerOther(rung int, source choice.Source) (o choice.Offer, ok bool) {
	if s.others == nil {
		s.findOthers()
	}
	c, m := s.p.Cache, &s.others[rung]
	if m.Rendition == nil {
		return o, false
	}
	o.Key = m.key
	switch source {
	case choice.FromStore:
		o.SizeBytes, ok = c.Store.Substitute(o.Key)
	case choice.FromNeighbour:
		ok = s.p.Neighbours.Hold(o.Key)
	default:
		ok, o.Arriving = !c.Store.Has(o.Key) && s.mayFetch(&m.Match), c.Fetching(o.Key)
	}
	if !ok {
		return o, false
	}
	if source != choice.FromOrigin {
		s.d.record.CachedKbps = append(s.d.record.CachedKbps, m.Kbps)
	}
	const rounding = 1.001
	switch step, limits := rung-s.d.Request.Requested, s.settings; {
	case !s.client.Lists(m.Rendition):
		s.refusal = "the cached renditions are not known to be in this viewer's manifest"
		s.boundBy |= choice.ByEntitlement
	case limits.MaxStepUp != NoLimit && step > limits.MaxStepUp,
		limits.MaxStepDown != NoLimit && -step > limits.MaxStepDown:
		s.refusal = "the cached renditions are beyond the step limit"
	case s.cmcd.TopKbps > 0 && m.Kbps > s.cmcd.TopKbps*rounding+1:
		s.refusal = "the cached renditions are above the player's top bitrate"
	default:
		return o, true
	}
	return o, false
}

// findOthers leaves the rungs empty that cannot answer this request.
func (s *search) findOthers() {
	s.others = make([]other, len(s.rungs))
	s.refusal = s.needsExact()
	if s.refusal != "" {
		return
	}
	for i, rung := range s.rungs {
		if i == s.d.Request.Requested {
			continue
		}
		if substitute, reason := s.p.Catalog.Substitute(&s.match, s.ladder, rung); reason != "" {
			s.refusal, s.others[i].unfit = reason, true
		} else {
			s.others[i] = other{Substitute: substitute, key: store.KeyOf(substitute.URL())}
		}
	}
}

// CachedAhead implements choice.Holdings.
func (s *search) CachedAhead(rung int) uint8 {
	if rung == s.d.Request.Requested {
		return s.p.cachedAhead(s.match)
	}
	return s.p.cachedAhead(s.others[rung].Match)
}

func (p *Pipeline) cachedAhead(m catalog.Match) (bits uint8) {
	for i := range agent.Lookahead {
		var ok bool
		m, ok = p.Catalog.Next(&m)
		if !ok {
			break
		}
		if p.Cache.Store.Has(store.KeyOf(m.URL())) {
			bits |= 1 << i
		}
	}
	return bits
}

// mayFetch reports whether another rung may be fetched in the viewer's name. It may not if that is of no use to others
// or the origin is down, if the rung has failed this viewer before, or if its URLs may hold another viewer's token.
func (s *search) mayFetch(m *catalog.Match) bool {
	return !s.directives.NoStore && s.viewer.Storable() && s.origin != choice.Down && s.viewer.Fetchable(m.Kbps) &&
		m.IsFetchable() &&
		(!s.want.HasToken || s.p.credentials(s.target).Signs(m.URL()))
}

// needsExact says why this request can only be answered with its own rendition, or is empty.
func (s *search) needsExact() string {
	switch d := &s.directives; {
	case s.conditional():
		return "the request is conditional"
	case d.NoCache || d.NoTransform || d.OnlyIfCached || d.MaxAge == 0:
		return "the request's Cache-Control rules it out"
	case !s.hit && s.p.Cache.Store.Has(s.key) && s.origin != choice.Failed && s.origin != choice.Down:
		return "a stored copy needed the origin's confirmation"
	}
	return ""
}

func (s *search) mayTranscode() bool {
	return s.settings.Transcode && s.treatment.Switchable() && s.needsExact() == ""
}

// transcodingIsQuicker compares the times for a request that the policy would fetch.
func (s *search) transcodingIsQuicker() bool {
	if !s.mayTranscode() || s.p.Transcoder.Free() == 0 {
		return false
	}
	obs := &s.d.Observation
	fetch := obs.Options[s.d.Chosen]
	sendSec := obs.RoundTripSec + float64(fetch.SizeBytes)*8/1e6/obs.AccessMbps
	return s.p.Transcoder.ExpectedSec(obs.SegmentSec)+sendSec < fetch.DownloadSec
}
