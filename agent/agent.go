// Package agent is the decision core: it tracks a viewer, builds the
// observation, asks a policy, credits the eviction ledger and scores the outcome.
//
// The server and the simulator take every request for a video segment through
// the same steps, so a policy never sees in training what the server cannot know:
//
//	Arrive   once: the viewer is observed
//	Choose   again for as long as the chosen answer cannot be opened
//	Commit   once: the choice counts for eviction
//	Steer    at most once, for a viewer who must have exact bytes; or else Nudge
//	Finish   once: the delivery is scored
//
// They report each fetch by itself, with [Agent.StartTransfer] and [Agent.NoteFetch]. A caller whose
// viewers never share a fetch can use [Agent.Begin] and [Agent.Finish] alone.
// Time is an argument, in seconds.
package agent

import (
	"cmp"
	"sync/atomic"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/throughput"
)

// Lookahead is the number of following segments that [Rung.CachedAhead] covers.
const Lookahead = 4

// MaxOptions is the most options a policy is offered. Of more
// renditions, those furthest from the requested one are left out.
const MaxOptions = 16

// A Rung is one rendition of the requested segment.
type Rung struct {
	Kbps float64 // as the manifest declares it
	// AverageKbps is set if the manifest declares a mean beside that peak.
	AverageKbps float64
	Key         cachepolicy.Key
	// Cached says that the rendition is cached and may be served for this request.
	Cached    bool
	SizeBytes int64 // if Cached
	// Nearby says that it would come from a neighbouring edge: the requested
	// rendition in place of the origin, or one that is Cached there.
	Nearby bool
	// Fetchable says that the origin may be asked for it in the request's place, and Arriving that a fetch of it is under way.
	Fetchable, Arriving bool
	// CachedAhead has bit i set if this rendition of the (i+1)th next segment is cached.
	CachedAhead uint8
}

func (r *Rung) meanKbps() float64 { return cmp.Or(r.AverageKbps, r.Kbps) }

// A Request is a viewer's request for a video segment.
type Request struct {
	Place       cachepolicy.Place
	DurationSec float64
	// AllRungs says that the caller can also answer a hit with another rendition, and fetch one that was not asked for.
	AllRungs bool
	// Ladder rises in bitrate. If the requested rung is cached and AllRungs is not set, the others need only Kbps.
	Ladder       []Rung
	Requested    int
	RoundTripSec float64 // to the viewer; 0 if unknown
	Report       Report
	// NeighbourSecPerMB is how much longer a Nearby rendition takes than a cached one.
	NeighbourSecPerMB float64
	// Origin names where a fetch would go, if there are several such places.
	Origin   string
	Backhaul Backhaul
	Bounds   Bounds
	// Unlisted has a bit for each rung that was left out of the viewer's manifest.
	Unlisted uint64
	// AudioKbps is what players add to a rung's bitrate, for a track that the manifest declares apart.
	AudioKbps float64
	Guide     Guide
}

// A Report is what the player said of itself, by CMCD.
type Report struct {
	HasBuffer      bool
	BufferSec      float64
	ThroughputMbps float64 // 0 if not sent
	Urgent         bool    // it is starting, seeking, playing fast or has run dry
}

// An Action is how a request is answered.
type Action string

// The actions.
const (
	Hit     Action = "hit"     // the requested rendition, from the cache
	Virtual Action = "virtual" // another rendition, from the cache
	Fetch   Action = "fetch"   // from the origin: the requested rendition or, with Request.AllRungs, any
)

