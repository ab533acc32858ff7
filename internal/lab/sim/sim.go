// Package sim simulates many viewers behind one edge, or several, and one shared backhaul.
// It is driven by events, has no time step, and is repeatable for a seed. All
// tracking, choosing and evicting is done by the code that the server runs.
package sim

import (
	"container/heap"
	"math"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/filling"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/decide/playback"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/throughput"
)

// An Edge is the configuration under test.
type Edge struct {
	Policy     agent.Policy
	Eviction   cachepolicy.Order
	Regressors *throughput.Regressors
	Controls   *controls.Controls // nil for the shipped ones
	Prefetch   string             // empty for none
	Predictor  predict.Model      // for prefetch.Predict
	// NoSubstitution treats every player as an untried one. NoSteering leaves those alone.
	NoSubstitution, NoSteering bool
	// Unbounded lifts the ceiling and the floor.
	Unbounded bool
	// NoPlan leaves each request to itself. CapacityMbps, if above 0, tells the plan of the backhaul before it has
	// learnt that.
	NoPlan       bool
	CapacityMbps float64
	Fill         filling.Rules
}

// A Sim is one run. It is not safe for concurrent use.
type Sim struct {
	// OnArrival, if set, is called for every segment.
	OnArrival func(*Arrival)

	world    *scenario.World
	edge     Edge
	sites    []*node
	link     *link
	tally    *scenario.Tally
	queue    queue
	rules    choice.Rules
	holdings holdings
	next     nextSegment
	arrival  Arrival
	observed []Observed // in a replay
	reads    int
	nowSec   float64
}

// A node is one edge.
type node struct {
	core       *choice.Core
	cache      *cache
	fetching   map[object]*fetch // those that can be joined
	replanning event
	filler     filler

	budget      prefetch.Budget
	expected    []prefetchRequest
	transcoding int
	// the rung that each was made from; as in the server, they never enter the cache
	transcoded *lru.Table[object, int]
}

// A viewer is one person.
type viewer struct {
	site       *node
	index      int
	draws      *scenario.Viewer
	session    scenario.Session
	ladderKbps []float64 // of its title, as declared
	tracked    choice.Viewer
	treatment  choice.Treatment
	viewing    *choice.Viewing
	history    *predict.History
	next       event
	watch      event  // of a real player, while a download goes on
	frontier   int    // the first segment that it has not had
	script     []Step // what is left of it, in a replay; the current step is first

	// The current request.
	object        object
	sizeBytes     int64
	decision      choice.Decision
	requestSec    float64
	bufferSec     float64 // as the edge saw it at requestSec
	spareSec      float64 // as choice.Decision said then
	fairMbps      float64 // what the backhaul would have given a new fetch at requestSec
	fetch         *fetch  // that it is waiting for, or nil
	held          bool    // pacing has made it arrive later
	joined        bool    // another request had started that
	originWaitSec float64
	firstByteSec  float64 // after requestSec
	arrivedSec    float64
}

// New sets up a run.
func New(world *scenario.World, edge Edge, seed uint64) *Sim {
	s := newEmpty(world, edge, seed)
	for i := range world.Viewers {
		v := s.newViewer(i)
		s.schedule(v, starting, v.draws.AwakeSec(v.draws.ArrivalSec))
	}
	return s
}

// newEmpty returns a run without viewers.
func newEmpty(world *scenario.World, edge Edge, seed uint64) *Sim {
	s := &Sim{
		world: world, edge: edge,
		link:  newLink(world, !agent.IsExact(edge.Policy), seed),
		tally: world.NewTally(),
		rules: choice.Rules{
			Policy: edge.Policy, Plain: agent.IsExact(edge.Policy), NoSteering: edge.NoSteering, NoPlan: edge.NoPlan,
			NoCeiling: edge.Unbounded, NoFloor: edge.Unbounded, Fills: edge.Fill.On,
		},
	}
	for range world.Edges {
		s.sites = append(s.sites, &node{})
	}
	for _, at := range s.sites {
		s.setUp(at, seed)
	}
	return s
}

