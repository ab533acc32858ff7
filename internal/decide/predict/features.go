package predict

import "math"

// FeatureNames lists a row's values: the paper's Table I, then what shows how this player chooses, then the candidate
// rung. Each is scaled to a few units, for the sake of the MLP. A model must name exactly these.
func FeatureNames() []string {
	return []string{
		"recent_requests", "last_bitrate", "segment_throughput", "window_throughput", "buffered_bytes",
		"buffered_segments",
		"rsrp", "sinr", "mcs", "downlink_throughput",

		"one", "buffer", "buffer_change", "buffer_below_peak", "idle", "seen", "last_step", "run", "switching", "size",
		"follows_harmonic", "follows_smoothed", "follows_robust", "caution", "throughput_trend",
		"download_share", "earlier_throughput", "earlier_size", "forecast_error", "buffer_before",

		"step", "rungs_up", "is_top", "is_bottom", "place", "over_harmonic", "over_smoothed", "over_robust",
		"over_latest",
		"next_over_harmonic", "next_over_smoothed", "next_over_robust", "buffer_left", "chosen", "chosen_before_last",
		"buffer_distance", "rate_distance", "joint_distance", "over_its_top_buffer", "under_its_low_buffer",
		"plan_gain", "over_cautious",
	}
}

const (
	// StateFeatures is how many of a row's first values are the same for all rungs.
	StateFeatures = 30
	// absent stands for a value that is not known. No scaled feature comes near it.
	absent = -5
)