// A Turn is one request on its way from Arrive to Finish. It can be reused.
type Turn struct {
	Action Action
	Served int  // index into the request's ladder
	Nearby bool // it comes from a neighbouring edge
	// Observation has no options if there was a hit and nothing else to weigh. The
	// policy was asked if it has more than one.
	Observation Observation
	Chosen      int // index into Observation.Options
	BoundBy     BoundBy
	// Probe, which Commit sets, asks the caller to fetch the requested rendition with nobody
	// waiting for it. The origin was slow, and no other fetch would show that it has recovered.
	Probe bool
	// Course is set by Steer.
	Course Course

	startSec, endPositionSec, segmentSec, roundTripSec float64
	servedKbps, lowestKbps, lastRequestedKbps          float64
	requestedKbps                                      float64
	origin                                             string
	concurrentMisses, servedOption                     int
	isBound                                            bool // the policy has to keep to the request's bounds
	startsSession                                      bool
	watched                                            bool // the ledger knows where the viewer is
	// ownTransfer is the fetch that Begin has counted, if hasOwnTransfer is set.
	ownTransfer    Transfer
	hasOwnTransfer bool
}

// crossesBackhaul reports whether it is fetched from the origin.
func (t *Turn) crossesBackhaul() bool { return t.Action == Fetch && !t.Nearby }

// Decided reports whether the policy had a choice.
func (t *Turn) Decided() bool { return len(t.Observation.Options) > 1 }

// A Delivery is what the edge saw of a response.
type Delivery struct {
	SizeBytes     int64
	OriginWaitSec float64 // of a fetch: until the origin's first byte
	Complete      bool    // false if it was abandoned or failed
	// Unmeasured says that the time of the last byte is unknown, so that nothing
	// is learned about throughput.
	Unmeasured bool
	// Joined says that the bytes came by a fetch that was already under way.
	// Only the delivery that started a fetch tells how fast the backhaul is.
	Joined bool
	// KeptUp says that the viewer had the last byte of a fetch soon after the edge did, so its own link was not the limit.
	KeptUp bool
	// Held says that pacing, and no link, set when it ended.
	Held bool
	// EdgeWaitSec is how long a cached answer waited in the edge before its first byte.
	// The viewer waited that long too, but not for its link.
	EdgeWaitSec float64
}

// KeptUp returns [Delivery.KeptUp] for a fetch that took fetchSec, and whose viewer had the last byte lagSec after the edge.
func KeptUp(fetchSec, lagSec, roundTripSec float64) bool { return lagSec-roundTripSec < fetchSec/4 }

// An Outcome scores a delivery from the edge's estimates.
type Outcome struct {
	Seconds  float64
	StallSec float64
	QoE      float64
	Reward   float64
}

// An Agent holds what all viewers of one edge share. It is safe for concurrent use.
type Agent struct {
	ledger     *cachepolicy.Ledger
	reward     Reward
	regressors atomic.Pointer[throughput.Regressors]
	viewers    atomic.Uint64
	traffic    traffic
}

// New returns an agent that credits ledger. regressors may be nil.
func New(ledger *cachepolicy.Ledger, regressors *throughput.Regressors, reward Reward) *Agent {
	a := &Agent{ledger: ledger, reward: reward}
	a.traffic.paces, a.traffic.mu = &paces{map[string]pace{}}, xsync.NewRBMutex()
	a.SetRegressors(regressors)
	return a
}

// SetRegressors replaces the throughput models.
func (a *Agent) SetRegressors(r *throughput.Regressors) { a.regressors.Store(r) }

// Begin is Arrive, Choose and Commit in one, and counts a fetch of the turn's own until Finish.
func (a *Agent) Begin(v *Viewer, req *Request, policy Policy, nowSec float64, turn *Turn) {
	a.Arrive(v, req, nowSec, turn)
	a.Choose(v, req, policy, nowSec, turn)
	a.Commit(v, req, nowSec, turn)
	if turn.crossesBackhaul() {
		turn.ownTransfer, turn.hasOwnTransfer = a.StartTransfer(turn.DemandMbps(), nowSec), true
	}
}

