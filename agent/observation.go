package agent

import (
	"math"
	"slices"
)

// An Observation is everything a policy may know when a request misses.
type Observation struct {
	// The request.
	SegmentSec    float64 `json:"segment_s"`
	RequestedKbps float64 `json:"requested_kbps"`
	LowestKbps    float64 `json:"lowest_kbps"`
	HighestKbps   float64 `json:"highest_kbps"`
	Live          bool    `json:"live"`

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
	Viewers          float64 `json:"viewers"`
	MissesInFlight   int     `json:"misses_in_flight"`
	BackhaulMbps     float64 `json:"backhaul_mbps"`
	BackhaulPeakMbps float64 `json:"backhaul_peak_mbps"`
	FetchMbps        float64 `json:"fetch_mbps"` // of anyone's recent fetches
	Slowdown         float64 `json:"slowdown"`   // mean ln(access rate ÷ rate of a fetch)
	Crowding         float64 `json:"crowding"`   // the demand of the misses in flight ÷ its mean over a minute
	// What fetches from this origin have lately taken: until the first byte, and from then on. Each is 0 if unknown.
	OriginWaitSec float64 `json:"origin_wait_s"`
	OriginMbps    float64 `json:"origin_mbps"`

	// The cache; see cachepolicy.Outlook.
	Reuse        float64 `json:"reuse"`
	Followers    float64 `json:"followers"`
	ResidenceSec float64 `json:"residence_s"`
	CacheFill    float64 `json:"cache_fill"`

	// What a fetch would do to others, in QoE before weighting: the loss of those
	// who share the backhaul now, and the gain of those who find it cached later.
	CongestionCost float64 `json:"congestion_cost"`
	LaterGain      float64 `json:"later_gain"`

	// Options holds the fetch first, then the cached renditions in rising order.
	Options []Option `json:"options"`
}

// An Option is one way to answer.
type Option struct {
	Rung        int     `json:"rung"`
	Kbps        float64 `json:"kbps"`
	Fetch       bool    `json:"fetch"`
	Nearby      bool    `json:"nearby,omitempty"` // from a neighbouring edge
	SizeBytes   int64   `json:"size_bytes"`       // estimated, for the fetch
	DownloadSec float64 `json:"download_s"`       // expected
	CachedAhead uint8   `json:"cached_ahead"`
	Probability float64 `json:"probability"` // set by the policy
}

func (a *Agent) observe(v *Viewer, req *Request, lastRequestedKbps, nowSec float64, obs *Observation) {
	outlook := a.ledger.Outlook(v.id, req.Place, nowSec)
	*obs = Observation{
		SegmentSec: req.DurationSec, Live: req.Place.Live,
		RequestedKbps: req.Ladder[req.Requested].Kbps, LowestKbps: req.Ladder[0].Kbps, HighestKbps: req.Ladder[len(req.Ladder)-1].Kbps,
		LastKbps: v.lastKbps, LastRequestedKbps: lastRequestedKbps, LastFetched: v.lastFetched, Segments: v.segments,
		BufferSec: v.BufferSec(nowSec), BufferReported: req.Report.HasBuffer, RefillBufferSec: v.refillBufferSec, IdleSec: v.idleSec,
		RoundTripSec: req.RoundTripSec,
		Reuse:        outlook.Reuse, Followers: outlook.Followers, ResidenceSec: outlook.ResidenceSec, CacheFill: outlook.Fill,
		Options: obs.Options[:0],
	}
	v.rates.describe(obs, req.Report.ThroughputMbps, a.regressors.Load())
	viewers := a.traffic.describe(obs, req.Origin, nowSec)
	obs.listOptions(req)
	obs.weighOthers(viewers)
}

