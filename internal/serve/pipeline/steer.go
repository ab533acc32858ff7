package pipeline

import (
	"math"
	"slices"
	"strconv"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/library"
)

// steered is how the response is to lead the player.
type steered struct {
	course agent.Steering // zero if it is not
	// limitKbps is CMSD's mb, or 0 for none. Players keep the last one, so it has to be lifted with a high one.
	limitKbps float64
}

// steer asks the policy which rung the viewer should ask for next, if that cannot simply be sent in place of another.
func (p *Pipeline) steer(x *exchange) {
	d, v := x.delivery, x.viewer
	if x.entry == nil {
		return
	}
	d.request.Bounds.Unclear = x.unclear && !x.continues
	if !x.settings.NoSteering && x.virtualKbps == 0 && (x.ladder.Reason != "" || x.unfitRungs != 0) &&
		p.Library.Agent.Steers(&d.request, x.settings.Policy, d.arrivedSec()) && x.leftAlone(v.Group) == nil {
		p.setCourse(x)
	}
	if x.course.TargetKbps > 0 {
		x.limitKbps = x.course.AboveKbps + x.match.Set.Title.AudioKbps() - 1
		v.Limited.Store(true)
	} else if v.Limited.Load() {
		const noLimitKbps = 1e6
		x.limitKbps = noLimitKbps
	}
}

func (p *Pipeline) setCourse(x *exchange) {
	l, d := p.Library, x.delivery
	next, ok := l.Catalog.Next(&x.match)
	if !ok {
		return
	}
	d.request.Origin = l.Origins.Base(x.want.Address)
	unlistedKbps := p.Viewers.Unlisted(x.client, x.match.Set.Title.Audience)
	for i, kbps := range d.record.LadderKbps {
		if slices.Contains(unlistedKbps, kbps) {
			d.request.Unlisted |= 1 << i
		}
	}
	siblings := p.offerNext(x, &next)
	course := d.steer(x.offers)
	if course.TargetKbps == 0 {
		return
	}
	if target := course.Observation.Options[course.Chosen].Rung; x.ladder.Reason == "" && x.unfitRungs>>target&1 == 0 && target != d.request.Requested {
		return // it will be substituted
	}
	d.record.Steering = &decisions.Steering{Steering: course.Steering, Policy: x.settings.Policy.Name(), Observation: &course.Observation, UnlistedKbps: unlistedKbps}
	if learned, ok := x.settings.Policy.(*agent.Learned); ok {
		d.record.Steering.Model = learned.ModelID()
	}
	if x.settings.Shadow {
		return
	}
	x.course = course.Steering
	if m := &siblings[course.ProbeRung]; course.Probe && m.Rendition != nil && m.Published(x.now) && p.mayFetchOthers(x) && x.mayFetch(m) {
		r := l.RequestAs(p.credentials(x), m.URL())
		r.Place, r.WantsCORS, r.Meter = library.PlaceOf(m), x.want.WantsCORS, probeMeter{d}
		l.Cache.Start(*r)
	}
}

// offerNext lists the rungs of the next segment as offers, and returns that segment in each. One whose playlist has not been seen counts as not cached.
func (p *Pipeline) offerNext(x *exchange, next *catalog.Match) []catalog.Match {
	l, d := p.Library, x.delivery
	siblings := make([]catalog.Match, len(d.rungs))
	x.offers = slices.Grow(x.offers[:0], len(d.rungs))
	for i, rung := range d.rungs {
		o := agent.Offer{Rung: i, Source: agent.FromOrigin}
		if m, listed := l.Catalog.Sibling(next, rung); listed {
			siblings[i], o.Key, o.CachedAhead = m, store.KeyOf(m.URL()), p.cachedAhead(m)
			o.SizeBytes, _ = l.Store.Substitute(o.Key)
			if l.Store.Has(o.Key) {
				o.Source = agent.FromStore
			} else {
				o.Arriving = l.Cache.Fetching(o.Key)
			}
		}
		x.offers = append(x.offers, o)
	}
	return siblings
}

// thin leaves rungs out of the manifest of a viewer who will be steered, if the decision core finds that safe.
func (p *Pipeline) thin(x *exchange, title *catalog.Title, shown *library.Rendering) *library.Rendering {
	l, s := p.Library, x.settings
	var ids []string
	var droppedKbps []float64
	if !s.NoSteering && !s.Shadow && !x.directives.NoTransform && !x.entry.Response.NoTransform && l.Agent.Steers(&agent.Request{}, s.Policy, x.nowSec()) && p.willBeSteered(x, title) {
		origin := l.Origins.Base(x.want.Address)
		for _, r := range title.Dispensable(func(kbps []float64) uint64 { return l.Agent.Thin(kbps, origin, s.Policy, x.nowSec()) }) {
			ids, droppedKbps = append(ids, r.ID), append(droppedKbps, r.Kbps)
		}
	}
	if len(ids) > 0 {
		if thinned := l.Without(x.want.Address, shown, ids); thinned != nil {
			p.Viewers.NoteUnlisted(x.client, title.Audience, droppedKbps)
			x.bare = true
			return thinned
		}
	}
	p.Viewers.NoteUnlisted(x.client, title.Audience, nil)
	return shown
}

func (p *Pipeline) willBeSteered(x *exchange, title *catalog.Title) bool {
	rules := &x.settings.Rules
	class := rules.ClassOf(x.client.UserAgent)
	return class != agent.Recorder && x.leftAlone(p.Viewers.GroupOf(x.client, rules)) == nil && (x.notSubstituted(class) != nil || title.Unswitchable())
}

// cmsdLimit is the field that Shaka obeys, and dash.js if it is told to. Shaka allows no space in it.
func cmsdLimit(kbps float64) string { return `"nearhit";mb=` + strconv.Itoa(int(math.Floor(kbps))) }
