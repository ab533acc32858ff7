// Package scenario describes a catalogue, its viewers and an edge's links, and
// draws seeded instances of them for the simulator and the test bed.
package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/traces"
)

// A Scenario is everything about a run but the traces, the policy and the seed.
// docs/formats.md describes its fields.
type Scenario struct {
	FormatVersion int    `json:"format_version"`
	Name          string `json:"name"`

	Videos      int       `json:"videos"`
	MinVideoSec float64   `json:"min_video_s"`
	MaxVideoSec float64   `json:"max_video_s"`
	Zipf        float64   `json:"zipf"`
	LadderKbps  []float64 `json:"ladder_kbps"`
	SegmentSec  float64   `json:"segment_s"`
	SizeSigma   float64   `json:"size_sigma"`
	SizeTable   string    `json:"size_table,omitempty"`
	Live        bool      `json:"live"`
	PeakRatio   float64   `json:"peak_ratio,omitempty"` // of the declared bitrates to LadderKbps; 0 for 1
	AudioKbps   float64   `json:"audio_kbps,omitempty"` // of a separate track, which real players fetch

	Viewers         int      `json:"viewers"`
	ArrivalSec      float64  `json:"arrival_s"`
	MinRoundTripSec float64  `json:"min_round_trip_s"`
	MaxRoundTripSec float64  `json:"max_round_trip_s"`
	Players         []string `json:"players"`
	PlayersInTurn   bool     `json:"players_in_turn,omitempty"`
	StartBufferSec  float64  `json:"start_buffer_s"`
	MaxBufferSec    float64  `json:"max_buffer_s"`
	CMCDShare       float64  `json:"cmcd_share"`
	UntriedShare    float64  `json:"untried_share,omitempty"`

	// These are shares of sessions.
	LeaveShare float64 `json:"leave_share,omitempty"`
	SeekShare  float64 `json:"seek_share,omitempty"`
	PinShare   float64 `json:"pin_share,omitempty"`
	// DaySec, if above 0, is the period of the load. At its low, NightShare of the viewers are awake.
	DaySec     float64 `json:"day_s,omitempty"`
	NightShare float64 `json:"night_share,omitempty"`
	// OpenHours, if set, are the two hours of a day between which viewers start titles.
	OpenHours []float64 `json:"open_hours,omitempty"`
	// TurnoverPerDay is how often each rank of popularity passes to a new title.
	TurnoverPerDay float64 `json:"turnover_per_day,omitempty"`

	MinTraceMbps float64 `json:"min_trace_mbps"`
	FloorMbps    float64 `json:"floor_mbps"`
	RateScale    float64 `json:"rate_scale"`
	// AccessMbps, if above 0, is the rate of every viewer's own link, in place of the traces.
	AccessMbps float64 `json:"access_mbps,omitempty"`

	Edges          int           `json:"edges"`       // each with a cache of CacheBytes; they share the backhaul
	Transcoders    int           `json:"transcoders"` // at each edge
	CacheBytes     bytesize.Size `json:"cache_size"`
	BackhaulMbps   float64       `json:"backhaul_mbps"` // 0 is unlimited
	TracedBackhaul bool          `json:"traced_backhaul,omitempty"`
	OriginDelaySec float64       `json:"origin_delay_s"`
	ShareFetches   bool          `json:"share_fetches"`
	RealLink

	RunSec    float64 `json:"run_s"`
	ScoredSec float64 `json:"scored_s"`

	Quality      string   `json:"quality,omitempty"`
	QualityTable string   `json:"quality_table,omitempty"`
	SwitchWeight *float64 `json:"switch_weight,omitempty"`
	StallWeight  *float64 `json:"stall_weight,omitempty"`

	sizes          *traces.VideoSizes // from SizeTable
	qualities      [][]float64        // from QualityTable, by segment and rung
	qualityUnit    float64            // 0 for ln bitrate
	replay         *Replay
	fullLadderKbps []float64 // before Trimmed
}

