package edge

import (
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/serve/front/link"
)

// A delivery follows a video segment from the decision until the viewer has it, and then logs it.
type delivery struct {
	server *Server
	viewer *viewer
	key    store.Key

	request    agent.Request
	rungs      []int // the set's rung for each of the request's
	hasOptions bool
	turn       agent.Turn
	open       bool // the turn has begun
	learned    *agent.Learned
	measured   agent.Delivery
	record     decisions.Record
	wish       *wish // to submit when the viewer has the segment
}

var deliveries = sync.Pool{New: func() any { return &delivery{} }}

func (g *segment) newDelivery() *delivery {
	m, v := g.match, g.viewer
	d, _ := deliveries.Get().(*delivery)
	*d = delivery{
		server: g.Server, viewer: v, key: g.key, rungs: d.rungs[:0], turn: d.turn,
		request: agent.Request{
			Place: g.Place, DurationSec: m.Segment.DurationSec, Ladder: d.request.Ladder[:0], RoundTripSec: g.roundTrip.Seconds(),
			Report: agent.Report{HasBuffer: g.cmcd.HasBuffer, BufferSec: g.cmcd.BufferMS / 1e3, ThroughputMbps: g.cmcd.ThroughputKbps / 1e3},
		},
		record: decisions.Record{
			Time: g.now, RequestID: g.requestID, Viewer: v.id, Address: v.address, Group: v.group,
			Title: m.Set.Title.Name, Segment: segmentName(g.URL), PositionSec: g.Place.PositionSec, DurationSec: m.Segment.DurationSec,
			RequestedKbps: m.Kbps, LadderKbps: d.record.LadderKbps[:0], CachedKbps: d.record.CachedKbps[:0],
		},
	}
	if g.viewers.hasRadio.Load() {
		d.record.Radio = g.viewers.radioOf(g.viewerAddress(), g.now)
	}
	for rung, r := range m.Set.Renditions {
		if !r.Video {
			continue
		}
		option := agent.Rung{Kbps: max(1, r.Kbps)}
		if r == m.Rendition {
			d.request.Requested, option.Key = len(d.rungs), g.key
		}
		d.rungs, d.request.Ladder, d.record.LadderKbps = append(d.rungs, rung), append(d.request.Ladder, option), append(d.record.LadderKbps, r.Kbps)
	}
	return d
}

// segmentName returns the last two parts of a URL's path, which name the rendition and the segment in most layouts.
func segmentName(url string) string {
	path, _, _ := strings.Cut(url, "?")
	_, path, _ = strings.Cut(path[strings.Index(path, "//")+2:], "/")
	folder := max(0, strings.LastIndexByte(path, '/'))
	return withoutTokens(path[strings.LastIndexByte(path[:folder], '/')+1:])
}

// begin makes the decision, in place of any made before. policy may be nil for a hit.
func (d *delivery) begin(policy agent.Policy) {
	s, v, r, nowSec := d.server, d.viewer, &d.record, unixSec(d.record.Time)
	asked := policy
	var shadowed *shadow
	if s.config.Shadow && d.hasOptions {
		shadowed = &shadow{Policy: policy}
		asked = shadowed
	}
	v.mu.Lock()
	if d.open {
		s.agent.Finish(&v.state, &d.turn, agent.Delivery{Unmeasured: true}, nowSec)
	}
	s.agent.Begin(&v.state, &d.request, asked, nowSec, &d.turn)
	r.BufferSec, r.ThroughputMbps, d.open = v.state.BufferSec(nowSec), v.state.ThroughputMbps(), true
	v.mu.Unlock()

	r.Action, r.ServedKbps = d.turn.Action, r.LadderKbps[d.turn.Served]
	if r.Policy, r.ChosenKbps, r.Observation, d.learned = "", 0, nil, nil; !d.turn.Decided() {
		return
	}
	r.Policy, r.ChosenKbps, r.Observation = policy.Name(), r.ServedKbps, &d.turn.Observation
	d.learned, _ = policy.(*agent.Learned)
	if shadowed != nil {
		shadowed.restore(r.Observation)
		if r.ChosenKbps = r.LadderKbps[r.Observation.Options[shadowed.chosen].Rung]; shadowed.chosen > 0 {
			r.Reason = "shadow mode"
		}
	}
}

// fetched notes that the origin has answered, or failed if e is nil.
func (d *delivery) fetched(e *cache.Entry) {
	d.measured.OriginWaitSec = time.Since(d.record.Time).Seconds()
	// A body that did not cross the backhaul at its own pace says nothing of that.
	d.measured.Unmeasured = d.measured.Unmeasured || e == nil || e.Object != nil || e.FromNeighbour != d.turn.Nearby
	if e != nil && e.FromNeighbour {
		d.record.Source = decisions.Neighbour
	} else if wait := &d.server.originWait; !d.measured.Unmeasured && !e.Collapsed {
		old, sample := wait.Load(), int64(d.measured.OriginWaitSec*1e9)
		wait.Store(old + (sample-old)/4)
	}
}

// sent is told when the edge has written all that it will.
func (d *delivery) sent(conn *link.Conn, status int, sizeBytes int64, err error, now time.Time) {
	d.measured.SizeBytes = sizeBytes
	switch {
	case status == http.StatusNotModified:
		d.Delivered(link.End{At: now, Complete: true})
	case err != nil || status >= http.StatusMultipleChoices:
		d.Delivered(link.End{At: now})
	default:
		d.viewer.mu.Lock()
		d.viewer.conn, d.viewer.sentAt = conn, now
		d.viewer.mu.Unlock()
		conn.Await(d, now)
	}
}

// Delivered implements link.Receipt.
func (d *delivery) Delivered(end link.End) {
	s, v, r := d.server, d.viewer, &d.record
	d.measured.Complete, d.measured.Unmeasured = end.Complete, d.measured.Unmeasured || !end.Measured
	v.mu.Lock()
	outcome := s.agent.Finish(&v.state, &d.turn, d.measured, unixSec(end.At))
	v.conn = nil
	r.Outcome = decisions.Outcome{
		Bytes: d.measured.SizeBytes, Seconds: outcome.Seconds, Complete: end.Complete, Measured: !d.measured.Unmeasured,
		RoundTripSec: d.request.RoundTripSec, ConcurrentMisses: d.turn.Download(0, 0).ConcurrentMisses,
		StallSec: outcome.StallSec, QoE: outcome.QoE, Reward: outcome.Reward,
	}
	if d.wish != nil && end.Complete {
		if v.history == nil {
			v.history = &predict.History{}
		}
		v.history.Radio = r.Radio
		v.history.Add(r.Delivery())
		s.submit(d.wish)
	}
	v.mu.Unlock()
	if d.learned != nil {
		r.Model, r.Value = d.learned.ModelID(), d.learned.Value(r.Observation)
	}
	if !end.Complete && r.Action == agent.Virtual {
		s.viewers.interrupted.Add(d.key, struct{}{}, 1)
	}
	if s.config.Guard && (v.group == decisions.Treated || v.group == decisions.Control) {
		s.guard.Add(v.id, v.group == decisions.Treated, outcome.QoE)
	}
	s.board.Add(r)
	s.log.Append(r, end.At)
	deliveries.Put(d)
}
