package agent

import (
	"cmp"
	"math"
	"strings"
)

// Features are relative to the request and the segment length, so that one
// model serves any ladder. A model file lists the features it reads by name: a
// feature may be added here, but its meaning must never change.

type stateFeature struct {
	name  string
	paper bool // part of the LFBM paper's state
	value func(*Observation) float64
}

type optionFeature struct {
	name  string
	paper bool
	value func(*Observation, *Option) float64
}

// baseFeature names the feature by which a model builds on a [Rule].
const baseFeature = "base"

var stateFeatures = []stateFeature{
	{"one", true, func(*Observation) float64 { return 1 }},
	{"requested", true, func(o *Observation) float64 { return math.Log(o.RequestedKbps/o.LowestKbps) - 1 }},
	{"last", true, func(o *Observation) float64 { return -logChange(o.RequestedKbps, o.LastKbps) }},
	{"buffer", true, func(o *Observation) float64 { return min(o.BufferSec, 60)/10 - 1.5 }},
	{"hit_rate", true, func(o *Observation) float64 { return o.headroom(o.HitMbps) }},
	{"miss_rate", true, func(o *Observation) float64 { return o.headroom(o.MissMbps) }},
	{"fetch_rate", true, func(o *Observation) float64 { return o.headroom(o.FetchMbps) }},

	{"below_top", false, func(o *Observation) float64 { return min(math.Log(o.HighestKbps/o.RequestedKbps), 2) - 1 }},
	{"segment", false, func(o *Observation) float64 { return math.Log(o.SegmentSec / 4) }},
	{"live", false, func(o *Observation) float64 { return indicator(o.Live) }},
	{"last_requested", false, func(o *Observation) float64 { return -logChange(o.RequestedKbps, o.LastRequestedKbps) }},
	{"last_fetched", false, func(o *Observation) float64 { return indicator(o.LastFetched) }},
	{"starting", false, func(o *Observation) float64 { return 2 / float64(1+o.Segments) }},
	{"buffer_low", false, func(o *Observation) float64 { return 8 / (4 + o.BufferSec) }},
	{"buffer_reported", false, func(o *Observation) float64 { return indicator(o.BufferReported) }},
	{"buffer_deficit", false, func(o *Observation) float64 { return max(0, o.RefillBufferSec-o.BufferSec) / 8 }},
	{"idle", false, func(o *Observation) float64 { return 2 * min(o.IdleSec/o.SegmentSec, 1) }},
	{"access_rate", false, func(o *Observation) float64 { return o.headroom(o.AccessMbps) }},
	{"recent_rate", false, func(o *Observation) float64 { return 2 * o.headroom(o.RecentMbps) }},
	{"unsteadiness", false, func(o *Observation) float64 { return 4 * min(o.Unsteadiness, 1) }},
	{"in_flight", false, func(o *Observation) float64 { return 4 * min(float64(o.MissesInFlight)/o.Viewers, 1) }},
	{
		"backhaul_use", false,
		func(o *Observation) float64 { return 4 * (o.BackhaulMbps/max(o.BackhaulPeakMbps, 1e-6) - 0.8) },
	},
	{"backhaul_share", false, func(o *Observation) float64 {
		return 1 + o.headroom(o.BackhaulPeakMbps/float64(1+o.MissesInFlight))
	}},
	{"slowdown", false, func(o *Observation) float64 { return 3 * min(o.Slowdown, 1.5) }},
	{"crowding", false, func(o *Observation) float64 { return 3 * (o.Crowding - 1) }},
	{"reuse", false, func(o *Observation) float64 { return math.Log1p(o.Reuse) - 1 }},
	{"cache_fill", false, func(o *Observation) float64 { return min(o.CacheFill, 1) }},
	{"residence", false, func(o *Observation) float64 { return math.Log(max(o.ResidenceSec, 1)/1200) / 2 }},
	{"congestion_cost", false, func(o *Observation) float64 { return math.Log1p(o.CongestionCost) }},
	{"later_gain", false, func(o *Observation) float64 { return math.Log1p(o.LaterGain) }},

	{
		"below_ceiling", false,
		func(o *Observation) float64 { return min(max(0, logChange(o.CeilingKbps, o.RequestedKbps)), 2) },
	},
	{
		"ceiling_below_top", false,
		func(o *Observation) float64 { return min(logChange(o.HighestKbps, o.CeilingKbps), 2) },
	},
	{"origin_rate", false, func(o *Observation) float64 { return o.headroom(cmp.Or(o.OriginMbps, math.Inf(1))) }},
	{"steady_rate", false, func(o *Observation) float64 { return o.headroom(cmp.Or(o.SteadyMbps, math.Inf(1))) }},
	{"origin_wait", false, func(o *Observation) float64 { return min(4*o.OriginWaitSec/o.SegmentSec, 3) }},
	{"company", false, func(o *Observation) float64 { return math.Log(o.Viewers)/2 - 1.5 }},
	{"followers", false, func(o *Observation) float64 { return math.Log1p(o.Followers) }},
	{"steered", false, func(o *Observation) float64 { return indicator(o.Steered) }},
	{"planned", false, func(o *Observation) float64 { return indicator(o.AimKbps > 0) * o.heed() }},
	{"far", false, func(o *Observation) float64 { return indicator(o.Backhaul.IsFar) }},
	{"shared", false, func(o *Observation) float64 { return indicator(o.Backhaul.IsShared) }},
	{"room", false, func(o *Observation) float64 { return indicator(o.Backhaul.HasRoom) }},
	{"plan_price", false, func(o *Observation) float64 { return math.Log1p(o.PricePerMbps * o.RequestedKbps / 1e3) }},
}

