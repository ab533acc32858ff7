package pipeline

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/playback"
	"github.com/nearhit/nearhit/internal/serve/ahead"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// A delivery follows a video segment from the request until the viewer has it and
// the fetch that it started, if any, has ended. It outlives its exchange.
type delivery struct {
	choice.Decision
	search search // is valid only as long as the exchange

	p               *Pipeline
	viewer          *viewer.Viewer
	planned         viewer.Planned // zero if there is no plan for it
	number          int            // among the viewer's requests
	filling         bool           // the viewer will ask again at once
	measured        choice.Delivery
	fetchedAt       time.Time // when the origin had sent all of it, or zero
	record          decisions.Record
	prefetchRequest *ahead.PrefetchRequest // to submit when the viewer has the segment

	unfinished   atomic.Int32 // the response, and each fetch
	fetchedBytes atomic.Int64
}

var deliveries = sync.Pool{New: func() any { return &delivery{} }}

// arrive observes the viewer, which happens once, however often the policy is asked.
func (p *Pipeline) arrive(a *requester) *delivery {
	m, v := &a.match, a.viewer
	d, _ := deliveries.Get().(*delivery)
	d.p = p
	d.viewer = v
	d.number = a.number
	d.measured = choice.Delivery{}
	d.prefetchRequest = nil
	d.search = search{requester: a, p: p, d: d, want: a.want, rungs: d.search.rungs[:0]}
	d.search.want.Place.Switchable = a.treatment.Switchable()
	d.unfinished.Store(1)
	d.Request = choice.Request{
		Place:        a.want.Place,
		DurationSec:  m.Segment.DurationSec,
		Ladder:       d.Request.Ladder[:0],
		RoundTripSec: a.RoundTrip.Seconds(),
		Report: playback.Report{
			HasBuffer:      a.cmcd.HasBuffer,
			BufferSec:      a.cmcd.BufferMS / 1e3,
			ThroughputMbps: a.cmcd.ThroughputKbps / 1e3,
			Urgent:         a.cmcd.Urgent,
		},
		Origin:            p.Cache.Origins.Base(a.want.Address),
		NeighbourSecPerMB: p.Neighbours.SecPerMB(),
		AudioKbps:         m.Set.Title.AudioKbps(),
	}
	r := &d.record
	*r = decisions.Record{
		Time: a.ArrivedAt, RequestID: a.id, Viewer: v.ID, Address: a.address, Group: a.treatment.Group,
		Period: a.settings.Period, Device: a.client.Standing(&a.settings.Viewers).Device,
		Tried: a.treatment.Bounds.Class == choice.Tried,
		Title: m.Set.Title.Name, Segment: segmentName(a.want.URL), PositionSec: a.want.Place.PositionSec,
		DurationSec:   m.Segment.DurationSec,
		RequestedKbps: m.Kbps, LadderKbps: r.LadderKbps[:0], CachedKbps: r.CachedKbps[:0],
		Radio: p.Radios.Of(a.device.Address, a.ArrivedAt),
	}
	for rung, rendition := range m.Set.Renditions {
		if rendition == m.Rendition {
			d.Request.Requested = len(d.Request.Ladder)
		}
		if rendition.Video {
			d.search.rungs = append(d.search.rungs, rung)
			r.LadderKbps = append(r.LadderKbps, rendition.Kbps)
			d.Request.Ladder = append(d.Request.Ladder, choice.Rung{
				Kbps:        max(1, rendition.Kbps),
				AverageKbps: rendition.AverageKbps,
			})
		}
	}
	d.planned = viewer.Planned{}
	if a.treatment.Followed {
		d.planned = *cmp.Or(p.viewing(a), &d.planned)
	}
	for rung, kbps := range r.LadderKbps {
		if slices.Contains(d.planned.UnlistedKbps, kbps) {
			d.Request.Unlisted |= 1 << rung
		}
	}
	v.Track(func(state *choice.Viewer) {
		d.Arrive(p.Core, state, d.planned.Viewing, a.treatment.Treatment, a.nowSec())
		r.BufferSec, r.ThroughputMbps = state.BufferSec(a.nowSec()), state.Link.RecentMbps()
		d.filling = state.IsFilling()
		d.search.want.Need.Due = a.ArrivedAt.Add(duration(d.SpareSec()))
	})
	p.DeviceTests.NoteSegment(a.treatment.lacksScript && d.Guide.PricePerMbps > 0)
	return d
}

// segmentName returns the last two parts of a URL's path, which name the rendition and the segment in most layouts.
func segmentName(url string) string {
	path, _, _ := strings.Cut(url, "?")
	_, path, _ = strings.Cut(path[strings.Index(path, "//")+2:], "/")
	folder := max(0, strings.LastIndexByte(path, '/'))
	return secret.Blank(path[strings.LastIndexByte(path[:folder], '/')+1:])
}

// FetchStarted implements cache.Meter.
func (d *delivery) FetchStarted() func(cache.Transfer) {
	d.record.Fetch = decisions.Started
	return d.countFetch()
}