// Arrive opens a turn, which Finish must close. It does not look at what is cached, and clears a reported throughput that pacing has set.
// Calls for one viewer must not overlap in time, but several of its turns may be open.
func (a *Agent) Arrive(v *Viewer, req *Request, nowSec float64, turn *Turn) {
	turn.startsSession, turn.watched, turn.hasOwnTransfer = v.id == 0, false, false
	if turn.startsSession {
		v.id = a.viewers.Add(1)
	}
	turn.Course = Course{Observation: Observation{Options: turn.Course.Observation.Options[:0]}}
	v.noteRequest(req, nowSec)
	if v.steered.pacedFor > 0 {
		req.Report.ThroughputMbps = 0
	}
	a.traffic.noteSharing(req.Backhaul.IsShared)
	a.traffic.noteRequest(req.DurationSec, nowSec)
	turn.startSec, turn.segmentSec, turn.roundTripSec = nowSec, req.DurationSec, req.RoundTripSec
	turn.endPositionSec, turn.lowestKbps = req.Place.PositionSec+req.DurationSec, req.Ladder[0].Kbps
	turn.requestedKbps = req.Ladder[req.Requested].Kbps
	turn.lastRequestedKbps = v.lastRequestedKbps
	v.noteRung(turn.requestedKbps)
}

// Choose decides how to answer req, and writes that to turn in place of any
// earlier choice. It leaves the viewer as it is. policy may be nil if there is no choice.
func (a *Agent) Choose(v *Viewer, req *Request, policy Policy, nowSec float64, turn *Turn) {
	turn.Action, turn.Served, turn.Chosen, turn.BoundBy, turn.origin = Hit, req.Requested, 0, 0, req.Origin
	turn.Observation.Options, turn.servedOption = turn.Observation.Options[:0], 0
	if !req.Ladder[req.Requested].Cached || a.Weighs(v, req, policy, nowSec) {
		a.ask(v, req, policy, nowSec, turn)
	}
	turn.servedKbps = req.Ladder[turn.Served].Kbps
	turn.Nearby = turn.Action != Hit && req.Ladder[turn.Served].Nearby
	turn.concurrentMisses = int(a.traffic.inFlight.Load())
}

func (a *Agent) ask(v *Viewer, req *Request, policy Policy, nowSec float64, turn *Turn) {
	if !turn.watched {
		a.ledger.Watch(v.id, req.Place, turn.startsSession, nowSec)
		turn.watched = true
	}
	obs := &turn.Observation
	a.observe(v, req, req.AllRungs && ChoosesAll(policy), turn.lastRequestedKbps, nowSec, obs)
	bound := len(obs.Options) > 1 && (req.Bounds.EvenBaselines || !IsBaseline(policy))
	turn.isBound = bound
	if bound {
		turn.BoundBy = obs.bind(v, req)
	}
	if len(obs.Options) == 1 {
		obs.Options[0].Probability = 1
	} else if chosen := policy.Choose(obs); chosen > 0 && chosen < len(obs.Options) {
		turn.Chosen = chosen
	}
	if bound && !isExact(policy) {
		turn.overrule(obs.rescue(turn.Chosen), ByRescue)
		if heldKbps := v.sent.replacedKbps(req); heldKbps > 0 {
			turn.overrule(obs.improve(turn.Chosen, heldKbps, req.Place.PositionSec-v.playheadSec), ByReplacement)
		}
	}
	if !req.Bounds.Shadow {
		turn.servedOption = turn.Chosen
	}
	turn.Served = obs.Options[turn.servedOption].Rung
	switch {
	case obs.Options[turn.servedOption].Fetch:
		turn.Action = Fetch
	case turn.servedOption > 0:
		turn.Action = Virtual
	}
}

func (t *Turn) overrule(option int, by BoundBy) {
	if options := t.Observation.Options; option != t.Chosen {
		options[option].Probability += options[t.Chosen].Probability
		options[t.Chosen].Probability = 0
		t.Chosen, t.BoundBy = option, t.BoundBy|by
	}
}