var optionFeatures = []optionFeature{
	{"fetch", true, func(_ *Observation, o *Option) float64 { return indicator(o.Fetch) }},
	{"step", true, func(obs *Observation, o *Option) float64 { return 2 * math.Log(o.Kbps/obs.RequestedKbps) }},
	{"switch", true, func(obs *Observation, o *Option) float64 { return 2 * logChange(o.Kbps, obs.LastKbps) }},
	{
		"switch_size", true,
		func(obs *Observation, o *Option) float64 { return 2 * math.Abs(logChange(o.Kbps, obs.LastKbps)) },
	},

	{"size", false, func(obs *Observation, o *Option) float64 {
		return 2 * math.Log(float64(max(o.SizeBytes, 1))/obs.declaredBytes(o.Kbps))
	}},
	{"download", false, func(obs *Observation, o *Option) float64 {
		return 2 * math.Log(max(o.DownloadSec/obs.SegmentSec, 0.05))
	}},
	{
		"buffer_risk", false,
		func(obs *Observation, o *Option) float64 { return 3 * o.DownloadSec / (obs.BufferSec + 1) },
	},
	{"next_cached", false, func(_ *Observation, o *Option) float64 { return float64(o.CachedAhead & 1) }},
	{"ahead_cached", false, func(_ *Observation, o *Option) float64 { return 2 * o.shareAhead() }},
	{
		"fetch_congestion", false,
		func(obs *Observation, o *Option) float64 { return 3 * indicator(o.Fetch) * obs.CongestionCost },
	},
	{
		"fetch_slowdown", false,
		func(obs *Observation, o *Option) float64 { return indicator(o.Fetch) * 2 * min(obs.Slowdown, 1.5) },
	},
	{"step_slowdown", false, func(obs *Observation, o *Option) float64 {
		return 2 * math.Log(o.Kbps/obs.RequestedKbps) * min(obs.Slowdown, 1.5)
	}},
	{"risk_slowdown", false, func(obs *Observation, o *Option) float64 {
		return 6 * o.DownloadSec / (obs.BufferSec + 1) * min(obs.Slowdown, 1.5)
	}},
	{"fetch_later", false, func(obs *Observation, o *Option) float64 { return indicator(o.Fetch) * obs.LaterGain }},

	{"asked", false, func(obs *Observation, o *Option) float64 { return indicator(o.Kbps == obs.RequestedKbps) }},
	{"raised", false, func(obs *Observation, o *Option) float64 { return indicator(o.Kbps > obs.RequestedKbps) }},
	{"loads", false, func(_ *Observation, o *Option) float64 { return indicator(o.Loads()) }},
	{"first_copy", false, func(_ *Observation, o *Option) float64 { return indicator(o.Loads() && o.BelowKbps == 0) }},
	{"link_use", false, func(obs *Observation, o *Option) float64 {
		return min(1.5*megabits(o.SizeBytes)/obs.SegmentSec/obs.AccessMbps, 5)
	}},
	{"last_link_use", false, func(obs *Observation, o *Option) float64 {
		return min(1.5*megabits(o.SizeBytes)/obs.SegmentSec/obs.HitMbps, 5)
	}},
	{"load", false, func(obs *Observation, o *Option) float64 { return 2 * obs.Load(o) }},
	{"rush", false, func(obs *Observation, o *Option) float64 { return 2 * obs.loadAt(obs.OriginMbps, o) }},
	{"audience", false, func(obs *Observation, o *Option) float64 {
		return math.Log1p(indicator(o.Loads()) * obs.Reuse * o.Reach)
	}},
	{"upgrade", false, func(obs *Observation, o *Option) float64 {
		if !o.Loads() {
			return 0
		}
		return math.Sqrt(obs.Reuse) * o.Reach * math.Log(o.Kbps/cmp.Or(o.BelowKbps, obs.LowestKbps))
	}},
	{"over_aim", false, func(obs *Observation, o *Option) float64 { return obs.heed() * obs.overAim(o) }},
	{"off_plan", false, func(obs *Observation, o *Option) float64 { return obs.heed() * indicator(obs.isOffPlan(o)) }},
	{"price", false, func(obs *Observation, o *Option) float64 { return obs.price(o) }},
	{
		"shared_price", false,
		func(obs *Observation, o *Option) float64 { return 2 * obs.price(o) / (1 + obs.laterUses(o)) },
	},
	{"at_aim", false, func(obs *Observation, o *Option) float64 { return indicator(o.Kbps == obs.AimKbps) }},
	{"drain", false, func(obs *Observation, o *Option) float64 {
		return 5 * max(0, o.DownloadSec-obs.SegmentSec) / (obs.BufferSec + obs.SegmentSec)
	}},
	// Only stored models of earlier releases read this.
	// Encode fills it in: by how much the option scores less than the best, under the rule in the model's file.
	{baseFeature, false, func(*Observation, *Option) float64 { return 0 }},
}