// A probeMeter counts a fetch of the next segment towards a delivery.
type probeMeter struct{ d *delivery }

func (m probeMeter) FetchStarted() func(cache.Transfer) { return m.d.countFetch() }

func (d *delivery) countFetch() func(cache.Transfer) {
	ended := library.Meter{Core: d.p.Core, Origin: d.Request.Origin}.FetchStarted()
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
	// Take no sample of throughput if the body was stored already, or came from another source than the chosen one.
	d.measured.Unmeasured = d.measured.Unmeasured || e.Object != nil || e.FromNeighbour != d.Nearby
	d.record.NotStored = string(e.Refusal)
	if e.FromNeighbour {
		d.record.Source, d.record.Fetch = decisions.Neighbour, ""
	} else if e.Collapsed && d.record.Fetch == "" {
		d.record.Fetch = decisions.Joined
	}
}

// noteEdgeWait keeps the time that a cached segment has waited, as for an init segment or a question to the origin,
// from being taken for the viewer's link. d may be nil.
func (d *delivery) noteEdgeWait(r *reply, responder front.Responder) {
	const noticeable = 5 * time.Millisecond
	if d == nil || r.entry == nil || r.entry.Forward != "" {
		return
	}
	if waited := time.Since(d.record.Time); waited > noticeable && d.measured.OriginWaitSec == 0 {
		d.measured.EdgeWaitSec = waited.Seconds()
		responder.Resume()
	}
}

// await has the segment scored and logged when the viewer has it, or at once if it never will.
func (d *delivery) await(conn front.Connection, head *front.Head, sent *receipt, now time.Time) {
	d.search = search{rungs: d.search.rungs}
	d.measured.SizeBytes = sent.bodyBytes
	d.fetchedAt = sent.fetchedAt
	if sent.holdSec > 0 {
		d.record.Steering.HeldSec = sent.holdSec
	}
	switch {
	case head.Status == http.StatusNotModified:
		d.Delivered(front.End{At: now, Complete: true})
	case sent.err != nil || head.Status >= http.StatusMultipleChoices:
		d.Delivered(front.End{At: now})
	default:
		if head.LengthBytes >= 0 {
			d.measured.SizeBytes = head.LengthBytes
		}
		d.viewer.NoteSent(conn, now)
		conn.Await(d, now)
	}
}

// Delivered implements front.Receipt.
func (d *delivery) Delivered(end front.End) {
	_ = survive.Run(d.p.Logger, "scoring a segment", func() {
		d.score(end)
		d.finishPart()
	})
}

func (d *delivery) score(end front.End) {
	r, m := &d.record, &d.measured
	m.Complete, m.Unmeasured = end.Complete, m.Unmeasured || !end.Measured
	if s := r.Steering; s != nil && s.HeldSec > 0 {
		// If it ended well after pacing alone would have ended it, a link set the time, so it does not count as held.
		const slack, slackSec = 1.15, 0.05
		m.Held = end.At.Sub(r.Time).Seconds() < slack*s.HeldSec+slackSec+2*d.Request.RoundTripSec
	}
	m.KeptUp = !d.fetchedAt.IsZero() &&
		choice.KeptUp(d.fetchedAt.Sub(r.Time).Seconds(), end.At.Sub(d.fetchedAt).Seconds(), d.Request.RoundTripSec)
	var outcome choice.Outcome
	d.viewer.Track(func(*choice.Viewer) { outcome = d.Finish(*m, clock.SteadySec(end.At)) })
	d.viewer.NoteEnd(d.number, m.Complete)
	r.Outcome = decisions.Outcome{
		Bytes: m.SizeBytes, Seconds: outcome.Seconds, Complete: m.Complete, Measured: !m.Unmeasured && !m.Held,
		RoundTripSec: d.Request.RoundTripSec, ConcurrentMisses: d.Download(0, 0).ConcurrentMisses,
		StallSec: outcome.StallSec, QoE: outcome.QoE, Reward: outcome.Reward, EdgeWaitSec: m.EdgeWaitSec,
	}
	if d.prefetchRequest != nil && m.Complete {
		d.viewer.NoteDelivery(r.Delivery(), r.Radio)
		d.submit(d.prefetchRequest)
	}
	if learned, ok := d.Asked().(*agent.Learned); ok && r.Observation != nil {
		r.Model, r.Value = learned.ModelID(), learned.Value(r.Observation)
	}
	if r.Period != 0 {
		d.p.Periods.Add(r.Period, r.Group == decisions.Treated, outcome.QoE)
	}
}

// finishPart logs the delivery if nothing else of it is still going on. d must not be used after it.
func (d *delivery) finishPart() {
	if d.unfinished.Add(-1) > 0 {
		return
	}
	d.record.Outcome.FetchedBytes = d.fetchedBytes.Swap(0)
	d.p.Board.Add(&d.record)
	d.p.Decisions.Append(&d.record, time.Now())
	deliveries.Put(d)
}
