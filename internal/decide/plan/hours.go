package plan

import (
	"cmp"
	"math"
)

// A week has what each of its hours is usually like, by UTC.
type week [7 * 24]hour

type hour struct {
	viewers, capacityKbps float64
	seenSec               float64 // for how long it has been observed, up to a few weeks' worth
}

func (w *week) at(sec float64) *hour {
	return &w[int(math.Mod(max(sec, 0)/3600, float64(len(w))))]
}

func (w *week) note(viewers, capacityKbps, passedSec, nowSec float64) {
	const rememberedSec = 3 * 3600
	if h := w.at(nowSec); passedSec > 0 {
		h.seenSec = min(h.seenSec+passedSec, rememberedSec)
		h.viewers += (viewers - h.viewers) * passedSec / h.seenSec
		if capacityKbps > 0 {
			h.capacityKbps = cmp.Or(h.capacityKbps, capacityKbps)
			h.capacityKbps *= math.Pow(capacityKbps/h.capacityKbps, passedSec/h.seenSec)
		}
	}
}

// usual returns that hour as it was in earlier weeks or, until there has been one, on the day before.
func (w *week) usual(sec float64) hour {
	if h := w.at(sec); h.seenSec > 3000 {
		return *h
	}
	return *w.at(sec + 6*24*3600)
}
