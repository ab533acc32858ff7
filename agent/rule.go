package agent

import (
	"cmp"
	"math"
	"math/bits"
)

// A Rule is a written policy: it scores each option by its quality less
// weighted costs, and serves the best. It sees what the learned policy sees.
type Rule struct {
	Switch     float64 `json:"switch"`     // per change in ln bitrate
	Download   float64 `json:"download"`   // per segment length of expected download time
	Drain      float64 `json:"drain"`      // per share of the buffer that the download would use up
	Shortfall  float64 `json:"shortfall"`  // per second by which Margin × download time exceeds the buffer
	Margin     float64 `json:"margin"`     //
	Ahead      float64 `json:"ahead"`      // bonus when the same rendition of the next segments is cached
	Fetch      float64 `json:"fetch"`      // for any fetch
	Congestion float64 `json:"congestion"` // per Observation.CongestionCost
	Later      float64 `json:"later"`      // bonus per Observation.LaterGain

	// AllRungs makes it a [WidePolicy]. The following then take the place of Congestion, and Later weighs their gain.
	AllRungs bool    `json:"all_rungs,omitempty"`
	Load     float64 `json:"load,omitempty"`     // per Observation.Load
	Rush     float64 `json:"rush,omitempty"`     // the same at the rate of the last few fetches
	Reuse    float64 `json:"reuse,omitempty"`    // the power of Observation.Reuse in the gain of later viewers
	First    float64 `json:"first,omitempty"`    // their gain from the first copy of a segment, beyond its quality
	Overload float64 `json:"overload,omitempty"` // per ln of the bitrate beyond what the viewer's link carries
	Strain   float64 `json:"strain,omitempty"`   // per segment length of download time, divided by the buffer in segments
	Gap      float64 `json:"gap,omitempty"`      // for a fetch whose following segments are cached, which closes a gap

	// These weigh the [Guide].
	OverAim float64 `json:"over_aim,omitempty"` // per ln of a fetch's bitrate beyond the aim
	AtAim   float64 `json:"at_aim,omitempty"`   // bonus for the aim
	OffPlan float64 `json:"off_plan,omitempty"` // for a fetch of a rung that is neither planned nor the aim
	Price   float64 `json:"price,omitempty"`    // per unit of a fetch's price
}

// DefaultRule returns the weights that `nearhit-train rule` found.
func DefaultRule() Rule {
	return Rule{
		AllRungs: true, Switch: 0.448, Download: 0.135, Drain: 3.63, Shortfall: 0.581, Margin: 1.76, Ahead: 0.303, Fetch: 0.0441, Later: 0.167,
		Load: 0.424, Rush: 0.154, Reuse: 1.18, First: 0.763, Overload: 0.238, Strain: 0.97, Gap: 0.0794,
		OverAim: 0.322, AtAim: 0.116, OffPlan: 0.263, Price: 0.0148,
	}
}

// Name returns "rule".
func (Rule) Name() string { return "rule" }

// ChoosesAll implements [WidePolicy].
func (r Rule) ChoosesAll() bool { return r.AllRungs }

// Weights returns the address of every weight. New ones go at the end, for models hold them in this order.
func (r *Rule) Weights() []*float64 {
	return []*float64{
		&r.Switch, &r.Download, &r.Drain, &r.Shortfall, &r.Margin, &r.Ahead, &r.Fetch, &r.Later, &r.Load, &r.Rush, &r.Reuse, &r.First, &r.Overload, &r.Strain, &r.Gap,
		&r.OverAim, &r.AtAim, &r.OffPlan, &r.Price,
	}
}

// Choose serves the option with the best score.
func (r Rule) Choose(obs *Observation) int {
	audience := math.Pow(obs.Reuse, r.Reuse)
	return chooseBest(obs, func(o *Option) float64 { return r.score(obs, o, audience) })
}

func (r *Rule) score(obs *Observation, o *Option, audience float64) float64 {
	score := r.ownScore(obs, o)
	switch {
	case r.AllRungs:
		score += r.wideScore(obs, o) + r.later(obs, o, audience) - r.congestion(obs, o)
	case o.Fetch:
		score += r.Later*obs.LaterGain - r.Congestion*obs.CongestionCost - r.Fetch
	}
	return score
}

func (r *Rule) ownScore(obs *Observation, o *Option) float64 {
	return math.Log(o.Kbps/obs.LowestKbps) -
		r.Switch*math.Abs(logChange(o.Kbps, obs.LastKbps)) -
		r.Download*o.DownloadSec/obs.SegmentSec -
		r.Drain*max(0, o.DownloadSec-obs.SegmentSec)/(obs.BufferSec+obs.SegmentSec) -
		r.Shortfall*max(0, r.Margin*o.DownloadSec-obs.BufferSec) +
		r.Ahead*o.shareAhead()
}

func (r *Rule) wideScore(obs *Observation, o *Option) float64 {
	score := r.AtAim*indicator(o.Kbps == obs.AimKbps) - r.Strain*o.DownloadSec/(obs.BufferSec+obs.SegmentSec)
	if over := o.Kbps / 1e3 / obs.AccessMbps; over > 1 {
		score -= r.Overload * math.Log(over)
	}
	return score
}

// Others returns what a rule with AllRungs takes an option to cost the other viewers of now, and to give later ones.
func (r *Rule) Others(obs *Observation, o *Option) (cost, gain float64) {
	return r.congestion(obs, o), r.later(obs, o, math.Pow(obs.Reuse, r.Reuse))
}

func (r *Rule) congestion(obs *Observation, o *Option) float64 {
	if !o.loads() {
		return 0
	}
	return r.Fetch + r.Load*obs.Load(o) + r.Rush*obs.loadAt(obs.OriginMbps, o) +
		obs.heed()*(r.OverAim*max(0, obs.overAim(o))+r.OffPlan*indicator(obs.isOffPlan(o))+r.Price*obs.price(o))
}

func (r *Rule) later(obs *Observation, o *Option, audience float64) float64 {
	if !o.loads() {
		return 0
	}
	gain := math.Log(o.Kbps / cmp.Or(o.BelowKbps, obs.LowestKbps))
	if o.BelowKbps == 0 {
		gain += r.First
	}
	return r.Later*audience*o.Reach*gain + r.Gap*o.shareAhead()
}

func (o *Option) shareAhead() float64 { return float64(bits.OnesCount8(o.CachedAhead)) / Lookahead }
