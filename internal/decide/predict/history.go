// Package predict guesses which rendition a viewer will ask for next.
//
// A model scores each rung from features that are relative to the ladder, so one model serves any ladder.
package predict

import "math"

// remembered is how many deliveries a History holds.
const remembered = 32

// A Delivery is one segment that has reached the viewer.
type Delivery struct {
	RequestedKbps, SegmentSec float64
	SizeBytes                 int64
	Seconds                   float64 // that it took
	EndSec                    float64
	BufferSec                 float64 // at its end
}

func (d *Delivery) mbps() float64 {
	return float64(max(d.SizeBytes, 1)) * 8 / 1e6 / max(d.Seconds, 1e-3)
}

// A moment is a delivery with the estimates that a player could make after it.
type moment struct {
	Delivery
	estimatesMbps [estimators]float64
}

// The throughput estimators that players use.
const (
	harmonic = iota // of the last five
	smoothed        // the lower of two moving averages
	robust          // harmonic, less its recent worst error
	latest
	estimators
)

// A History is one viewer's latest deliveries. The zero value is empty. It is not safe for concurrent use.
type History struct {
	Radio *Radio // the latest report, or nil

	moments  [remembered]moment // a ring
	count    int
	averages [2]struct{ sum, weight float64 }
}

// Empty reports whether nothing has been delivered yet.
func (h *History) Empty() bool { return h.count == 0 }

// back returns the latest moment for 0, and earlier ones after that.
func (h *History) back(steps int) *moment { return &h.moments[(h.count-1-steps)%remembered] }

func (h *History) length() int { return min(h.count, remembered) }

// Add takes in a delivery.
func (h *History) Add(d Delivery) {
	h.count++
	m := h.back(0)
	m.Delivery = d
	e, recent := &m.estimatesMbps, min(h.count, 5)
	e[latest], e[smoothed] = d.mbps(), math.Inf(1)
	for i, halfLifeSec := range [...]float64{3, 8} {
		a := &h.averages[i]
		keep := math.Exp2(-max(d.Seconds, 1e-3) / halfLifeSec)
		a.sum, a.weight = a.sum*keep+d.mbps()*(1-keep), a.weight*keep+1-keep
		e[smoothed] = min(e[smoothed], a.sum/a.weight)
	}
	inverses, worstError := 0.0, 0.0
	for i := range recent {
		inverses += 1 / h.back(i).mbps()
	}
	e[harmonic] = float64(recent) / inverses
	for i := range recent {
		worstError = max(worstError, math.Abs(e[harmonic]/h.back(i).mbps()-1))
	}
	e[robust] = e[harmonic] / (1 + worstError)
}
