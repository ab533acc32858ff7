// Package sim simulates many viewers behind one edge, or several, and one shared backhaul.
// It is driven by events, has no time step, and is repeatable for a seed. All
// tracking, choosing and evicting is done by the code that the server runs.
package sim

import (
	"container/heap"
	"math"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/throughput"
)

// An Edge is the configuration under test.
type Edge struct {
	Policy     agent.Policy
	Eviction   cachepolicy.Order
	Regressors *throughput.Regressors
	Prefetch   string        // empty for none
	Predictor  predict.Model // for prefetch.Predict
}

// An Arrival is a segment that has reached a viewer.
type Arrival struct {
	Viewer   int
	Turn     *agent.Turn // valid during the call only
	Score    player.Score
	Last     bool // of its session
	Download throughput.Download

	sim    *Sim
	viewer *viewer
}

// A Sim is one run. It is not safe for concurrent use.
type Sim struct {
	// OnArrival, if set, is called for every segment.
	OnArrival func(*Arrival)

	world    *scenario.World
	edge     Edge
	sites    []*site
	backhaul backhaul
	tally    *scenario.Tally
	queue    queue
	request  agent.Request
	arrival  Arrival
	nowSec   float64
}

// A site is one edge.
type site struct {
	agent    *agent.Agent
	cache    *cache
	fetching map[object]*viewer // the viewer whose fetch others can join

	budget      prefetch.Budget
	wishes      []wish
	transcoding int
}

type phase int

const (
	starting phase = iota
	requesting
	reachingOrigin
	arriving
	planning
	transcoding
)

// A viewer is a person or, without a session, some work that a site does ahead of time.
type viewer struct {
	site    *site
	index   int
	draws   *scenario.Viewer
	session scenario.Session
	tracked agent.Viewer

	phase phase
	atSec float64 // when the phase is due

	object        object
	sizeBytes     int64
	turn          agent.Turn
	requestSec    float64
	fairMbps      float64 // what the backhaul would have given a new fetch at requestSec
	joined        []*viewer
	originWaitSec float64
	requested     int
	bufferSec     float64 // as the edge saw it at requestSec

	history  *predict.History
	prefetch *prefetch.Fetch
}

// New sets up a run.
func New(world *scenario.World, edge Edge, seed uint64) *Sim {
	s := &Sim{
		world: world, edge: edge,
		backhaul: newBackhaul(world.BackhaulMbps),
		tally:    world.NewTally(),
		request:  agent.Request{DurationSec: world.SegmentSec, NeighbourSecPerMB: neighbourSecPerMB, Ladder: make([]agent.Rung, len(world.LadderKbps))},
	}
	for range world.Edges {
		ledger := cachepolicy.New(cachepolicy.Config{Order: edge.Eviction, CapacityBytes: int64(world.CacheBytes), Seed: seed})
		s.sites = append(s.sites, &site{
			agent: agent.New(ledger, edge.Regressors, agent.DefaultReward()), cache: newCache(world, ledger, edge.Policy.Name() != "exact"),
			fetching: map[object]*viewer{}, budget: prefetch.Budget{RoomBytes: int64(world.CacheBytes) / 2},
		})
	}
	for i := range world.Viewers {
		v := &viewer{index: i, site: s.sites[i%len(s.sites)], draws: world.Viewer(i)}
		s.schedule(v, starting, v.draws.ArrivalSec)
	}
	return s
}

// Run runs to the end and returns the results.
func (s *Sim) Run() scenario.Metrics {
	for s.Step() {
	}
	m := s.tally.Metrics()
	m.WasteRatio = s.wasteRatio()
	return m
}

// Step handles one event, and reports false when the run is over.
func (s *Sim) Step() bool {
	viewerSec := math.Inf(1)
	if len(s.queue) > 0 {
		viewerSec = s.queue[0].atSec
	}
	s.nowSec = min(viewerSec, s.backhaul.nextEventSec)
	if s.nowSec > s.world.RunSec {
		return false
	}
	if s.backhaul.nextEventSec <= viewerSec {
		for _, v := range s.backhaul.advance(s.nowSec) {
			s.fetched(v)
		}
		return true
	}
	v, _ := heap.Pop(&s.queue).(*viewer)
	switch v.phase {
	case starting:
		v.session, v.tracked, v.history = v.draws.NextSession(s.nowSec), agent.Viewer{}, nil
		v.object = object{title: v.session.Title, segment: v.session.FirstSegment}
		s.ask(v)
	case requesting:
		s.ask(v)
	case reachingOrigin:
		s.backhaul.add(v, s.nowSec)
	case arriving:
		s.arrive(v)
	case planning:
		s.plan(v.site)
	case transcoding:
		v.site.transcoding--
		v.site.cache.add(v.object, v.sizeBytes, s.nowSec)
	}
	return true
}

func (s *Sim) schedule(v *viewer, next phase, atSec float64) {
	v.phase, v.atSec = next, atSec
	heap.Push(&s.queue, v)
}