// headroom is ln(rate ÷ requested bitrate), within the range met in training.
func (obs *Observation) headroom(mbps float64) float64 {
	return min(max(math.Log(mbps*1e3/obs.RequestedKbps), -3), 3)
}

func indicator(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// Features returns the names of all features, to make a new model with.
func Features() (state, option []string) { return featureNames(false) }

// WideFeatures returns the names of the features for a model that chooses among all rungs.
func WideFeatures() (state, option []string) {
	state = strings.Fields(`one requested last last_requested below_ceiling ceiling_below_top segment live starting
		buffer buffer_low buffer_reported buffer_deficit idle hit_rate miss_rate access_rate recent_rate unsteadiness
		origin_rate steady_rate origin_wait in_flight slowdown company reuse followers cache_fill residence
		steered planned far shared room plan_price`)
	option = strings.Fields(`step switch_size asked raised loads first_copy download buffer_risk drain link_use
		last_link_use next_cached ahead_cached load rush audience upgrade over_aim at_aim off_plan price shared_price`)
	return state, option
}

// PaperFeatures returns the names of the features that make up the LFBM paper's
// state: requested and last bitrate, buffer, hit and miss throughput and
// backhaul load, and for each option only which bitrate it is.
func PaperFeatures() (state, option []string) { return featureNames(true) }

func featureNames(paperOnly bool) (state, option []string) {
	for _, f := range stateFeatures {
		if f.paper || !paperOnly {
			state = append(state, f.name)
		}
	}
	for _, f := range optionFeatures {
		if f.paper || !paperOnly {
			option = append(option, f.name)
		}
	}
	return state, option
}
