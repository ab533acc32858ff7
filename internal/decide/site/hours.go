package site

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

func (w *week) noteViewers(viewers, passedSec, nowSec float64) {
	const rememberedSec = 3 * 3600
	if h := w.at(nowSec); passedSec > 0 {
		h.seenSec = min(h.seenSec+passedSec, rememberedSec)
		h.viewers += (viewers - h.viewers) * passedSec / h.seenSec
	}
}

// noteCapacity follows noteViewers. It lets filling go on after a restart, before the link has been full again.
func (w *week) noteCapacity(kbps, passedSec, nowSec float64) {
	if h := w.at(nowSec); passedSec > 0 && kbps > 0 {
		h.capacityKbps = cmp.Or(h.capacityKbps, kbps)
		h.capacityKbps *= math.Pow(kbps/h.capacityKbps, passedSec/h.seenSec)
	}
}

// usual returns that hour as it was in earlier weeks or, until there has been one, on the day before.
func (w *week) usual(sec float64) hour {
	const mostOfAnHourSec = 3000
	if h := w.at(sec); h.seenSec > mostOfAnHourSec {
		return *h
	}
	return *w.at(sec + 6*24*3600)
}

// shares returns Snapshot.BusiestKbps and Snapshot.IdleKbps. capacityKbps is 0 if it has not been measured.
func (w *week) shares(capacityKbps float64) (busiestKbps, idleKbps float64) {
	const leastIdleShare = 0.05
	var busiest hour
	idleSec, seenSec := 0.0, 0.0
	for _, h := range w {
		seenSec += h.seenSec
		if h.viewers < 1 {
			idleSec += h.seenSec
		}
		if h.viewers > busiest.viewers {
			busiest = h
		}
	}
	capacityKbps = cmp.Or(capacityKbps, busiest.capacityKbps)
	return capacityKbps / max(1, busiest.viewers), capacityKbps * max(leastIdleShare, idleSec/max(1, seenSec))
}