func (s *Sim) setUp(at *node, seed uint64) {
	cacheBytes := int64(s.world.CacheBytes)
	fitted := choice.Fitted{Controls: controls.Default(), Regressors: s.edge.Regressors}
	if s.edge.Controls != nil {
		fitted.Controls = *s.edge.Controls
	}
	planner := plan.NewPlanner(site.New(s.estimate), cacheBytes)
	ledger := cachepolicy.New(cachepolicy.Config{
		Order:         s.edge.Eviction,
		CapacityBytes: cacheBytes,
		Seed:          seed,
		Plan:          planner,
		Controls:      fitted.Controls.Eviction,
	})
	*at = node{
		core:       choice.NewCore(planner, ledger, fitted),
		cache:      newCache(s.world, ledger),
		fetching:   map[object]*fetch{},
		budget:     prefetch.Budget{RoomBytes: cacheBytes / 2},
		transcoded: lru.New[object, int](prefetch.TranscodedBytes, nil),
	}
	if s.rules.FollowsDemand() {
		s.replan(at)
	}
}

func (s *Sim) newViewer(index int) *viewer {
	v := &viewer{index: index, site: s.sites[index%len(s.sites)], draws: s.world.Viewer(index)}
	v.decision.Request = choice.Request{
		DurationSec:       s.world.SegmentSec,
		NeighbourSecPerMB: neighbourSecPerMB,
		AudioKbps:         s.world.AudioKbps,
	}
	return v
}

// begin starts the viewer's next session.
func (s *Sim) begin(v *viewer) {
	v.session = v.draws.NextSession(s.nowSec)
	v.tracked = choice.Viewer{}
	v.history = nil
	v.object.title, v.frontier = v.session.Title, v.session.FirstSegment
	v.ladderKbps, v.decision.Request.Ladder = nil, nil
	for _, kbps := range s.world.Ladder(v.session.Title) {
		declaredKbps := kbps * max(1, s.world.PeakRatio)
		v.ladderKbps = append(v.ladderKbps, declaredKbps)
		v.decision.Request.Ladder = append(v.decision.Request.Ladder, choice.Rung{
			Kbps:        declaredKbps,
			AverageKbps: kbps,
		})
	}
	s.treat(v)
}

func (s *Sim) treat(v *viewer) {
	standing := choice.Standing{Family: v.session.Player.Family()}
	if s.edge.NoSubstitution || s.world.IsUntried(v.index) {
		standing.Class = choice.Untried
	}
	v.treatment = s.rules.Treat(standing)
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
	s.nowSec = min(viewerSec, s.link.nextEventSec)
	if s.nowSec > s.world.RunSec {
		return false
	}
	if s.link.nextEventSec <= viewerSec {
		for _, f := range s.link.advance(s.nowSec) {
			s.endFetch(f)
		}
		return true
	}
	e, _ := heap.Pop(&s.queue).(*event)
	switch v := e.viewer; e.phase {
	case starting:
		s.begin(v)
		s.joinPlan(v)
		s.ask(v)
	case requesting:
		s.ask(v)
	case reachingOrigin:
		s.link.add(e.fetch, s.nowSec)
	case arriving:
		s.arrive(v)
	case leaving:
		if v.fetch != nil { // else it has its segment by now
			s.giveUp(v)
		}
	case watching:
		s.watch(v)
	case replanning:
		s.replan(e.site)
	case planning:
		s.plan(e.site)
	case transcoding:
		e.fetch.site.transcoding--
		e.fetch.site.transcoded.Add(e.fetch.object, e.fetch.sourceRung, e.fetch.sizeBytes)
	}
	return true
}

// ask has the viewer's player, or its script, ask for the next segment.
func (s *Sim) ask(v *viewer) {
	if v.script != nil {
		s.askByScript(v)
		return
	}
	p := v.session.Player
	v.object.rung = p.Request(s.nowSec)
	v.object.segment = v.frontier - p.Repeats()
	var report playback.Report
	if v.session.SendsCMCD {
		report = p.Report()
	}
	s.answer(v, report)
	if p.IsReal() && s.world.AudioKbps > 0 {
		s.fetchAudio(v)
	}
	if p.Watches() {
		s.scheduleWatch(v, v.firstByteSec+player.WatchSec/4)
	}
}

