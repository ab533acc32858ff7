package agent

// Lookahead is the number of following segments that [Option.CachedAhead] covers.
const Lookahead = 4

// MaxOptions is the most options a policy is offered. Of more rungs, those furthest from the request are left out.
const MaxOptions = 16

// An Observation is everything a policy may know of a request. The decision log has all of it.
type Observation struct {
	// The request.
	SegmentSec    float64 `json:"segment_s"`
	RequestedKbps float64 `json:"requested_kbps"`
	LowestKbps    float64 `json:"lowest_kbps"`
	HighestKbps   float64 `json:"highest_kbps"`
	Live          bool    `json:"live"`
	CeilingKbps   float64 `json:"ceiling_kbps"` // the highest that the viewer has asked for
	// Steered says that the choice is of the rung to lead the player to, and not of one to send.
	Steered bool `json:"steered,omitempty"`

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
	Backhaul       Backhaul `json:"backhaul"`
	Viewers        float64  `json:"viewers"`
	MissesInFlight int      `json:"misses_in_flight"`
	BackhaulMbps   float64  `json:"backhaul_mbps"` // that it has lately carried
	Slowdown       float64  `json:"slowdown"`      // mean ln(access rate ÷ rate of a fetch)
	// What fetches from this origin have lately taken: until the first byte, and from then on. Each is 0 if unknown.
	OriginWaitSec float64 `json:"origin_wait_s"`
	OriginMbps    float64 `json:"origin_mbps"`
	SteadyMbps    float64 `json:"steady_mbps"` // the same over a minute or so

	// The cache; see cachepolicy.Outlook.
	Reuse        float64 `json:"reuse"`
	Followers    float64 `json:"followers"`
	ResidenceSec float64 `json:"residence_s"`
	CacheFill    float64 `json:"cache_fill"`

	Guide `json:"plan,omitzero"`

	// These are what a policy that is no [WidePolicy] knows of a fetch's effect on other viewers.
	BackhaulPeakMbps float64 `json:"backhaul_peak_mbps"`
	FetchMbps        float64 `json:"fetch_mbps"`      // of anyone's recent fetches
	Crowding         float64 `json:"crowding"`        // the misses in flight ÷ their mean over a minute
	CongestionCost   float64 `json:"congestion_cost"` // to those who share the backhaul now
	LaterGain        float64 `json:"later_gain"`      // to those who find the segment cached

	// Options holds the requested rendition first, unless a bound has ruled that out, and then the others in rising
	// order. Unless the policy is a [WidePolicy], all others are cached.
	Options []Option `json:"options"`
}

// A Backhaul is what the edge knows of its link to the origins. The zero value is a link that is near, and may be full.
type Backhaul struct {
	CapacityMbps float64 `json:"capacity_mbps"` // 0 if no limit is known
	// IsFar says that a fetch is slow for its round trips, even where the link has room for more of them at once.
	IsFar bool `json:"is_far"`
	// IsShared says that other traffic holds a long queue on the link.
	IsShared bool `json:"is_shared"`
	// HasRoom says that a fetch takes nothing from other viewers, however slow it is.
	HasRoom bool `json:"has_room"`
}

// An Option is one way to answer.
type Option struct {
	Rung        int     `json:"rung"`
	Kbps        float64 `json:"kbps"`
	Fetch       bool    `json:"fetch"`
	Nearby      bool    `json:"nearby,omitempty"`   // from a neighbouring edge
	Arriving    bool    `json:"arriving,omitempty"` // a fetch of it is under way
	SizeBytes   int64   `json:"size_bytes"`         // estimated, for a fetch
	DownloadSec float64 `json:"download_s"`         // expected
	// CachedAhead has bit i set if this rendition of the (i+1)th next segment is cached.
	CachedAhead uint8   `json:"cached_ahead"`
	Probability float64 `json:"probability"` // set by the policy

	// These are set only for a fetch. BelowKbps and AboveKbps are the nearest renditions that are cached or arriving,
	// or 0. Reach is the share of the edge's viewers whose link carries this one, but not AboveKbps.
	BelowKbps float64 `json:"below_kbps,omitempty"`
	AboveKbps float64 `json:"above_kbps,omitempty"`
	Reach     float64 `json:"reach,omitempty"`
}

// Loads reports whether the option adds a fetch to the backhaul.
func (o *Option) Loads() bool { return o.Fetch && !o.Nearby && !o.Arriving }

// Load returns for how many segment lengths an option would hold a share of the backhaul that others want, at the
// steady rate of fetches.
func (obs *Observation) Load(o *Option) float64 { return obs.loadAt(obs.SteadyMbps, o) }

func (obs *Observation) loadAt(mbps float64, o *Option) float64 {
	if !o.Loads() || obs.Backhaul.HasRoom || mbps == 0 {
		return 0
	}
	return megabits(o.SizeBytes) / mbps / obs.SegmentSec * (1 - 1/obs.Viewers)
}

func (obs *Observation) declaredBytes(kbps float64) float64 { return kbps * 1e3 / 8 * obs.SegmentSec }

func megabits(sizeBytes int64) float64 { return float64(sizeBytes) * 8 / 1e6 }
