package choice

import (
	"cmp"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/decide/plan"
)

// Holdings say where the rungs of one segment are to be had, from memory alone.
type Holdings interface {
	// Offer reports false unless the source has the rung, and this viewer may have it from there.
	// It sets the offer's key, its size if that is known, and whether it is arriving.
	Offer(rung int, source agent.Source) (agent.Offer, bool)
	// CachedAhead is as in agent.Rung.
	CachedAhead(rung int) uint8
}

// An Origin is how the origin is doing, as far as one request knows.
type Origin uint8

// The states of an origin, from the best to the worst.
const (
	Healthy Origin = iota
	Down           // it has failed other requests
	Late           // with the first byte for this one
	Failed         // this one
)

// A Decision is one request on its way through the decision core. It can be reused.
// Its caller fills in Request, but for the bounds and what is cached, and calls Arrive, Choose until
// the answer has opened, Commit, perhaps SetCourse, and Finish. Calls for one viewer must not overlap.
type Decision struct {
	Treatment
	Request agent.Request
	Turn    agent.Turn
	// Offers are those of the last Choose or SetCourse: the best source for each rung.
	Offers []agent.Offer
	// MayRead, which the caller sets between Arrive and Commit, lets the plan fetch ahead in the viewer's name.
	MayRead bool

	core        *agent.Agent
	viewer      *agent.Viewer
	viewing     *plan.Viewing
	nowSec      float64
	isAutomatic bool
	struck      []agent.Offer
}

// Arrive observes the viewer. viewing is nil if the plan does not follow it.
func (d *Decision) Arrive(core *agent.Agent, v *agent.Viewer, viewing *plan.Viewing, t Treatment, link backhaul.Estimate, nowSec float64) {
	d.viewing, d.Request.Guide, d.MayRead = viewing, agent.Guide{}, false
	isGuided := viewing != nil && t.Guided && (t.Substitute || t.Steer)
	if isGuided {
		d.Request.Guide = viewing.Guide(d.Request.Ladder)
	}
	// A plan that sets no aim has found room for everyone, even if that keeps the link busy.
	d.Request.Backhaul = agent.Backhaul{
		CapacityMbps: link.AvailableMbps(),
		IsFar:        link.IsFar(),
		IsShared:     link.Shared,
		HasRoom:      d.Request.Guide.PricePerMbps == 0 && (!link.IsBusy() || (isGuided && viewing.HasRoom())),
	}
	d.Treatment, d.core, d.viewer, d.nowSec, d.struck = t, core, v, nowSec, d.struck[:0]
	d.Request.Bounds, d.Request.AllRungs, d.Request.Place.Switchable, d.Request.Unlisted = t.Bounds, t.Substitute && !t.missesOnly, t.Switchable(), 0
	core.Arrive(v, &d.Request, nowSec, &d.Turn)
	d.isAutomatic = v.IsAutomatic() || t.Bounds.NoFloor
}

// SpareSec returns how long the viewer can wait for a fetch, which sets that fetch's share of the backhaul. It follows Arrive.
//
// A player that gets exact bytes climbs only if they come fast. On a busy link it would stay below its planned rung, and keep
// the link busy with a rung that nobody shares. So its fetches go before those of viewers with full buffers.
func (d *Decision) SpareSec() float64 {
	const climbingSec = 4
	req := &d.Request
	bufferSec := d.viewer.BufferSec(d.nowSec)
	aimKbps := cmp.Or(req.Guide.AimKbps, req.Ladder[len(req.Ladder)-1].Kbps)
	isClimbing := d.Steer && !d.Substitute && req.Ladder[req.Requested].Kbps < aimKbps
	if isClimbing && !req.Backhaul.IsShared {
		return min(bufferSec, climbingSec)
	}
	return bufferSec
}

// Rescues reports whether a cached rendition should stand in when the origin is late. The baselines and exact wait,
// and so does a viewer whose quality may have been picked by hand.
func (d *Decision) Rescues() bool { return d.Switchable() && d.rescues && d.isAutomatic }

// MayLower reports whether the viewer can be sent a lower rung. If not, it has to be steered there.
func (d *Decision) MayLower() bool { return d.Substitute && d.isAutomatic }

// standIn is the policy while the origin fails.
var standIn, _ = agent.Written("closest")

