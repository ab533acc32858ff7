package agent

import "cmp"

// A Transfer is one fetch of a video segment on its way across the backhaul.
type Transfer struct{ demandMbps float64 }

// StartTransfer counts a fetch from now until [Agent.EndTransfer]. Call it once
// for each fetch, however many viewers wait for it and whether or not they stay.
// demandMbps comes from [Turn.DemandMbps] or [PrefetchDemandMbps].
func (a *Agent) StartTransfer(demandMbps, nowSec float64) Transfer {
	a.traffic.startFetch(demandMbps, nowSec)
	return Transfer{demandMbps}
}

// EndTransfer records how many bytes a fetch carried, whole or not.
func (a *Agent) EndTransfer(t Transfer, sizeBytes int64, nowSec float64) {
	a.traffic.endFetch(t.demandMbps, sizeBytes, nowSec)
}

// Carry counts bytes that have just crossed the backhaul outside any [Transfer], such as audio and manifests.
func (a *Agent) Carry(sizeBytes int64, nowSec float64) { a.traffic.carry(sizeBytes, nowSec) }

// DemandMbps returns what a fetch for this turn would take of an idle backhaul.
func (t *Turn) DemandMbps() float64 { return t.Observation.demandMbps() }

// PrefetchDemandMbps is [Turn.DemandMbps] for a fetch that no viewer's link holds back.
// highestKbps is the top of its ladder.
func PrefetchDemandMbps(highestKbps float64) float64 { return demandShareOfTop * highestKbps / 1e3 }

// BackhaulBusy reports whether viewers' fetches are being slowed by the backhaul.
func (a *Agent) BackhaulBusy(nowSec float64) bool { return a.traffic.busy(nowSec) }

// SetBackhaulLimit tells of a cap on all fetches together; 0 is none. A fetch is then
// expected to get no more than its share of that, before any has been seen to be slow.
func (a *Agent) SetBackhaulLimit(mbps float64) { a.traffic.limitMbps.set(mbps) }

func (obs *Observation) applyLimit(limitMbps float64, fetches int64) {
	shareMbps := limitMbps / float64(fetches+1)
	// Without a measurement, the viewer's own rate stands for that of a fetch.
	if limitMbps > 0 && shareMbps < cmp.Or(obs.OriginMbps, obs.MissMbps) {
		obs.OriginMbps, obs.SteadyMbps = shareMbps, min(cmp.Or(obs.SteadyMbps, limitMbps), limitMbps)
	}
}

// Transfers returns how many fetches are being counted.
func (a *Agent) Transfers() int { return int(a.traffic.inFlight.Load()) }
