package choice

import (
	"cmp"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/decide/playback"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/throughput"
)

// A Decision is one request on its way. Its caller fills in Request, and then calls, in the order of this file:
//
//	Arrive   once: the viewer and the site take note, and the plan gives its aim
//	Choose   until the answer has opened: the bounds filter the offers, and the policy picks one
//	Commit   once: the choice counts for eviction, demand and reading ahead
//	Lead     once: the levers say how to send it, so that the player asks for the right rung next
//	Finish   once: the delivery is measured and scored
//
// Calls for one viewer must not overlap, but several of its decisions may be open. A Decision can be reused.
type Decision struct {
	Treatment
	Request Request
	// MayRead, which the caller sets between Arrive and Commit, allows fetches ahead in the viewer's name.
	MayRead bool

	// Arrive sets these.
	Guide    agent.Guide
	Backhaul agent.Backhaul

	// Choose sets these.
	Offers []Offer // the best source for each rung that was considered
	Action agent.Action
	Served int  // index into the request's ladder
	Nearby bool // it comes from a neighbouring edge
	// Question has no options if there was a hit and nothing else to weigh.
	Question
	RuledOut BoundBy

	// Lead sets this.
	Course Course

	core    *Core
	fitted  *Fitted
	plan    *plan.Plan
	viewer  *Viewer
	viewing *Viewing
	link    backhaul.Estimate
	asked   playback.Request
	nowSec  float64

	struck           []Offer
	fetchCost        float64
	concurrentMisses int
	originFails      bool // it is down, or late with this very segment
	isAutomatic      bool
	startsSession    bool
	isWatched        bool // the ledger knows where the viewer is
}

// A Question is what a policy is asked, and its answer.
type Question struct {
	Observation agent.Observation
	Chosen      int // index into Observation.Options
}

// WasAsked reports whether the policy had a choice.
func (q *Question) WasAsked() bool { return len(q.Observation.Options) > 1 }

// Arrive opens the decision, which Finish must close. viewing is nil if the plan does not follow the viewer.
func (d *Decision) Arrive(core *Core, v *Viewer, viewing *Viewing, t Treatment, nowSec float64) {
	d.reset()
	d.Treatment = t
	d.core = core
	d.viewer = v
	d.viewing = viewing
	d.nowSec = nowSec
	d.fitted = core.fitted.Load()
	d.plan = core.Planner.Plan()
	d.link = core.Site.Link()
	d.Request.Place.Switchable = t.Switchable()

	d.startsSession = v.id == 0
	if d.startsSession {
		v.id = core.viewers.Add(1)
	}
	req := &d.Request
	d.asked = playback.Request{
		PositionSec: req.Place.PositionSec,
		DurationSec: req.DurationSec,
		Live:        req.Place.Live,
		Kbps:        req.Ladder[req.Requested].Kbps,
		LowestKbps:  req.Ladder[0].Kbps,
		Family:      t.Bounds.Family,
		Report:      req.Report,
	}
	if v.pacer.ShowsInEstimate() {
		d.asked.Report.ThroughputMbps = 0
	}
	v.NoteRequest(&d.asked, nowSec)
	d.isAutomatic = v.IsAutomatic() || t.Bounds.NoFloor
	core.Site.NoteRequest(req.DurationSec, d.link.Shared, nowSec)
	d.consultPlan()
}

// reset clears the decision, but keeps its request and the capacity of its slices.
func (d *Decision) reset() {
	options := d.Observation.Options[:0]
	nextOptions := d.Course.Observation.Options[:0]
	*d = Decision{Request: d.Request, Offers: d.Offers[:0], struck: d.struck[:0]}
	d.Observation.Options, d.Course.Observation.Options = options, nextOptions
}

func (d *Decision) consultPlan() {
	isGuided := d.viewing != nil && d.Guided && (d.Substitute || d.Steer)
	if isGuided {
		d.Guide = d.plan.Guide(&d.viewing.Viewing)
		d.Guide.Planned = d.inRequestsLadder(d.Guide.Planned)
	}
	// A plan that sets no price has found room for everyone, even if that keeps the link busy.
	hasRoom := d.Guide.PricePerMbps == 0 && (!d.link.IsBusy() || (isGuided && !d.plan.IsTight))
	d.Backhaul = agent.Backhaul{
		CapacityMbps: d.link.AvailableMbps(), IsFar: d.link.IsFar(), IsShared: d.link.Shared, HasRoom: hasRoom,
	}
}