// answer takes a request through the server's steps in the server's order, and moves v.object to the rung that is
// served.
func (s *Sim) answer(v *viewer, report playback.Report) {
	d, requested := &v.decision, v.object
	d.Request.Requested, d.Request.Place, d.Request.RoundTripSec, d.Request.Report = requested.rung,
		v.site.cache.place(requested), v.session.RoundTripSec, report
	d.Request.Unlisted = v.session.Player.Unlisted
	d.Arrive(v.site.core, &v.tracked, v.viewing, v.treatment, s.nowSec)
	d.MayRead = true
	v.spareSec = d.SpareSec()
	d.Choose(s.holdingsOf(v, requested), choice.Healthy)
	d.Commit()
	v.bufferSec, v.requestSec = v.tracked.BufferSec(s.nowSec), s.nowSec
	s.expectOnRequest(v)
	v.object.rung = d.Served
	v.sizeBytes = s.world.SizeBytes(v.object.title, v.object.segment, v.object.rung)
	s.deliver(v)
	s.next = nextSegment{s, v}
	d.Lead(&s.next)
	s.probeNext(v)
	v.firstByteSec = v.session.RoundTripSec + max(v.originWaitSec, d.Course.WaitSec)
	if v.script == nil {
		v.session.Player.LimitKbps = d.Course.LimitKbps
	}
}

// deliver starts the chosen segment on its way.
func (s *Sim) deliver(v *viewer) {
	v.originWaitSec = 0
	v.joined = false
	v.held = false
	if s.OnArrival != nil {
		v.fairMbps = s.link.level(1)
	}
	if s.prefetches() {
		v.site.budget.Served(v.object.key(), v.site.cache.holds(v.object))
	}
	switch underWay := v.site.fetching[v.object]; {
	case v.decision.Nearby:
		v.originWaitSec = neighbourSecPerMB * float64(v.sizeBytes) / 1e6
		v.site.cache.add(v.object, v.sizeBytes, v.decision.Switchable(), s.nowSec)
		s.schedule(v, arriving, v.requestSec+v.originWaitSec+v.hitSec())
	case v.decision.Action != agent.Fetch:
		s.schedule(v, arriving, v.requestSec+v.hitSec())
	case underWay != nil:
		v.fetch, v.joined, underWay.joined = underWay, true, append(underWay.joined, v)
		s.link.reshare(s.nowSec)
	default:
		v.fetch, v.originWaitSec = &fetch{
			site:       v.site,
			object:     v.object,
			sizeBytes:  v.sizeBytes,
			link:       v.session.Link,
			starter:    v,
			switchable: v.decision.Switchable(),
		}, s.link.waitSec(s.nowSec)
		s.startFetch(v.fetch, v.session.RoundTripSec+v.originWaitSec)
	}
}

func megabits(sizeBytes int64) float64 { return float64(sizeBytes) * 8 / 1e6 }

func (v *viewer) megabits() float64 { return megabits(v.sizeBytes) }

// hitSec is how long the current segment takes on the access link alone.
func (v *viewer) hitSec() float64 {
	return v.session.RoundTripSec + v.session.Link.TransferSec(v.requestSec+v.session.RoundTripSec, v.megabits())
}

func (s *Sim) arrive(v *viewer) {
	if s.holdsBack(v) {
		return
	}
	v.decision.Finish(
		choice.Delivery{
			SizeBytes:     v.sizeBytes,
			OriginWaitSec: v.originWaitSec,
			Complete:      true,
			Joined:        v.joined,
			Held:          v.held,
			KeptUp:        s.keptUp(v),
		}, s.nowSec)
	if v.script != nil {
		s.nextStep(v)
		return
	}
	s.queue.cancel(&v.watch)
	v.arrivedSec = s.nowSec
	if !s.awaitsAudio(v) {
		s.play(v)
	}
}

// play hands a segment to its player, and has that go on.
func (s *Sim) play(v *viewer) {
	p := v.session.Player
	score := p.Arrived(v.object.segment, v.object.rung, v.sizeBytes,
		player.Timing{FirstByteSec: v.firstByteSec, AudioLateSec: s.nowSec - v.arrivedSec}, s.nowSec)
	action := v.decision.Action
	if action == agent.Fetch && v.decision.Nearby {
		action = scenario.FromNeighbour
	}
	s.tally.AddSegment(v.index, score, action, s.nowSec)
	s.expectOnArrival(v)
	if !score.Correction {
		v.frontier = v.session.After(v.frontier, s.nowSec)
	}
	last := v.frontier == v.session.EndSegment
	if s.OnArrival != nil {
		s.arrival = Arrival{v.index, &v.decision, score, last, v.decision.Download(v.sizeBytes, s.nowSec), s, v}
		s.OnArrival(&s.arrival)
	}
	if last {
		s.tally.EndSession(v.index)
		s.schedule(v, starting, v.draws.AwakeSec(s.nowSec+p.BufferSec()))
		return
	}
	s.schedule(v, requesting, max(s.nowSec+p.WaitSec(), s.world.PublishedSec(v.frontier-p.Repeats())))
}
