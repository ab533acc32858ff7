package pipeline

import (
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/serve/ahead"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// A delivery follows a video segment from the request until the viewer has it and
// the fetch that it started, if any, has ended. It outlives its exchange.
type delivery struct {
	parts    *Parts
	settings *Settings
	viewer   *viewer.Viewer
	number   int // among the viewer's requests

	request  agent.Request
	rungs    []int // the set's rung for each of the request's
	turn     agent.Turn
	learned  *agent.Learned
	shadowed *shadow // the policy, if it was asked in shadow mode
	measured agent.Delivery
	record   decisions.Record
	wish     *ahead.Wish // to submit when the viewer has the segment

	unfinished   atomic.Int32 // the response, and each fetch
	fetchedBytes atomic.Int64
}

var deliveries = sync.Pool{New: func() any { return &delivery{} }}

func (p *Pipeline) newDelivery(x *exchange) *delivery {
	m, v := &x.match, x.viewer
	d, _ := deliveries.Get().(*delivery)
	d.parts, d.settings, d.viewer = &p.Parts, x.settings, v
	d.rungs, d.learned, d.measured, d.wish = d.rungs[:0], nil, agent.Delivery{}, nil
	d.unfinished.Store(1)
	d.request = agent.Request{
		AllRungs: !x.settings.MissesOnly, Place: x.want.Place, DurationSec: m.Segment.DurationSec, Ladder: d.request.Ladder[:0], RoundTripSec: x.request.RoundTrip.Seconds(),
		Report: agent.Report{HasBuffer: x.cmcd.HasBuffer, BufferSec: x.cmcd.BufferMS / 1e3, ThroughputMbps: x.cmcd.ThroughputKbps / 1e3, Urgent: x.cmcd.Urgent},
		Bounds: agent.Bounds{
			Class: v.Class, SaveData: x.savesData, Unclear: x.unclear, NoCeiling: x.settings.NoCeiling, NoFloor: x.settings.NoFloor,
			EvenBaselines: !agent.IsBaseline(x.settings.Policy),
		},
	}
	d.record = decisions.Record{
		Time: x.now, RequestID: x.requestID, Viewer: v.ID, Address: v.Address, Group: v.Group,
		Title: m.Set.Title.Name, Segment: segmentName(x.want.URL), PositionSec: x.want.Place.PositionSec, DurationSec: m.Segment.DurationSec,
		RequestedKbps: m.Kbps, LadderKbps: d.record.LadderKbps[:0], CachedKbps: d.record.CachedKbps[:0], Radio: p.Viewers.Radio(x.client.Address, x.now),
	}
	for rung, r := range m.Set.Renditions {
		if r == m.Rendition {
			d.request.Requested = len(d.rungs)
		}
		if r.Video {
			d.rungs, d.record.LadderKbps = append(d.rungs, rung), append(d.record.LadderKbps, r.Kbps)
			d.request.Ladder = append(d.request.Ladder, agent.Rung{Kbps: max(1, r.Kbps)})
		}
	}
	return d
}

// segmentName returns the last two parts of a URL's path, which name the rendition and the segment in most layouts.
func segmentName(url string) string {
	path, _, _ := strings.Cut(url, "?")
	_, path, _ = strings.Cut(path[strings.Index(path, "//")+2:], "/")
	folder := max(0, strings.LastIndexByte(path, '/'))
	return secret.Blank(path[strings.LastIndexByte(path[:folder], '/')+1:])
}

func (d *delivery) arrivedSec() float64 { return library.UnixSec(d.record.Time) }

// arrive observes the viewer. It is called once, however often the policy is asked.
func (d *delivery) arrive() {
	v := d.viewer
	v.Lock()
	defer v.Unlock()
	d.parts.Library.Agent.Arrive(&v.State, &d.request, d.arrivedSec(), &d.turn)
	d.number = v.Requests
	d.record.BufferSec, d.record.ThroughputMbps = v.State.BufferSec(d.arrivedSec()), v.State.ThroughputMbps()
}

// weighs reports whether the policy may be offered other rungs on a hit, and fetches of them.
func (d *delivery) weighs() bool {
	d.viewer.Lock()
	defer d.viewer.Unlock()
	return d.parts.Library.Agent.Weighs(&d.viewer.State, &d.request, d.settings.Policy, d.arrivedSec())
}

// choose makes the decision, in place of any made before.
func (d *delivery) choose(offers []agent.Offer, policy agent.Policy) {
	l, v, r := d.parts.Library, d.viewer, &d.record
	d.request.SetOffers(offers)
	if l.Fleet != nil && (len(offers) > 1 || !d.request.Ladder[d.request.Requested].Cached) {
		d.request.NeighbourSecPerMB = l.Fleet.SecPerMB()
	}
	asked := policy
	if d.settings.Shadow {
		asked = &shadow{Policy: policy}
	}
	v.Lock()
	defer v.Unlock()
	l.Agent.Choose(&v.State, &d.request, asked, d.arrivedSec(), &d.turn)

	r.Action, r.ServedKbps = d.turn.Action, r.LadderKbps[d.turn.Served]
	r.Policy, r.ChosenKbps, r.Observation, d.learned, d.shadowed = "", 0, nil, nil, nil
	if !d.turn.Decided() {
		return
	}
	r.Policy, r.ChosenKbps, r.Observation = policy.Name(), r.ServedKbps, &d.turn.Observation
	d.learned, _ = policy.(*agent.Learned)
	d.shadowed, _ = asked.(*shadow)
	if d.shadowed != nil {
		r.ChosenKbps = r.LadderKbps[r.Observation.Options[d.shadowed.chosen].Rung]
	}
}

// overruled reports whether the last decision was for another rung than the one asked for.
func (d *delivery) overruled() bool { return d.turn.Served != d.request.Requested }

// commit makes the last decision count for eviction.
func (d *delivery) commit() {
	d.viewer.Lock()
	defer d.viewer.Unlock()
	d.parts.Library.Agent.Commit(&d.viewer.State, &d.request, d.arrivedSec(), &d.turn)
	if d.shadowed != nil {
		d.shadowed.restore(d.record.Observation)
	}
}

// steer takes the offers of the next segment.
func (d *delivery) steer(offers []agent.Offer) *agent.Course {
	d.request.SetOffers(offers)
	d.viewer.Lock()
	defer d.viewer.Unlock()
	d.parts.Library.Agent.Steer(&d.viewer.State, &d.request, d.settings.Policy, d.arrivedSec(), &d.turn)
	return &d.turn.Course
}

// FetchStarted implements cache.Meter.
func (d *delivery) FetchStarted() func(cache.Transfer) {
	d.record.Fetch = decisions.Started
	return d.countFetch(d.turn.DemandMbps())
}

// A probeMeter counts a fetch of the next segment towards a delivery.
type probeMeter struct{ d *delivery }

func (m probeMeter) FetchStarted() func(cache.Transfer) {
	return m.d.countFetch(agent.PrefetchDemandMbps(m.d.turn.Course.Observation.HighestKbps))
}

func (d *delivery) countFetch(demandMbps float64) func(cache.Transfer) {
	ended := d.parts.Library.StartTransfer(d.request.Origin, demandMbps)
	d.unfinished.Add(1)
	return func(t cache.Transfer) {
		ended(t)
		d.fetchedBytes.Add(t.SizeBytes)
		d.finishPart()
	}
}

// noteAnswer is told when a neighbour or the origin has sent the head of the requested rendition.
func (d *delivery) noteAnswer(e *cache.Entry) {
	d.measured.OriginWaitSec = time.Since(d.record.Time).Seconds()
	// A body that did not come the expected way at its own pace says nothing of that way.
	d.measured.Unmeasured = d.measured.Unmeasured || e.Object != nil || e.FromNeighbour != d.turn.Nearby
	d.record.NotStored = string(e.Refusal)
	if e.FromNeighbour {
		d.record.Source, d.record.Fetch = decisions.Neighbour, ""
	} else if e.Collapsed && d.record.Fetch == "" {
		d.record.Fetch = decisions.Joined
	}
}

// Delivered implements front.Receipt. It scores the delivery.
func (d *delivery) Delivered(end front.End) {
	r := &d.record
	d.measured.Complete, d.measured.Unmeasured = end.Complete, d.measured.Unmeasured || !end.Measured
	if s := r.Steering; s != nil && s.HeldSec > 0 {
		// If it ended well after its pace would have had it, a link was slower still, and has been measured.
		const slack, slackSec = 1.15, 0.05
		d.measured.Held = end.At.Sub(r.Time).Seconds() < slack*s.HeldSec+slackSec+2*d.request.RoundTripSec
	}
	d.score(end.At)
	if d.learned != nil {
		r.Model, r.Value = d.learned.ModelID(), d.learned.Value(r.Observation)
	}
	if d.settings.Guard && (r.Group == decisions.Treated || r.Group == decisions.Control) {
		d.parts.Guard.Add(r.Viewer, r.Group == decisions.Treated, r.Outcome.QoE)
	}
	d.finishPart()
}

func (d *delivery) score(endedAt time.Time) {
	v, r := d.viewer, &d.record
	v.Lock()
	defer v.Unlock()
	outcome := d.parts.Library.Agent.Finish(&v.State, &d.turn, d.measured, library.UnixSec(endedAt))
	v.Awaited = nil
	if d.number == v.Requests {
		v.Unfinished.Store(!d.measured.Complete)
	}
	r.Outcome = decisions.Outcome{
		Bytes: d.measured.SizeBytes, Seconds: outcome.Seconds, Complete: d.measured.Complete, Measured: !d.measured.Unmeasured && !d.measured.Held,
		RoundTripSec: d.request.RoundTripSec, ConcurrentMisses: d.turn.Download(0, 0).ConcurrentMisses,
		StallSec: outcome.StallSec, QoE: outcome.QoE, Reward: outcome.Reward, EdgeWaitSec: d.measured.EdgeWaitSec,
	}
	if d.wish != nil && d.measured.Complete {
		if v.History == nil {
			v.History = &predict.History{}
		}
		v.History.Radio = r.Radio
		v.History.Add(r.Delivery())
		if !d.overruled() {
			d.parts.Prefetcher.Submit(d.wish)
		}
	}
}

// finishPart logs the delivery if nothing else of it is still going on. d must not be used after it.
func (d *delivery) finishPart() {
	if d.unfinished.Add(-1) > 0 {
		return
	}
	d.record.Outcome.FetchedBytes = d.fetchedBytes.Swap(0)
	d.parts.Board.Add(&d.record)
	d.parts.Decisions.Append(&d.record, time.Now())
	deliveries.Put(d)
}