// inRequestsLadder converts a set of rungs from the viewing's ladder to the request's, which also has the rungs of the
// title's other ladders.
func (d *Decision) inRequestsLadder(rungs uint32) (moved uint32) {
	own := d.viewing.Ladder.Kbps
	if len(own) == len(d.Request.Ladder) {
		return rungs
	}
	for i, r := range d.Request.Ladder[:min(len(d.Request.Ladder), site.MaxRungs)] {
		if rung := slices.Index(own, r.Kbps); rung >= 0 {
			moved |= rungs >> rung & 1 << i
		}
	}
	return moved
}

// SpareSec returns how long the viewer can wait for a fetch, which sets that fetch's share of the backhaul.
//
// A player that gets exact bytes climbs only if they come fast. On a busy link it would stay below its planned rung,
// and keep the link busy with a rung that nobody shares. So its fetches go before those of viewers with full buffers.
func (d *Decision) SpareSec() float64 {
	const climbingSec = 4
	bufferSec := d.viewer.BufferSec(d.nowSec)
	aimKbps := cmp.Or(d.Guide.AimKbps, d.Request.Ladder[len(d.Request.Ladder)-1].Kbps)
	isClimbing := d.Steer && !d.Substitute && d.asked.Kbps < aimKbps
	if isClimbing && !d.Backhaul.IsShared {
		return min(bufferSec, climbingSec)
	}
	return bufferSec
}

// Choose returns the offer to open, in place of any earlier choice. It leaves the viewer as it is.
// It reports false if that is the requested rendition, and no source is left for it.
func (d *Decision) Choose(h Holdings, origin Origin) (Offer, bool) {
	requested := d.Request.Requested
	d.Offers = d.Offers[:0]
	d.Observation.Options = d.Observation.Options[:0]
	d.Served = requested
	d.Chosen = 0
	d.RuledOut = 0
	d.fetchCost = 0
	d.concurrentMisses = d.core.Site.Fetches()

	own := d.addOffer(h, requested, FromStore, FromTranscoder, FromNeighbour, FromOrigin)
	d.originFails = origin > Down || (origin == Down && own == FromOrigin)
	isWide := own != FromTranscoder && d.mayChangeRung() // bounds.go
	switch {
	case isWide:
		d.addOtherOffers(h, FromStore, FromNeighbour, FromOrigin)
	case d.Substitute && own > FromTranscoder:
		d.addOtherOffers(h, FromStore, FromNeighbour)
	}
	if isWide || own > FromTranscoder {
		d.observe(&d.Observation, d.Offers, requested) // observe.go
		d.askWithinBounds()
	}

	offer, exists := offerFor(d.Offers, d.Served)
	d.Nearby = exists && offer.Source == FromNeighbour
	switch {
	case !exists || isFetch(offer, requested):
		d.Action = agent.Fetch
	case d.Overruled():
		d.Action = agent.Virtual
	default:
		d.Action = agent.Hit
	}
	return offer, exists
}

func (d *Decision) askWithinBounds() {
	obs := &d.Observation
	served := obs.Options[0]
	d.applyBounds(obs) // bounds.go
	d.ask(d.Asked(), &d.Question)
	if !d.Bounds.Shadow {
		served = obs.Options[d.Chosen]
	}
	d.Served = served.Rung
	d.fetchCost = agent.DefaultReward().FetchCost(obs, &served)
}

// Strike keeps a rung from being offered from that source again, because it could not be opened.
func (d *Decision) Strike(rung int, source Source) {
	d.struck = append(d.struck, Offer{Rung: rung, Source: source})
}

// Commit makes the last choice count.
func (d *Decision) Commit() {
	d.creditLedger()
	if d.viewing == nil {
		return
	}
	link := &d.viewer.Link
	step := site.Step{
		AtSec: d.nowSec, EndSec: d.asked.PositionSec + d.asked.DurationSec,
		LinkKbps: 1e3 * link.Mbps(), LinkTimed: link.WasTimed, Bound: !d.Substitute,
	}
	d.core.Site.NoteStep(&d.viewing.Viewing, step)
	d.core.Reader.NoteStep(d.viewing.follower, background.Step{
		Step: step, BufferSec: d.viewer.BufferSec(d.nowSec), CeilingKbps: d.viewer.CeilingKbps,
		ServedKbps: d.ServedKbps(), WasCached: d.Action != agent.Fetch,
		MayRead: d.MayRead && d.Guide.AimKbps > 0 && !d.Bounds.SaveData,
	})
}

