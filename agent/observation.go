package agent

import (
	"math"
	"slices"
)

// An Observation is everything a policy may know of a request.
type Observation struct {
	// The request.
	SegmentSec    float64 `json:"segment_s"`
	RequestedKbps float64 `json:"requested_kbps"`
	LowestKbps    float64 `json:"lowest_kbps"`
	HighestKbps   float64 `json:"highest_kbps"`
	Live          bool    `json:"live"`
	CeilingKbps   float64 `json:"ceiling_kbps"` // the highest that the viewer has asked for

	// The viewer. The last bitrates are 0 before the first segment.
	LastKbps          float64 `json:"last_kbps"` // as served
	LastRequestedKbps float64 `json:"last_requested_kbps"`
	LastFetched       bool    `json:"last_fetched"`
	Segments          int     `json:"segments"` // since the start or the last seek
	BufferSec         float64 `json:"buffer_s"`
	BufferReported    bool    `json:"buffer_reported"` // by CMCD; else it is estimated
	RefillBufferSec   float64 `json:"refill_buffer_s"` // the level the player holds when it can; 0 if unknown
	IdleSec           float64 `json:"idle_s"`          // between the last response and this request

	// The viewer's link. One of HitMbps and MissMbps was measured on the last
	// segment, and the other comes from the regressors.
	HitMbps      float64 `json:"hit_mbps"`
	MissMbps     float64 `json:"miss_mbps"`
	AccessMbps   float64 `json:"access_mbps"`  // the link alone, smoothed
	RecentMbps   float64 `json:"recent_mbps"`  // as the player sees it
	Unsteadiness float64 `json:"unsteadiness"` // mean |ln| change of the link's rate
	RoundTripSec float64 `json:"round_trip_s"`

	// The backhaul.
	Backhaul         Backhaul `json:"backhaul"`
	Viewers          float64  `json:"viewers"`
	MissesInFlight   int      `json:"misses_in_flight"`
	BackhaulMbps     float64  `json:"backhaul_mbps"`
	BackhaulPeakMbps float64  `json:"backhaul_peak_mbps"`
	FetchMbps        float64  `json:"fetch_mbps"` // of anyone's recent fetches
	Slowdown         float64  `json:"slowdown"`   // mean ln(access rate ÷ rate of a fetch)
	Crowding         float64  `json:"crowding"`   // the demand of the misses in flight ÷ its mean over a minute
	// What fetches from this origin have lately taken: until the first byte, and from then on. Each is 0 if unknown.
	OriginWaitSec float64 `json:"origin_wait_s"`
	OriginMbps    float64 `json:"origin_mbps"`
	SteadyMbps    float64 `json:"steady_mbps"` // the same over a minute or so

	// The cache; see cachepolicy.Outlook.
	Reuse        float64 `json:"reuse"`
	Followers    float64 `json:"followers"`
	ResidenceSec float64 `json:"residence_s"`
	CacheFill    float64 `json:"cache_fill"`

	Guide `json:"-"`
	// Steered says that the choice is of the rung to lead the player to, and not of one to send.
	Steered bool `json:"-"`

	// What a fetch of the requested rung would do to others, as policies without [WidePolicy] price it: the loss of those
	// who share the backhaul now, and the gain of those who find it cached later.
	CongestionCost float64 `json:"congestion_cost"`
	LaterGain      float64 `json:"later_gain"`

	// Options holds the requested rendition first, then the others in rising order. Unless the
	// policy is a [WidePolicy], the first is a fetch and all others are cached.
	Options []Option `json:"options"`
}

// An Option is one way to answer.
type Option struct {
	Rung        int     `json:"rung"`
	Kbps        float64 `json:"kbps"`
	Fetch       bool    `json:"fetch"`
	Nearby      bool    `json:"nearby,omitempty"` // from a neighbouring edge
	SizeBytes   int64   `json:"size_bytes"`       // estimated, for a fetch
	DownloadSec float64 `json:"download_s"`       // expected
	CachedAhead uint8   `json:"cached_ahead"`
	Probability float64 `json:"probability"` // set by the policy

	Arriving bool `json:"arriving,omitempty"` // a fetch of it is under way
	// BelowKbps and AboveKbps are the nearest other renditions that are cached or arriving, or 0.
	BelowKbps float64 `json:"-"`
	AboveKbps float64 `json:"-"`
	// Reach is the share of the edge's viewers whose link carries it, but not AboveKbps. All three are set only for a fetch.
	Reach float64 `json:"-"`
}

