package agent

import (
	"cmp"
	"math"
	"math/bits"

	"github.com/nearhit/nearhit/internal/base/controls"
)

// A Rule is a written policy: it scores each option by its quality less weighted costs, and serves the best.
// It sees what the learned policy sees.
type Rule controls.Rule

// DefaultRule returns the rule with the shipped weights.
func DefaultRule() Rule { return Rule(controls.Default().Rule) }

// Name returns "rule".
func (Rule) Name() string { return "rule" }

// ChoosesAll implements [WidePolicy].
func (Rule) ChoosesAll() bool { return true }

// Choose serves the option with the best score.
func (r Rule) Choose(obs *Observation) int {
	audience := math.Pow(obs.Reuse, r.Reuse)
	return chooseBest(obs, func(o *Option) float64 { return r.score(obs, o, audience) })
}

func (r *Rule) score(obs *Observation, o *Option, audience float64) float64 {
	score := r.ownScore(obs, o)
	if o.Loads() {
		score += r.laterGain(obs, o, audience) - r.congestionCost(obs, o)
	}
	return score
}

// ownScore is what an option is worth to the viewer who asks.
func (r *Rule) ownScore(obs *Observation, o *Option) float64 {
	spareSec := obs.BufferSec + obs.SegmentSec
	return math.Log(o.Kbps/obs.LowestKbps) +
		r.Ahead*o.shareAhead() +
		r.AtAim*indicator(o.Kbps == obs.AimKbps) -
		r.Switch*math.Abs(logChange(o.Kbps, obs.LastKbps)) -
		r.Download*o.DownloadSec/obs.SegmentSec -
		r.Strain*o.DownloadSec/spareSec -
		r.Drain*max(0, o.DownloadSec-obs.SegmentSec)/spareSec -
		r.Shortfall*max(0, r.Margin*o.DownloadSec-obs.BufferSec) -
		r.Overload*math.Log(max(1, o.Kbps/1e3/obs.AccessMbps))
}

// congestionCost is what a fetch costs the viewers who share the backhaul now.
func (r *Rule) congestionCost(obs *Observation, o *Option) float64 {
	byPlan := r.OverAim*max(0, obs.overAim(o)) + r.OffPlan*indicator(obs.isOffPlan(o)) + r.Price*obs.price(o)
	return r.Fetch + r.Load*obs.Load(o) + r.Rush*obs.loadAt(obs.OriginMbps, o) + obs.heed()*byPlan
}

// laterGain is what a fetch gives the viewers who will find it cached.
func (r *Rule) laterGain(obs *Observation, o *Option, audience float64) float64 {
	gain := math.Log(o.Kbps / cmp.Or(o.BelowKbps, obs.LowestKbps))
	if o.BelowKbps == 0 {
		gain += r.First
	}
	return r.Later*audience*o.Reach*gain + r.Gap*o.shareAhead()
}

func (o *Option) shareAhead() float64 { return float64(bits.OnesCount8(o.CachedAhead)) / Lookahead }