// creditLedger adds to each option's utility the probability with which the policy would have served it.
func (d *Decision) creditLedger() {
	ledger := d.core.ledger
	served, _ := offerFor(d.Offers, d.Served)
	switch {
	case !d.isWatched:
		ledger.WatchHit(d.viewer.id, d.Request.Place, d.startsSession, served.Key, d.nowSec)
	case len(d.Observation.Options) == 0 || d.Bounds.Shadow: // eviction follows what is served
		ledger.Credit(served.Key, 1, true, d.nowSec)
	default:
		for i, option := range d.Observation.Options {
			if offer, _ := offerFor(d.Offers, option.Rung); option.Probability > 0 || i == d.Chosen {
				ledger.Credit(offer.Key, option.Probability, i == d.Chosen, d.nowSec)
			}
		}
	}
}

// Lead sets the Course; lead.go has its steps.
func (d *Decision) Lead(next NextSegment) {
	switch {
	case d.originFails:
	case d.Served < d.Request.Requested:
		d.testPlayer()
	case d.mayLead() && !d.Overruled():
		d.steer(next)
	}
	if d.Bounds.Shadow {
		return
	}
	if d.mayLead() && d.Course.AboveKbps == 0 {
		d.brake()
		d.helpToClimb()
	}
	d.probeOrigin()
}

// Finish records that the viewer had the last byte at nowSec, or gave up then.
func (d *Decision) Finish(delivery Delivery, nowSec float64) Outcome {
	v, download := d.viewer, d.Download(delivery.SizeBytes, nowSec)
	response := playback.Response{
		Request: &d.asked, ServedKbps: d.ServedKbps(), Fetched: d.crossesBackhaul(),
		Complete: delivery.Complete, SizeBytes: delivery.SizeBytes, Seconds: download.Seconds,
	}
	v.pacer.NoteResponse(&response, delivery.Held)
	if delivery.Held && delivery.Complete {
		v.Link.NoteAtLeast(download.Mbps())
	} else if !delivery.Held && !delivery.Unmeasured && delivery.SizeBytes >= site.MinTimedBytes {
		d.measureLinks(&delivery, nowSec)
	}

	lastKbps := v.LastServedKbps
	stallSec := v.NoteResponse(&response, nowSec)
	score := func(weights agent.Reward) float64 {
		if !delivery.Complete {
			return -weights.StallWeight * stallSec
		}
		return weights.QoE(response.ServedKbps, lastKbps, d.asked.LowestKbps, stallSec)
	}
	return Outcome{
		Seconds: download.Seconds, StallSec: stallSec,
		QoE: score(agent.PaperReward()), Reward: score(agent.DefaultReward()) - d.fetchCost,
	}
}

func (d *Decision) measureLinks(delivery *Delivery, nowSec float64) {
	timing := playback.Timing{
		Download: d.Download(delivery.SizeBytes, nowSec-delivery.EdgeWaitSec),
		Fetched:  d.crossesBackhaul(), KeptUp: delivery.KeptUp, OriginWaitSec: delivery.OriginWaitSec,
		OriginMbps: min(d.Observation.OriginMbps, d.Observation.SteadyMbps),
		AmpleMbps:  2 * d.Observation.HighestKbps / 1e3,
	}
	slowdown, isKnown := d.viewer.Link.Note(&timing, d.fitted.Regressors, &d.fitted.Controls.Choice, nowSec)
	if isKnown && !delivery.Joined {
		d.core.Site.NoteSlowdown(slowdown, nowSec)
	}
}

// Download returns a delivery that ended at nowSec as the throughput models see it.
func (d *Decision) Download(sizeBytes int64, nowSec float64) throughput.Download {
	const minSec = 1e-3
	return throughput.Download{
		SizeBytes: sizeBytes, Seconds: max(nowSec-d.nowSec, minSec),
		RoundTripSec: d.Request.RoundTripSec, ConcurrentMisses: d.concurrentMisses,
	}
}

// standIn is the policy while the origin fails.
var standIn, _ = agent.Written("closest")

// Asked returns the policy that the last Choose used.
func (d *Decision) Asked() agent.Policy {
	if d.originFails {
		return standIn
	}
	return d.Policy
}

// OriginFails reports whether the last Choose had to do without the origin if it could.
func (d *Decision) OriginFails() bool { return d.originFails }

// Rescues reports whether a cached rendition should stand in when the origin is late. The baselines and exact wait,
// and so does a viewer whose quality may have been picked by hand.
func (d *Decision) Rescues() bool {
	return d.Switchable() && d.isAutomatic && !agent.IsBaseline(d.Policy) && !agent.IsExact(d.Policy)
}

// Overruled reports whether the last choice serves another rung than was asked for.
func (d *Decision) Overruled() bool { return d.Served != d.Request.Requested }

// ServedKbps returns the bitrate of the last choice.
func (d *Decision) ServedKbps() float64 { return d.Request.Ladder[d.Served].Kbps }

func (d *Decision) crossesBackhaul() bool { return d.Action == agent.Fetch && !d.Nearby }
