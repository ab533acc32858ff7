package agent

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

// applyCapacity expects a fetch to get no more than its share of the link, until one has been measured on that link.
func (obs *Observation) applyCapacity(fetches int64) {
	capacityMbps := obs.Backhaul.CapacityMbps
	shareMbps := capacityMbps / float64(fetches+1)
	// Without a measurement, the viewer's own rate stands for that of a fetch.
	isUnmeasured := obs.OriginMbps == 0 && shareMbps < obs.MissMbps
	isOutdated := obs.OriginMbps > 2*capacityMbps
	if capacityMbps > 0 && (isUnmeasured || isOutdated) {
		obs.OriginMbps, obs.SteadyMbps = shareMbps, capacityMbps
	}
}

// Transfers returns how many fetches are being counted.
func (a *Agent) Transfers() int { return int(a.traffic.inFlight.Load()) }