func (a *Agent) observe(v *Viewer, req *Request, wide bool, lastRequestedKbps, nowSec float64, obs *Observation) {
	outlook := a.ledger.Outlook(v.id, req.Place, nowSec)
	*obs = Observation{
		SegmentSec: req.DurationSec, Live: req.Place.Live, CeilingKbps: v.ceilingKbps,
		RequestedKbps: req.Ladder[req.Requested].Kbps, LowestKbps: req.Ladder[0].Kbps, HighestKbps: req.Ladder[len(req.Ladder)-1].Kbps,
		LastKbps: v.lastKbps, LastRequestedKbps: lastRequestedKbps, LastFetched: v.lastFetched, Segments: v.segments,
		BufferSec: v.BufferSec(nowSec), BufferReported: req.Report.HasBuffer, RefillBufferSec: v.refillBufferSec, IdleSec: v.idleSec,
		RoundTripSec: req.RoundTripSec, Guide: req.Guide, Backhaul: req.Backhaul,
		Reuse: outlook.Reuse, Followers: outlook.Followers, ResidenceSec: outlook.ResidenceSec, CacheFill: outlook.Fill,
		Options: obs.Options[:0],
	}
	v.rates.describe(obs, req.Report.ThroughputMbps, a.regressors.Load())
	viewers := a.traffic.describe(obs, req.Origin, nowSec)
	obs.listOptions(req, wide)
	obs.placeFetches(req, viewers)
	if obs.Options[0].Fetch {
		obs.weighOthers(viewers)
	}
}

func (obs *Observation) listOptions(req *Request, wide bool) {
	// Renditions of one segment are large or small together.
	cachedBytes, declaredBytes := 0.0, 0.0
	obs.Options = append(obs.Options, Option{})
	for i := range req.Ladder {
		rung := &req.Ladder[i]
		o := Option{Rung: i, Kbps: rung.Kbps, Fetch: !rung.Cached, Nearby: rung.Nearby, Arriving: rung.Arriving, SizeBytes: rung.SizeBytes, CachedAhead: rung.CachedAhead}
		if rung.Cached && rung.SizeBytes > 0 {
			cachedBytes += float64(rung.SizeBytes)
			declaredBytes += obs.declaredBytes(rung.meanKbps())
		}
		if i == req.Requested {
			obs.Options[0] = o
		} else if rung.Cached || (wide && rung.Fetchable) {
			obs.Options = append(obs.Options, o)
		}
	}
	for len(obs.Options) > MaxOptions {
		furthest := len(obs.Options) - 1
		if req.Requested-obs.Options[1].Rung > obs.Options[furthest].Rung-req.Requested {
			furthest = 1
		}
		obs.Options = slices.Delete(obs.Options, furthest, furthest+1)
	}
	complexity, fetchMbps := 1.0, obs.OriginMbps
	if cachedBytes > 0 {
		complexity = cachedBytes / declaredBytes
	}
	if fetchMbps == 0 { // two guesses with different faults: this viewer's last segment, and the slowdown of everyone's
		fetchMbps = math.Sqrt(obs.MissMbps * obs.AccessMbps * math.Exp(-obs.Slowdown))
	}
	for i := range obs.Options {
		o := &obs.Options[i]
		if o.Fetch || o.SizeBytes == 0 {
			o.SizeBytes = int64(obs.declaredBytes(req.Ladder[o.Rung].meanKbps()) * complexity)
		}
		o.DownloadSec = obs.RoundTripSec + megabits(o.SizeBytes)/obs.AccessMbps
		switch {
		case o.Nearby:
			o.DownloadSec += req.NeighbourSecPerMB * float64(o.SizeBytes) / 1e6
		case o.Fetch:
			o.DownloadSec = obs.RoundTripSec + obs.OriginWaitSec + megabits(o.SizeBytes)/min(obs.AccessMbps, fetchMbps)
		}
	}
}

func (obs *Observation) declaredBytes(kbps float64) float64 { return kbps * 1e3 / 8 * obs.SegmentSec }

// demandMbps is what a fetch takes of an idle backhaul.
func (obs *Observation) demandMbps() float64 {
	return min(obs.AccessMbps, PrefetchDemandMbps(obs.HighestKbps))
}

func megabits(sizeBytes int64) float64 { return float64(sizeBytes) * 8 / 1e6 }