func indicator(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func clamp(v float64) float64 { return min(max(v, -4), 4) }

func logRatio(a, b float64) float64 { return clamp(math.Log(max(a, 1e-9) / max(b, 1e-9))) }

// highestWithin returns the highest rung that is not above kbps, or else the lowest.
func highestWithin(ladderKbps []float64, kbps float64) (rung int) {
	for rung+1 < len(ladderKbps) && ladderKbps[rung+1] <= kbps {
		rung++
	}
	return rung
}

// LastRung returns the rung of the latest request. The history must not be empty.
func (h *History) LastRung(ladderKbps []float64) int {
	return highestWithin(ladderKbps, h.back(0).RequestedKbps)
}

// Rows returns the features of each rung of a rising ladder. The history must not be empty.
func (h *History) Rows(ladderKbps []float64) [][]float64 {
	const width = 52
	rows := make([][]float64, len(ladderKbps))
	values := make([]float64, width*len(ladderKbps))
	rows[0] = h.appendHabits(h.appendTableOne(values[:0:width], ladderKbps), ladderKbps)
	for rung := range rows {
		rows[rung] = h.appendCandidate(append(values[rung*width:][:0:width], rows[0][:StateFeatures]...), ladderKbps,
			rung)
	}
	return rows
}

func (h *History) appendTableOne(row, ladderKbps []float64) []float64 {
	const requestWindowSec, throughputWindowSec = 16, 10
	last := h.back(0)
	var requests, mbit, busySec float64
	for i := range h.length() {
		m := h.back(i)
		requests += indicator(last.EndSec-m.EndSec < requestWindowSec)
		if last.EndSec-m.EndSec < throughputWindowSec {
			mbit, busySec = mbit+m.mbps()*m.Seconds, busySec+m.Seconds
		}
	}
	lastMbps := last.RequestedKbps / 1e3
	row = append(row, logRatio(requests*last.SegmentSec, requestWindowSec), logRatio(last.RequestedKbps, ladderKbps[0]),
		logRatio(last.mbps(), lastMbps), logRatio(mbit/max(busySec, 1e-3), lastMbps),
		logRatio(last.BufferSec*last.RequestedKbps, 20*ladderKbps[len(ladderKbps)-1]),
		clamp(last.BufferSec/last.SegmentSec/8))
	return h.Radio.appendFeatures(row, lastMbps)
}

func (h *History) appendHabits(row, ladderKbps []float64) []float64 {
	last, before := h.back(0), h.back(min(1, h.count-1))
	var follows [latest]float64
	peakSec := last.BufferSec
	run := 0.0
	switches := 0.0
	caution := 0.0
	weight := 1.0
	weights := 1e-9
	for i := 1; i < h.length(); i++ {
		situation, choice := h.back(i), h.back(i-1).RequestedKbps
		for e := range follows {
			follows[e] += weight *
				indicator(ladderKbps[highestWithin(ladderKbps, situation.estimatesMbps[e]*1e3)] == choice)
		}
		switches += weight * indicator(situation.RequestedKbps != choice)
		caution += weight * logRatio(choice/1e3, situation.estimatesMbps[harmonic])
		peakSec, run = max(peakSec, situation.BufferSec), run+indicator(switches == 0)
		weights, weight = weights+weight, weight*0.92
	}
	return append(row, 1, clamp(last.BufferSec/15), clamp((last.BufferSec-before.BufferSec)/last.SegmentSec),
		clamp((peakSec-last.BufferSec)/8),
		clamp(max(0, last.EndSec-last.Seconds-before.EndSec)/last.SegmentSec), logRatio(float64(h.length()), 8),
		logRatio(last.RequestedKbps, before.RequestedKbps),
		math.Log1p(run), switches/weights, logRatio(float64(last.SizeBytes)*8/1e3, last.RequestedKbps*last.SegmentSec),
		follows[harmonic]/weights, follows[smoothed]/weights, follows[robust]/weights, caution/weights,
		4*logRatio(last.estimatesMbps[harmonic], before.estimatesMbps[harmonic]),
		logRatio(last.Seconds, last.SegmentSec), logRatio(before.mbps(), last.RequestedKbps/1e3),
		logRatio(float64(before.SizeBytes)*8/1e3, before.RequestedKbps*before.SegmentSec),
		clamp(h.worstError()), clamp((peakSec-last.BufferSec+last.SegmentSec-last.Seconds)/8))
}

func (h *History) appendCandidate(row, ladderKbps []float64, rung int) []float64 {
	last := h.back(0)
	kbps := ladderKbps[rung]
	top := len(ladderKbps) - 1
	row = append(row, logRatio(kbps, last.RequestedKbps), clamp(float64(rung-h.LastRung(ladderKbps))),
		indicator(rung == top), indicator(rung == 0), float64(rung)/float64(max(top, 1)))
	for _, mbps := range last.estimatesMbps {
		row = append(row, logRatio(kbps/1e3, mbps))
	}
	for _, mbps := range last.estimatesMbps[:latest] {
		if rung == top {
			row = append(row, -absent)
		} else {
			row = append(row, logRatio(ladderKbps[rung+1]/1e3, mbps))
		}
	}
	// In which situations did this viewer choose this rung?
	chosen := 0.0
	bufferDistance := 4.0
	rateDistance := 4.0
	jointDistance := 4.0
	lowSec := 600.0
	highSec := -600.0
	for i := 1; i < h.length(); i++ {
		if situation := h.back(i); h.back(i-1).RequestedKbps == kbps {
			inBuffer := math.Abs(situation.BufferSec-last.BufferSec) / 4
			inRate := 4 * math.Abs(situation.estimatesMbps[harmonic]/last.estimatesMbps[harmonic]-1)
			bufferDistance = min(bufferDistance, inBuffer)
			rateDistance = min(rateDistance, inRate)
			jointDistance = min(jointDistance, inBuffer+inRate)
			chosen++
			lowSec = min(lowSec, situation.BufferSec)
			highSec = max(highSec, situation.BufferSec)
		}
	}
	return append(row, clamp((last.BufferSec-kbps/1e3*last.SegmentSec/last.estimatesMbps[robust])/15),
		chosen/float64(h.length()),
		indicator(h.back(min(1, h.count-1)).RequestedKbps == kbps), bufferDistance, rateDistance, jointDistance,
		clamp((last.BufferSec-highSec)/4), clamp((lowSec-last.BufferSec)/4),
		clamp(h.planValue(kbps)-h.planValue(last.RequestedKbps)),
		logRatio(kbps/1e3*(1+h.worstError()), last.estimatesMbps[harmonic]))
}

// worstError is by how much the harmonic mean has lately missed the next throughput.
func (h *History) worstError() (worst float64) {
	for i := range min(h.count-1, 5) {
		worst = max(worst, math.Abs(h.back(i + 1).estimatesMbps[harmonic]/h.back(i).mbps()-1))
	}
	return worst
}

// planValue is what a player that plans ahead would think of holding a bitrate for five segments.
func (h *History) planValue(kbps float64) float64 {
	const horizon, stallWeight = 5, 2
	last := h.back(0)
	downloadSec := kbps / 1e3 * last.SegmentSec * (1 + h.worstError()) / last.estimatesMbps[harmonic]
	stallSec := max(0, downloadSec-last.BufferSec, horizon*downloadSec-last.BufferSec-(horizon-1)*last.SegmentSec)
	return math.Log(kbps) - stallWeight*stallSec/horizon
}