func (s *Sim) ask(v *viewer) {
	req := &s.request
	v.object.rung = v.session.Player.Request(s.nowSec)
	req.Requested, req.Place, req.RoundTripSec, req.Report = v.object.rung, v.site.cache.place(v.object), v.session.RoundTripSec, agent.Report{}
	if v.session.SendsCMCD {
		req.Report = v.session.Player.Report()
	}
	v.site.cache.describe(v.object, s.nearby(v.site, v.object), req.Ladder)
	v.site.agent.Begin(&v.tracked, req, s.edge.Policy, s.nowSec, &v.turn)

	s.expectOnRequest(v)
	v.bufferSec, v.requested = v.tracked.BufferSec(s.nowSec), req.Requested
	v.object.rung, v.requestSec, v.originWaitSec = v.turn.Served, s.nowSec, 0
	if s.OnArrival != nil {
		v.fairMbps = s.backhaul.level(1)
	}
	v.sizeBytes = s.world.SizeBytes(v.object.title, v.object.segment, v.object.rung)
	if s.prefetches() {
		v.site.budget.Served(v.object.key(), v.site.cache.holds(v.object))
	}
	switch leader := v.site.fetching[v.object]; {
	case v.turn.Nearby:
		v.originWaitSec = neighbourSecPerMB * float64(v.sizeBytes) / 1e6
		v.site.cache.add(v.object, v.sizeBytes, s.nowSec)
		s.schedule(v, arriving, v.requestSec+v.originWaitSec+v.hitSec())
	case v.turn.Action != agent.Fetch:
		s.schedule(v, arriving, v.requestSec+v.hitSec())
	case leader != nil:
		leader.joined = append(leader.joined, v)
	default:
		if s.world.ShareFetches {
			v.site.fetching[v.object] = v
		}
		v.originWaitSec = s.world.OriginDelaySec
		s.schedule(v, reachingOrigin, s.nowSec+v.session.RoundTripSec+v.originWaitSec)
	}
}

func (v *viewer) megabits() float64 { return float64(v.sizeBytes) * 8 / 1e6 }

// hitSec is how long the current segment takes on the access link alone.
func (v *viewer) hitSec() float64 {
	return v.session.RoundTripSec + v.session.Link.TransferSec(v.requestSec+v.session.RoundTripSec, v.megabits())
}

func (s *Sim) fetched(v *viewer) {
	v.site.cache.add(v.object, v.sizeBytes, s.nowSec)
	if v.site.fetching[v.object] == v {
		delete(v.site.fetching, v.object)
	}
	for _, other := range v.joined {
		s.schedule(other, arriving, max(s.nowSec, other.requestSec+other.hitSec()))
	}
	v.joined = v.joined[:0]
	if v.prefetch != nil {
		s.tally.AddPrefetch(v.sizeBytes, s.nowSec)
		v.site.budget.End(*v.prefetch, v.sizeBytes, s.nowSec-v.requestSec, s.nowSec)
		return
	}
	s.tally.AddBackhaul(v.sizeBytes, s.nowSec)
	s.arrive(v)
}

func (s *Sim) arrive(v *viewer) {
	p := v.session.Player
	v.site.agent.Finish(&v.tracked, &v.turn, agent.Delivery{SizeBytes: v.sizeBytes, OriginWaitSec: v.originWaitSec, Complete: true}, s.nowSec)
	score := p.Arrived(v.object.rung, v.sizeBytes, s.nowSec)
	action := v.turn.Action
	if action == agent.Fetch && v.turn.Nearby {
		action = scenario.FromNeighbour
	}
	s.tally.AddSegment(v.index, score, action, s.nowSec)
	s.expectOnArrival(v)
	v.object.segment++
	last := v.object.segment == v.session.EndSegment
	if s.OnArrival != nil {
		s.arrival = Arrival{v.index, &v.turn, score, last, v.turn.Download(v.sizeBytes, s.nowSec), s, v}
		s.OnArrival(&s.arrival)
	}
	if last {
		s.tally.EndSession(v.index)
		s.schedule(v, starting, s.nowSec+p.BufferSec())
		return
	}
	s.schedule(v, requesting, max(s.nowSec+p.WaitSec(), s.world.PublishedSec(v.object.segment)))
}

// Delivery returns the segment as the bitrate predictor sees it.
func (a *Arrival) Delivery() predict.Delivery { return a.sim.delivery(a.viewer) }

// OtherPathMbps returns the throughput the segment would have had as a hit if it
// was fetched, and as a fetch if it was not. The imagined fetch keeps the share
// of the backhaul that it would have got at its start.
func (a *Arrival) OtherPathMbps() float64 {
	v := a.viewer
	if a.Turn.Action == agent.Fetch {
		return v.megabits() / v.hitSec()
	}
	atSec := v.requestSec + v.session.RoundTripSec + a.sim.world.OriginDelaySec
	for mbit := v.megabits(); ; {
		mbps, holdsSec := v.session.Link.At(atSec)
		if mbps = min(mbps, v.fairMbps); mbps*holdsSec >= mbit {
			return v.megabits() / (atSec + mbit/mbps - v.requestSec)
		}
		mbit -= mbps * holdsSec
		atSec += holdsSec
	}
}