// Validate reports the first setting that is out of range.
func (s *Scenario) Validate() error {
	const maxRungs, maxSegments, maxRequests = 32, 2e7, 1e9
	for _, limit := range []struct {
		name             string
		value, low, high float64
	}{
		{"videos", float64(s.Videos), 1, 1e5},
		{"segment_s", s.SegmentSec, 0.2, 60},
		{"min_video_s", s.MinVideoSec, s.SegmentSec, 1e6},
		{"max_video_s", s.MaxVideoSec, s.MinVideoSec, 1e6},
		{"zipf", s.Zipf, 0, 10},
		{"the number of rungs in ladder_kbps", float64(len(s.LadderKbps)), 1, maxRungs},
		{"size_sigma", s.SizeSigma, 0, 2},
		{"peak_ratio", cmp.Or(s.PeakRatio, 1), 1, 4},
		{"audio_kbps", s.AudioKbps, 0, 1e4},
		{"viewers", float64(s.Viewers), 1, 1e5},
		{"edges", float64(s.Edges), 1, 1000},
		{"transcoders", float64(s.Transcoders), 0, 1000},
		{"run_s", s.RunSec, 1, 1e7},
		{"scored_s", s.ScoredSec, 1, s.RunSec},
		{"arrival_s", s.ArrivalSec, 0, s.RunSec},
		{"min_round_trip_s", s.MinRoundTripSec, 0, 10},
		{"max_round_trip_s", s.MaxRoundTripSec, s.MinRoundTripSec, 10},
		{"max_buffer_s", s.MaxBufferSec, 2 * s.SegmentSec, 600},
		{"start_buffer_s", s.StartBufferSec, 0, s.MaxBufferSec},
		{"cmcd_share", s.CMCDShare, 0, 1},
		{"untried_share", s.UntriedShare, 0, 1},
		{"leave_share", s.LeaveShare, 0, 1},
		{"seek_share", s.SeekShare, 0, 1},
		{"pin_share", s.PinShare, 0, 1},
		{"day_s", s.DaySec, 0, 1e7},
		{"night_share", s.NightShare, 0, 1},
		{"turnover_per_day", s.TurnoverPerDay, 0, 100},
		{"min_trace_mbps", s.MinTraceMbps, 0, 1e5},
		{"floor_mbps", s.FloorMbps, 0, 1e5},
		{"rate_scale", s.RateScale, 1e-3, 1e4},
		{"cache_size", float64(s.CacheBytes), 0, 1e18},
		{"backhaul_mbps", s.BackhaulMbps, 0, 1e9},
		{"origin_delay_s", s.OriginDelaySec, 0, 60},
		{"backhaul_round_trip_s", s.RoundTripSec, 0, 10},
		{"backhaul_loss", s.LossShare, 0, 0.2},
		{"backhaul_queue_s", s.QueueSec, 0, 60},
		{"origin_limit_mbps", s.OriginLimitMbps, 0, 1e9},
		{"access_mbps", s.AccessMbps, 0, 1e5},
		{
			"the number of segments in the catalogue",
			float64(s.Videos*s.Edges) * float64(s.generations()) * s.longestSec() / s.SegmentSec, 0, maxSegments,
		},
		{"the number of requests in a run", float64(s.Viewers) * s.RunSec / s.SegmentSec, 0, maxRequests},
	} {
		if !(limit.value >= limit.low && limit.value <= limit.high) {
			return fmt.Errorf("%s is %g; it must be from %g to %g", limit.name, limit.value, limit.low, limit.high)
		}
	}
	for i, kbps := range s.LadderKbps {
		if kbps < 1 || kbps > 1e6 || (i > 0 && kbps <= s.LadderKbps[i-1]) {
			return errors.New("ladder_kbps must rise, from 1 to 1000000")
		}
	}
	if h := s.OpenHours; h != nil && (len(h) != 2 || !(h[0] >= 0 && h[0] < h[1] && h[1] <= 24) || s.DaySec > 0) {
		return errors.New("open_hours must be two rising hours from 0 to 24, such as [8, 16], and excludes day_s")
	}
	if s.AudioKbps > 0 && len(s.LadderKbps) > AudioRung {
		return fmt.Errorf("with audio_kbps, ladder_kbps may have at most %d rungs", AudioRung)
	}
	known := slices.Concat(player.Algorithms(), []string{player.Cautious}, player.RealPlayers())
	if !s.hasRealMix() &&
		(len(s.Players) == 0 ||
			slices.ContainsFunc(s.Players, func(name string) bool { return !slices.Contains(known, name) })) {
		return fmt.Errorf("players is %q; list one or more of %s, or else %s alone",
			s.Players, strings.Join(known, ", "), RealMix)
	}
	return s.validate(s.BackhaulMbps)
}

const daySec = 24 * 3600

// generations is how many titles hold each rank in a run.
func (s *Scenario) generations() int { return 1 + int(math.Ceil(s.RunSec/daySec*s.TurnoverPerDay)) }

// longestSec is the length of the longest title. A live one lasts the whole run.
func (s *Scenario) longestSec() float64 {
	if s.Live {
		return s.RunSec + s.MaxVideoSec + 2*s.MaxBufferSec
	}
	return s.MaxVideoSec
}

// LiveDelaySegments is how many segments are already published when a live viewer joins.
func (s *Scenario) LiveDelaySegments() int {
	return max(3, int(math.Ceil(s.StartBufferSec/s.SegmentSec))+1)
}

// Trimmed returns the scenario with only some rungs in its manifests. They must rise, and begin with 0.
func (s Scenario) Trimmed(rungs []int) Scenario {
	s.fullLadderKbps, s.LadderKbps = s.LadderKbps, subset(s.LadderKbps, rungs)
	if s.replay != nil {
		s.replay = s.replay.trimmed(s.LadderKbps)
	}
	if s.sizes != nil {
		s.sizes = &traces.VideoSizes{
			SegmentSec:   s.sizes.SegmentSec,
			BitratesKbps: s.LadderKbps,
			SizesBytes:   columns(s.sizes.SizesBytes, rungs),
		}
		s.qualities = columns(s.qualities, rungs)
	}
	return s
}

func columns[T float64 | int64](table [][]T, indices []int) (some [][]T) {
	for _, row := range table {
		some = append(some, subset(row, indices))
	}
	return some
}

func subset[T float64 | int64](all []T, indices []int) (some []T) {
	for _, i := range indices {
		some = append(some, all[i])
	}
	return some
}
