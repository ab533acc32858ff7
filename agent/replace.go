package agent

import "math"

// This file is about players that step up, and ask again for segments that they have already.

// sent remembers a viewer's last segments, in a ring.
type sent struct {
	segments [32]struct{ endSec, askedKbps, servedKbps float32 }
	count    int
}

func (s *sent) note(t *Turn) {
	at := &s.segments[s.count%len(s.segments)]
	at.endSec, at.askedKbps, at.servedKbps = float32(t.endPositionSec), float32(t.requestedKbps), float32(t.servedKbps)
	s.count++
}

// replacedKbps returns what the viewer was sent for a segment that it now asks more of, or 0.
func (s *sent) replacedKbps(req *Request) float64 {
	for i := s.count - 1; i >= max(0, s.count-len(s.segments)) && !req.Place.Live; i-- {
		if at := &s.segments[i%len(s.segments)]; math.Abs(float64(at.endSec)-req.Place.PositionSec-req.DurationSec) < req.DurationSec/2 {
			if float32(req.Ladder[req.Requested].Kbps) <= at.askedKbps {
				break
			}
			return float64(at.servedKbps)
		}
	}
	return 0
}

// improve returns the option to serve in place of a chosen one that is no better than heldKbps: the quickest
// better one, if that comes well within dueSec. Failing that, it returns one that is at least no worse.
func (obs *Observation) improve(chosen int, heldKbps, dueSec float64) int {
	const rounding = 1.001
	if obs.Options[chosen].Kbps > heldKbps*rounding {
		return chosen
	}
	better := -1
	for i := range obs.Options {
		switch o := &obs.Options[i]; {
		case o.Kbps*rounding < heldKbps || 2*o.DownloadSec > dueSec:
		case o.Kbps <= heldKbps*rounding:
			chosen = i
		case better < 0 || o.DownloadSec < obs.Options[better].DownloadSec:
			better = i
		}
	}
	if better >= 0 {
		return better
	}
	return chosen
}

func (s *sent) hasAsked(kbps, fromSec float64) bool {
	for _, at := range s.segments[:min(s.count, len(s.segments))] {
		if at.askedKbps == float32(kbps) && float64(at.endSec) > fromSec {
			return true
		}
	}
	return false
}