func (obs *Observation) listOptions(req *Request) {
	requested := req.Ladder[req.Requested]
	obs.Options = append(obs.Options, Option{Rung: req.Requested, Kbps: requested.Kbps, Fetch: true, Nearby: requested.Nearby, CachedAhead: requested.CachedAhead})
	// Renditions of one segment are large or small together.
	cachedBytes, declaredBytes := 0.0, 0.0
	for i, rung := range req.Ladder {
		if !rung.Cached {
			continue
		}
		cachedBytes += float64(rung.SizeBytes)
		declaredBytes += obs.declaredBytes(rung.Kbps)
		obs.Options = append(obs.Options, Option{
			Rung: i, Kbps: rung.Kbps, Nearby: rung.Nearby, SizeBytes: rung.SizeBytes, CachedAhead: rung.CachedAhead,
			DownloadSec: obs.RoundTripSec + megabits(rung.SizeBytes)/obs.AccessMbps,
		})
	}
	for len(obs.Options) > MaxOptions {
		furthest := len(obs.Options) - 1
		if req.Requested-obs.Options[1].Rung > obs.Options[furthest].Rung-req.Requested {
			furthest = 1
		}
		obs.Options = slices.Delete(obs.Options, furthest, furthest+1)
	}
	fetch, complexity := &obs.Options[0], 1.0
	if cachedBytes > 0 {
		complexity = cachedBytes / declaredBytes
	}
	fetch.SizeBytes = int64(obs.declaredBytes(fetch.Kbps) * complexity)
	fetchMbps := obs.OriginMbps
	if fetchMbps == 0 { // two guesses with different faults: this viewer's last segment, and the slowdown of everyone's
		fetchMbps = math.Sqrt(obs.MissMbps * obs.AccessMbps * math.Exp(-obs.Slowdown))
	}
	fetch.DownloadSec = obs.RoundTripSec + obs.OriginWaitSec + megabits(fetch.SizeBytes)/min(obs.AccessMbps, fetchMbps)
	for i := range obs.Options {
		if o := &obs.Options[i]; o.Nearby {
			o.DownloadSec = obs.RoundTripSec + megabits(o.SizeBytes)/obs.AccessMbps + req.NeighbourSecPerMB*float64(o.SizeBytes)/1e6
		}
	}
}

func (obs *Observation) declaredBytes(kbps float64) float64 { return kbps * 1e3 / 8 * obs.SegmentSec }

// A very fast viewer's fetch is soon over, so its demand counts as at most this share of the ladder's top.
const demandShareOfTop = 0.6

// demandMbps is what a fetch takes of an idle backhaul.
func (obs *Observation) demandMbps() float64 {
	return min(obs.AccessMbps, PrefetchDemandMbps(obs.HighestKbps))
}

func megabits(sizeBytes int64) float64 { return float64(sizeBytes) * 8 / 1e6 }

// neighbours returns the cached bitrates next to the requested one, or 0.
func (obs *Observation) neighbours() (belowKbps, aboveKbps float64) {
	for _, option := range obs.Options[1:] {
		if option.Rung < obs.Options[0].Rung {
			belowKbps = option.Kbps
		} else if aboveKbps == 0 {
			aboveKbps = option.Kbps
		}
	}
	return belowKbps, aboveKbps
}

// weighOthers prices a fetch. Its constants were searched on the training traces.
func (obs *Observation) weighOthers(viewers population) {
	const (
		sizePower     = 0.73
		slowdownPower = 1.15
		crowdingPower = 2.3
		reusePower    = 0.4  // below 1, because a later viewer can make the fetch too
		carryShare    = 0.5  // a link this fraction of a bitrate is helped by it, for links vary
		firstCopyGain = 0.45 // for a rung with none cached below it
	)
	// A fetch takes this many other viewers' share of the backhaul for one segment.
	// That harms them only as far as fetches are being slowed, and least in a lull.
	shareMbit := max(obs.BackhaulPeakMbps, obs.RequestedKbps/1e3) / obs.Viewers * obs.SegmentSec
	shares := megabits(obs.Options[0].SizeBytes) / shareMbit * (1 - 1/obs.Viewers)
	obs.CongestionCost = math.Pow(shares, sizePower) * math.Pow(1-math.Exp(-obs.Slowdown), slowdownPower) * math.Pow(obs.Crowding, crowdingPower)

	if obs.Options[0].Nearby {
		obs.CongestionCost = 0
	}

	// It helps the later viewers whose link carries this rung but no higher cached one.
	belowKbps, aboveKbps := obs.neighbours()
	helped := viewers.reach(obs.RequestedKbps * carryShare)
	if aboveKbps > 0 {
		helped -= viewers.reach(aboveKbps * carryShare)
	}
	gain := math.Log(obs.RequestedKbps/obs.LowestKbps) + firstCopyGain
	if belowKbps > 0 {
		gain = math.Log(obs.RequestedKbps / belowKbps)
	}
	obs.LaterGain = math.Pow(obs.Reuse, reusePower) * helped * gain
}
