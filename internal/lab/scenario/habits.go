package scenario

import (
	"math"
	"math/rand/v2"
)

// This file has what makes a scenario less regular: viewers who pin, seek, leave and sleep, and a backhaul that varies.

func (v *Viewer) addHabits(s *Session) {
	w, rng := v.world, v.habits
	if rng.Float64() < w.PinShare {
		ladder := w.fullLadderKbps
		if ladder == nil {
			ladder = w.LadderKbps
		}
		// Nobody stays with a quality that their link cannot carry.
		s.Player.PinnedKbps = max(ladder[0], min(ladder[rng.IntN(len(ladder))],
			1e3*s.Link.scale*s.Link.trace.MeanMbps()/3))
	}
	segments := s.EndSegment - s.FirstSegment
	if rng.Float64() < w.LeaveShare {
		early := rng.Float64()
		segments = 1 + int(early*early*float64(segments-1)) // most who leave do so soon
		s.EndSegment = s.FirstSegment + segments
	}
	if rng.Float64() < w.SeekShare && !w.Live && segments > 1 {
		s.seekFrom, s.seekTo = 1+rng.IntN(segments-1), rng.IntN(segments)
	}
}

// After returns the segment that the player asks for after one has arrived at nowSec, which is EndSegment if there is
// none.
func (s *Session) After(segment int, nowSec float64) int {
	segment++
	if segment == s.seekFrom && s.seekTo != segment {
		s.seekFrom = 0
		s.Player.Seek(nowSec)
		return s.seekTo
	}
	return segment
}

// AwakeSec returns the first time from nowSec on at which the viewer would start a title. The day begins at its low.
func (v *Viewer) AwakeSec(nowSec float64) float64 {
	w := v.world
	if w.replay != nil {
		return max(nowSec, v.next().StartSec)
	}
	if w.OpenHours != nil {
		arrivalSec := min(900, 3600*(w.OpenHours[1]-w.OpenHours[0])/4)
		opensSec := math.Floor(nowSec/daySec)*daySec + 3600*w.OpenHours[0]
		if nowSec >= opensSec+3600*(w.OpenHours[1]-w.OpenHours[0]) {
			opensSec += daySec
		}
		if nowSec < opensSec {
			return opensSec + arrivalSec*(float64(v.index)+0.5)/float64(w.Viewers)
		}
	}
	rank := float64(v.index) / float64(w.Viewers)
	if w.DaySec == 0 || rank <= w.NightShare {
		return nowSec
	}
	// The share that is awake follows a cosine, and passes this viewer's rank so long after midnight and before the
	// next.
	risesSec := w.DaySec * math.Acos(1-2*(rank-w.NightShare)/(1-w.NightShare)) / (2 * math.Pi)
	hourSec := math.Mod(nowSec, w.DaySec)
	if hourSec > w.DaySec-risesSec {
		return nowSec - hourSec + w.DaySec + risesSec
	}
	return nowSec + max(0, risesSec-hourSec)
}

// BackhaulAt returns the backhaul's rate at nowSec, which is infinite for an unlimited one, and for how much longer
// that holds. A traced one follows one of the traces, scaled to BackhaulMbps and kept within half and one and a half
// times that.
func (w *World) BackhaulAt(nowSec float64) (mbps, holdsSec float64) {
	switch {
	case w.BackhaulMbps == 0:
		return math.Inf(1), math.Inf(1)
	case !w.TracedBackhaul:
		return w.BackhaulMbps, math.Inf(1)
	}
	mbps, holdsSec = w.backhaul.At(nowSec)
	return min(max(mbps, 0.5*w.BackhaulMbps), 1.5*w.BackhaulMbps), holdsSec
}

func (w *World) drawBackhaul() {
	rng := rand.New(rand.NewPCG(^w.seed, 0))
	family := w.links[rng.IntN(len(w.links))]
	trace := family[rng.IntN(len(family))]
	w.backhaul = Link{
		trace:     trace,
		offsetSec: rng.Float64() * trace.Seconds(),
		scale:     w.BackhaulMbps / trace.MeanMbps(),
	}
}
