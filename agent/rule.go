package agent

import (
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
}

// DefaultRule returns the weights that `nearhit-train rule` found.
func DefaultRule() Rule {
	return Rule{Switch: 0.68, Download: 0.45, Drain: 2.44, Shortfall: 0.28, Margin: 1.65, Ahead: 0.07, Fetch: 0.07, Congestion: 1.78, Later: 0.44}
}

// Name returns "rule".
func (Rule) Name() string { return "rule" }

// Choose serves the option with the best score.
func (r Rule) Choose(obs *Observation) int {
	return chooseBest(obs, func(o *Option) float64 { return r.score(obs, o) })
}

func (r Rule) score(obs *Observation, o *Option) float64 {
	score := math.Log(o.Kbps/obs.LowestKbps) -
		r.Switch*math.Abs(logChange(o.Kbps, obs.LastKbps)) -
		r.Download*o.DownloadSec/obs.SegmentSec -
		r.Drain*max(0, o.DownloadSec-obs.SegmentSec)/(obs.BufferSec+obs.SegmentSec) -
		r.Shortfall*max(0, r.Margin*o.DownloadSec-obs.BufferSec) +
		r.Ahead*o.shareAhead()
	if o.Fetch {
		score += r.Later*obs.LaterGain - r.Congestion*obs.CongestionCost - r.Fetch
	}
	return score
}

func (o *Option) shareAhead() float64 { return float64(bits.OnesCount8(o.CachedAhead)) / Lookahead }