// Commit credits the eviction ledger with the turn's last choice. req must be as it was for that choice.
func (a *Agent) Commit(v *Viewer, req *Request, nowSec float64, turn *Turn) {
	turn.Probe = false
	if turn.Served < req.Requested && turn.isBound && !req.Bounds.NoFloor && !req.Bounds.OriginFailing {
		v.paceLowered(req, nowSec, turn)
	}
	if obs := &turn.Observation; turn.Action == Virtual && obs.Options[0].Fetch && !obs.Options[0].Nearby {
		expectedSec := obs.originSec(obs.Options[0].SizeBytes)
		turn.Probe = expectedSec > obs.SegmentSec/2 && a.traffic.claimProbe(req.Origin, expectedSec, nowSec)
	}
	switch key := req.Ladder[turn.Served].Key; {
	case !turn.watched:
		a.ledger.WatchHit(v.id, req.Place, turn.startsSession, key, nowSec)
	case len(turn.Observation.Options) == 0, req.Bounds.Shadow: // eviction follows what is served
		a.ledger.Credit(key, 1, true, nowSec)
	default:
		for i, option := range turn.Observation.Options {
			if option.Probability > 0 || i == turn.Chosen {
				a.ledger.Credit(req.Ladder[option.Rung].Key, option.Probability, i == turn.Chosen, nowSec)
			}
		}
	}
}

// Download returns a delivery that ended at nowSec as the throughput models see it.
func (t *Turn) Download(sizeBytes int64, nowSec float64) throughput.Download {
	const minSec = 1e-3
	return throughput.Download{
		SizeBytes: sizeBytes, Seconds: max(nowSec-t.startSec, minSec),
		RoundTripSec: t.roundTripSec, ConcurrentMisses: t.concurrentMisses,
	}
}

// Finish records that the viewer had the last byte at nowSec, or gave up then.
func (a *Agent) Finish(v *Viewer, turn *Turn, d Delivery, nowSec float64) Outcome {
	fetched := turn.crossesBackhaul()
	download := turn.Download(d.SizeBytes, nowSec)
	if turn.hasOwnTransfer {
		a.EndTransfer(turn.ownTransfer, d.SizeBytes, nowSec)
	}
	v.steered.noteEnd(turn, d.Complete, download.Seconds)
	if d.Complete {
		v.noteResponse(turn, d.SizeBytes, download.Seconds, nowSec)
	}
	if d.Held && d.Complete {
		v.steered.pacedFor = estimatorMemory
		v.rates.noteAtLeast(download.Mbps())
	} else if !d.Held && !d.Unmeasured && d.SizeBytes >= minTimedBytes {
		obs := &turn.Observation
		sample := v.rates.note(turn.Download(d.SizeBytes, nowSec-d.EdgeWaitSec), fetched, d.KeptUp, d.OriginWaitSec, min(obs.OriginMbps, obs.SteadyMbps), ampleTimesTop*obs.HighestKbps/1e3, a.regressors.Load(), nowSec)
		if d.Joined {
			sample = linkSample{logAccess: sample.logAccess}
		}
		a.traffic.noteDelivery(sample, nowSec)
		if turn.hasOwnTransfer {
			a.noteOwnFetch(turn, d, download.Seconds, nowSec)
		}
	}

	outcome := Outcome{Seconds: download.Seconds, StallSec: v.noteDelivery(turn, d.Complete, nowSec)}
	if !d.Complete {
		outcome.QoE = -a.reward.StallWeight * outcome.StallSec
		outcome.Reward = outcome.QoE
		return outcome
	}
	outcome.QoE = a.reward.QoE(turn.servedKbps, v.lastKbps, turn.lowestKbps, outcome.StallSec)
	outcome.Reward = outcome.QoE - a.reward.FetchCost(turn)
	v.lastKbps, v.lastFetched = turn.servedKbps, fetched
	return outcome
}

// noteOwnFetch is for callers who time only the delivery. Its rate is the origin's only if the viewer's link could have carried more.
func (a *Agent) noteOwnFetch(turn *Turn, d Delivery, seconds, nowSec float64) {
	flowSec := max(0, seconds-turn.roundTripSec-d.OriginWaitSec)
	if flowSec < clearRatio*megabits(d.SizeBytes)/turn.Observation.AccessMbps {
		flowSec = 0
	}
	a.NoteFetch(FetchTiming{Origin: turn.origin, WaitSec: d.OriginWaitSec, SizeBytes: d.SizeBytes, FlowSec: flowSec}, nowSec)
}
