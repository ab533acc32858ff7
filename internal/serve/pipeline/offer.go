package pipeline

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
)

// offer lists every way to answer that has not been struck, the best for each rung first.
// It reads only what is in memory.
func (p *Pipeline) offer(x *exchange) {
	l, d := p.Library, x.delivery
	x.offers, x.refusal = x.offers[:0], ""
	own := func(source agent.Source) {
		x.propose(agent.Offer{Rung: d.request.Requested, Source: source, Key: x.key, Arriving: source == agent.FromOrigin && l.Cache.Fetching(x.key)})
	}
	if l.Store.Has(x.key) {
		own(agent.FromStore)
	}
	x.isHit = len(x.offers) > 0
	x.wide = x.ladder.Reason == "" && !x.originLate && !x.originHasFailed() && d.weighs()
	switch {
	case x.isHit && !x.wide:
		return
	case x.isHit:
		x.offers[0].SizeBytes, _ = l.Store.Substitute(x.key)
	case p.transcoderHas(x):
		own(agent.FromTranscoder)
		if len(x.offers) > 0 {
			return
		}
		fallthrough
	default:
		if l.MayBorrow(&x.want) {
			own(agent.FromNeighbour)
		}
		own(agent.FromOrigin)
	}
	ownOffers := len(x.offers)
	if x.refusal = cmp.Or(x.ladder.Reason, p.needsExact(x)); x.refusal == "" {
		x.refusal = p.offerSubstitutes(x)
	}
	for i := 0; i < ownOffers && x.refusal == ""; i++ {
		x.offers[i].CachedAhead = p.cachedAhead(x.match)
	}
}

// propose reports false for an offer that has been struck.
func (x *exchange) propose(o agent.Offer) bool {
	if x.isStruck(o) {
		return false
	}
	x.offers = append(x.offers, o)
	return true
}

// offerSubstitutes adds the other rungs that can stand in and are cached, here or nearby, or may be fetched. If there are none, it says why.
func (p *Pipeline) offerSubstitutes(x *exchange) (refusal string) {
	l, d := p.Library, x.delivery
	x.substitutes, d.record.CachedKbps = make([]catalog.Substitute, len(d.rungs)), d.record.CachedKbps[:0]
	offered, fetches := false, x.wide && p.mayFetchOthers(x)
	for i, rung := range d.rungs {
		if i == d.request.Requested {
			continue
		}
		substitute, reason := l.Catalog.Substitute(&x.match, x.ladder, rung)
		if reason != "" {
			refusal, x.unfitRungs = reason, x.unfitRungs|1<<i
			continue
		}
		o := agent.Offer{Rung: i, Source: agent.FromStore, Key: store.KeyOf(substitute.URL())}
		var cached bool
		o.SizeBytes, cached = l.Store.Substitute(o.Key)
		switch {
		case cached:
		case l.Nearby(o.Key):
			o.Source, o.SizeBytes = agent.FromNeighbour, int64(substitute.Kbps*1e3/8*substitute.Segment.DurationSec)
		case fetches && !l.Store.Has(o.Key) && x.mayFetch(&substitute.Match):
			o.Source, o.Arriving = agent.FromOrigin, l.Cache.Fetching(o.Key)
		default:
			continue
		}
		if o.Source != agent.FromOrigin {
			d.record.CachedKbps = append(d.record.CachedKbps, substitute.Kbps)
		}
		if !p.Viewers.Lists(x.client, substitute.Rendition) {
			refusal, x.boundBy = "the cached renditions are not known to be in this viewer's manifest", x.boundBy|agent.ByEntitlement
			continue
		}
		if reason = x.beyondLimits(i-d.request.Requested, substitute.Kbps); reason != "" {
			refusal = reason
			continue
		}
		x.substitutes[i], o.CachedAhead = substitute, p.cachedAhead(substitute.Match)
		offered = x.propose(o) || offered
	}
	if offered {
		return ""
	}
	return cmp.Or(refusal, "no other rendition is cached")
}

// mayFetchOthers reports false if what is fetched for this viewer is of no use to others, or the origin is down.
func (p *Pipeline) mayFetchOthers(x *exchange) bool {
	return !x.directives.NoStore && p.Viewers.Storable(x.client, x.match.Set.Title.Audience) && !p.Library.Origins.Down(x.want.Address)
}

// mayFetch reports false for a rendition that has failed this viewer before, or whose URLs may hold another viewer's token.
func (x *exchange) mayFetch(m *catalog.Match) bool {
	x.viewer.Lock()
	defer x.viewer.Unlock()
	return !slices.Contains(x.viewer.Unfetchable, m.Kbps) && (!m.PersonalPlaylist || m.Query != "" || strings.Contains(m.PlaylistURL, "?"))
}

// needsExact says why this request can only be answered with its own rendition, or is empty.
func (p *Pipeline) needsExact(x *exchange) string {
	switch d := &x.directives; {
	case x.conditional():
		return "the request is conditional"
	case d.NoCache || d.NoTransform || d.OnlyIfCached || d.MaxAge == 0:
		return "the request's Cache-Control rules it out"
	case !x.isHit && p.Library.Store.Has(x.key) && !x.originHasFailed() && !p.Library.Origins.Down(x.want.Address):
		return "a stored copy needed the origin's confirmation"
	}
	return ""
}

func (x *exchange) beyondLimits(step int, kbps float64) string {
	const rounding = 1.001
	switch s := x.settings; {
	case s.MaxStepUp != NoLimit && step > s.MaxStepUp, s.MaxStepDown != NoLimit && -step > s.MaxStepDown:
		return "the cached renditions are beyond the step limit"
	case x.cmcd.TopKbps > 0 && kbps > x.cmcd.TopKbps*rounding+1:
		return "the cached renditions are above the player's top bitrate"
	}
	return ""
}

func (p *Pipeline) cachedAhead(m catalog.Match) (bits uint8) {
	for i := range agent.Lookahead {
		var ok bool
		if m, ok = p.Library.Catalog.Next(&m); !ok {
			break
		}
		if p.Library.Store.Has(store.KeyOf(m.URL())) {
			bits |= 1 << i
		}
	}
	return bits
}

func (p *Pipeline) mayTranscode(x *exchange) bool {
	return x.settings.Transcode && x.switchable() && p.needsExact(x) == ""
}

// transcoderHas reports whether the requested rendition has been made, or is worth waiting for.
func (p *Pipeline) transcoderHas(x *exchange) bool {
	if !p.mayTranscode(x) {
		return false
	}
	_, made := p.Transcoder.Find(&x.match, x.ladder)
	return made || x.awaitsTranscoder
}

// transcodingIsQuicker compares the times for a request that the policy would fetch.
func (p *Pipeline) transcodingIsQuicker(x *exchange) bool {
	if !p.mayTranscode(x) || p.Transcoder.Free() == 0 {
		return false
	}
	obs := &x.delivery.turn.Observation
	fetch := obs.Options[0]
	sendSec := obs.RoundTripSec + float64(fetch.SizeBytes)*8/1e6/obs.AccessMbps
	originSec := max(fetch.DownloadSec, time.Duration(p.originWaitNS.Load()).Seconds()+sendSec)
	return p.Transcoder.ExpectedSec(obs.SegmentSec)+sendSec < originSec
}