// Choose returns the offer to open. It reports false if that is the requested rendition, and no source is left for it.
func (d *Decision) Choose(h Holdings, origin Origin) (agent.Offer, bool) {
	req := &d.Request
	d.Offers = d.Offers[:0]
	own, found := d.offer(h, req.Requested, agent.FromStore, agent.FromTranscoder, agent.FromNeighbour, agent.FromOrigin)
	req.Bounds.OriginFailing = origin > Down || (origin == Down && own == agent.FromOrigin)
	wide := !req.Bounds.OriginFailing && d.core.Weighs(d.viewer, req, d.Policy, d.nowSec)
	switch {
	case !d.Substitute, found && own == agent.FromTranscoder:
	case wide:
		d.offerOthers(h, agent.FromStore, agent.FromNeighbour, agent.FromOrigin)
	case !found || own != agent.FromStore:
		d.offerOthers(h, agent.FromStore, agent.FromNeighbour)
	}
	req.SetOffers(d.Offers)
	d.core.Choose(d.viewer, req, d.Asked(), d.nowSec, &d.Turn)
	if i := slices.IndexFunc(d.Offers, func(o agent.Offer) bool { return o.Rung == d.Turn.Served }); i >= 0 {
		return d.Offers[i], true
	}
	return agent.Offer{}, false
}

// offer adds the first of the sources that has the rung and has not been struck.
func (d *Decision) offer(h Holdings, rung int, sources ...agent.Source) (agent.Source, bool) {
	for _, source := range sources {
		if slices.ContainsFunc(d.struck, func(s agent.Offer) bool { return s.Rung == rung && s.Source == source }) {
			continue
		}
		if o, ok := h.Offer(rung, source); ok {
			o.Rung, o.Source = rung, source
			d.Offers = append(d.Offers, o)
			return source, true
		}
	}
	return agent.FromOrigin, false
}

func (d *Decision) offerOthers(h Holdings, sources ...agent.Source) {
	for rung := range d.Request.Ladder {
		if rung != d.Request.Requested {
			d.offer(h, rung, sources...)
		}
	}
	for i := 0; i < len(d.Offers) && len(d.Offers) > 1; i++ {
		d.Offers[i].CachedAhead = h.CachedAhead(d.Offers[i].Rung)
	}
}

// Asked returns the policy that the last Choose had.
func (d *Decision) Asked() agent.Policy {
	if d.Request.Bounds.OriginFailing {
		return standIn
	}
	return d.Policy
}

// Strike keeps a rung from being offered from that source again, for it could not be opened.
func (d *Decision) Strike(rung int, source agent.Source) {
	d.struck = append(d.struck, agent.Offer{Rung: rung, Source: source})
}

// Overruled reports whether the last choice serves another rung than was asked for.
func (d *Decision) Overruled() bool { return d.Turn.Served != d.Request.Requested }

// Commit makes the last choice count for eviction and for the plan.
func (d *Decision) Commit() {
	req := &d.Request
	d.core.Commit(d.viewer, req, d.nowSec, &d.Turn)
	if d.viewing != nil {
		d.viewing.Note(plan.Step{
			AtSec: d.nowSec, BufferSec: d.viewer.BufferSec(d.nowSec), EndSec: req.Place.PositionSec + req.DurationSec, Bound: !d.Substitute,
			Kbps: req.Ladder[d.Turn.Served].Kbps, Hit: d.Turn.Action != agent.Fetch,
			LinkKbps: 1e3 * d.viewer.LinkMbps(), LinkShown: d.viewer.HasShownLink(), MayRead: d.MayRead && req.Guide.AimKbps > 0,
		})
	}
}

// Steers reports whether SetCourse may do anything.
func (d *Decision) Steers() bool {
	return !d.Overruled() && d.Nudges()
}

// SetCourse sets Turn.Course from the holdings of the next segment, which must offer each rung from the origin.
func (d *Decision) SetCourse(next Holdings) {
	d.Offers = d.Offers[:0]
	d.offer(next, d.Request.Requested, agent.FromStore, agent.FromOrigin)
	d.offerOthers(next, agent.FromStore, agent.FromOrigin)
	d.Request.SetOffers(d.Offers)
	d.core.Steer(d.viewer, &d.Request, d.Policy, d.nowSec, &d.Turn)
}

// Nudges reports whether Nudge may do anything.
func (d *Decision) Nudges() bool { return d.Steer && d.core.Steers(&d.Request, d.Policy, d.nowSec) }

// Nudge may set Turn.Course for a viewer who has none.
func (d *Decision) Nudge() {
	if d.Nudges() {
		d.core.Nudge(d.viewer, &d.Request, d.nowSec, &d.Turn)
	}
}

// LimitKbps returns the highest bitrate with audio that the course leaves the player, or 0 for any.
func (d *Decision) LimitKbps() float64 {
	if d.Turn.Course.Limits && !d.Bounds.Shadow {
		return d.Turn.Course.AboveKbps + d.Request.AudioKbps - 1
	}
	return 0
}

// Finish scores the delivery, which ended at nowSec.
func (d *Decision) Finish(delivery agent.Delivery, nowSec float64) agent.Outcome {
	return d.core.Finish(d.viewer, &d.Turn, delivery, nowSec)
}
