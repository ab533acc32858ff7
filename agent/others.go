package agent

import (
	"math"
)

// This file is about what a fetch does to other viewers.

// placeFetches says of each fetch what it would add to the cache.
func (obs *Observation) placeFetches(req *Request, viewers population) {
	for i := range obs.Options {
		o := &obs.Options[i]
		if !o.Fetch {
			continue
		}
		for rung := range req.Ladder {
			switch r := &req.Ladder[rung]; {
			case !r.Cached && !r.Arriving:
			case rung < o.Rung:
				o.BelowKbps = r.Kbps
			case rung > o.Rung && o.AboveKbps == 0:
				o.AboveKbps = r.Kbps
			}
		}
		o.Reach = viewers.reach(o.Kbps)
		if o.AboveKbps > 0 {
			o.Reach -= viewers.reach(o.AboveKbps)
		}
	}
}

// loads reports whether the option adds a fetch to the backhaul.
func (o *Option) loads() bool { return o.Fetch && !o.Nearby && !o.Arriving }

// Load returns for how many segment lengths an option would hold a share of the backhaul, at the steady rate of fetches. It is 0 for what adds no fetch.
func (obs *Observation) Load(o *Option) float64 { return obs.loadAt(obs.SteadyMbps, o) }

func (obs *Observation) loadAt(mbps float64, o *Option) float64 {
	if !o.loads() || obs.Backhaul.HasRoom {
		return 0
	}
	return secondsAt(mbps, o.SizeBytes) / obs.SegmentSec * (1 - 1/obs.Viewers)
}

// weighOthers prices a fetch.
func (obs *Observation) weighOthers(viewers population) {
	// A fetch takes this many other viewers' share of the backhaul for one segment.
	// That harms them only as far as fetches are being slowed, and least in a lull.
	shareMbit := max(obs.BackhaulPeakMbps, obs.RequestedKbps/1e3) / obs.Viewers * obs.SegmentSec
	shares := megabits(obs.Options[0].SizeBytes) / shareMbit * (1 - 1/obs.Viewers)
	obs.CongestionCost = math.Pow(shares, sizePower) * math.Pow(1-math.Exp(-obs.Slowdown), slowdownPower) * math.Pow(obs.Crowding, crowdingPower)

	if obs.Options[0].Nearby {
		obs.CongestionCost = 0
	}

	// It helps the later viewers whose link carries this rung but no higher cached one.
	belowKbps, aboveKbps := obs.Options[0].BelowKbps, obs.Options[0].AboveKbps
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
