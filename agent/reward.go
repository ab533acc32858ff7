package agent

import "math"

// A Reward holds the weights of the score that a policy is trained for: the viewer's QoE, less what a fetch costs.
type Reward struct {
	SwitchWeight float64 `json:"switch_weight"` // per change in ln bitrate
	StallWeight  float64 `json:"stall_weight"`  // per second; the paper's μ
	// The paper's equation 3 charges a miss MissRateWeight × ln(bitrate ÷ lowest) + MissPenalty.
	MissRateWeight float64 `json:"miss_rate_weight"`
	MissPenalty    float64 `json:"miss_penalty"`
	// CongestionWeight weighs the plan's price for a fetch's bytes, and LaterWeight the later viewers who share that.
	CongestionWeight float64 `json:"congestion_weight"`
	LaterWeight      float64 `json:"later_weight"`
	// LoadWeight weighs the time for which a fetch slows the others on a full backhaul; see [Observation.Load].
	LoadWeight float64 `json:"load_weight"`
}

// PaperReward returns equations 3 and 4 of the LFBM paper. The paper gives no
// value for the miss penalty d; this one is 0.1.
func PaperReward() Reward {
	return Reward{SwitchWeight: 1, StallWeight: 2.14, MissRateWeight: 1, MissPenalty: 0.1}
}

// DefaultReward is what the shipped policy was trained for, and what the decision log has. A stall costs more than in
// the paper's QoE, because one viewer harmed outweighs a better average.
func DefaultReward() Reward {
	return Reward{SwitchWeight: 1, StallWeight: 16, CongestionWeight: 1, LaterWeight: 1, LoadWeight: 0.4}
}

// QoE is the paper's equation 4 for one segment. lastKbps is 0 for the first.
func (r Reward) QoE(servedKbps, lastKbps, lowestKbps, stallSec float64) float64 {
	change := math.Abs(logChange(servedKbps, lastKbps))
	return math.Log(servedKbps/lowestKbps) - r.SwitchWeight*change - r.StallWeight*stallSec
}

// FetchCost returns what is taken from a segment's QoE to give its reward. It is 0 for what is cached.
func (r Reward) FetchCost(obs *Observation, served *Option) float64 {
	if !served.Fetch {
		return 0
	}
	byPaper := r.MissRateWeight*math.Log(served.Kbps/obs.LowestKbps) + r.MissPenalty
	byPlan := r.CongestionWeight * obs.price(served) / (1 + r.LaterWeight*obs.laterUses(served))
	return byPaper + byPlan + r.LoadWeight*obs.Load(served)
}

// logChange is 0 when there is no last value.
func logChange(kbps, lastKbps float64) float64 {
	if lastKbps == 0 {
		return 0
	}
	return math.Log(kbps / lastKbps)
}
