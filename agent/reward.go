package agent

import "math"

// A Reward holds the weights of the score that a policy is trained for:
// the viewer's QoE, less what a fetch costs.
type Reward struct {
	SwitchWeight float64 `json:"switch_weight"` // per change in ln bitrate
	StallWeight  float64 `json:"stall_weight"`  // per second; the paper's μ

	// The paper's equation 3 charges a miss MissRateWeight × ln(bitrate ÷ lowest) + MissPenalty.
	MissRateWeight float64 `json:"miss_rate_weight"`
	MissPenalty    float64 `json:"miss_penalty"`

	// These weigh Observation.CongestionCost and Observation.LaterGain.
	CongestionWeight float64 `json:"congestion_weight"`
	LaterWeight      float64 `json:"later_weight"`
}

// PaperReward returns equations 3 and 4 of the LFBM paper. The paper gives no
// value for the miss penalty d; this one is 0.1.
func PaperReward() Reward {
	return Reward{SwitchWeight: 1, StallWeight: 2.14, MissRateWeight: 1, MissPenalty: 0.1}
}

// DefaultReward returns the paper's QoE, with a fetch priced by what it does to other viewers.
func DefaultReward() Reward {
	return Reward{SwitchWeight: 1, StallWeight: 2.14, CongestionWeight: 2, LaterWeight: 0.6}
}

// QoE is the paper's equation 4 for one segment. lastKbps is 0 for the first.
func (r Reward) QoE(servedKbps, lastKbps, lowestKbps, stallSec float64) float64 {
	return math.Log(servedKbps/lowestKbps) - r.SwitchWeight*math.Abs(logChange(servedKbps, lastKbps)) - r.StallWeight*stallSec
}

// FetchCost returns what is taken from a turn's QoE to give its reward.
// It is 0 for a hit, and negative for a fetch that helps more than it harms.
func (r Reward) FetchCost(t *Turn) float64 {
	if t.Action != Fetch {
		return 0
	}
	obs := &t.Observation
	cost := r.MissRateWeight*math.Log(t.servedKbps/obs.LowestKbps) + r.MissPenalty
	if t.servedOption > 0 {
		return cost + r.CongestionWeight*obs.Load(&obs.Options[t.servedOption])
	}
	return cost + r.CongestionWeight*obs.CongestionCost - r.LaterWeight*obs.LaterGain
}

// logChange is 0 when there is no last value.
func logChange(kbps, lastKbps float64) float64 {
	if lastKbps == 0 {
		return 0
	}
	return math.Log(kbps / lastKbps)
}
