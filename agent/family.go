package agent

import "math"

// This file knows how players choose their rung, and so which pace leads them to one.

// A Family is the players that can be steered by one rule.
type Family uint8

// The families.
const (
	Unknown Family = iota // such as Apple's devices, TVs, and apps with a user agent of their own
	Web                   // a script in a browser: hls.js, Shaka, dash.js or video.js
	Media3                // Android's player, once called ExoPlayer
)

// A steered is what steering remembers of a viewer.
type steered struct {
	targetKbps float64 // of the last response, if that was paced
	// above and below count the paced responses in a row after which it asked for more than that, or for less.
	above, below int
	lifts        int     // how often its pace has been raised, for it wants more to spare than its family does
	stumbled     bool    // it has given a request up
	patient      bool    // it has waited for longer than video.js would
	goalSec      float64 // the buffer at which it was first seen to wait
	goalKbps     float64 // the rung that it had then
	pacedFor     int     // for so many more responses, its own estimate still shows the pace
}

// ignoredFor is how many paced responses a player may take no notice of. It is then left alone until it comes down by itself.
const ignoredFor = 16

// follow learns from how a request answers the pace of the last response.
func (h *steered) follow(t *Turn) {
	const mostLifts, mostBelow = 5, 40
	switch asked := t.requestedKbps; {
	case h.targetKbps == 0:
	case asked > h.targetKbps:
		h.above, h.below = h.above+1, 0
		if t.lastRequestedKbps == h.targetKbps { // it was lifted too far
			h.lifts = max(0, h.lifts-1)
		}
	case asked < h.targetKbps:
		if h.above, h.below = 0, min(h.below+1, mostBelow); t.lastRequestedKbps == h.targetKbps {
			h.lifts = min(h.lifts+1, mostLifts)
		}
	default:
		h.above, h.below = 0, 0
	}
	h.targetKbps = 0
}

func (h *steered) noteEnd(t *Turn, complete bool, seconds float64) {
	const pastTimeout = 1.7 // segment lengths; video.js has no timeout on the lowest rung
	h.pacedFor, h.stumbled = max(0, h.pacedFor-1), h.stumbled || !complete
	h.patient = h.patient || (complete && seconds > pastTimeout*t.segmentSec && t.requestedKbps > t.lowestKbps)
}

// pace sets the rate and the times of a course that leads to the target, which lies below the rung above.
func (v *Viewer) pace(req *Request, target, above *Rung, nowSec float64, turn *Turn) {
	h, c, asked := &v.steered, &turn.Course, turn.requestedKbps
	if asked <= target.Kbps || (asked < turn.lastRequestedKbps && h.above < ignoredFor) {
		h.above = 0
	}
	spareSec := v.spareSec(req, nowSec)
	if v.opensOnAHit(req, turn) && !req.Report.Urgent {
		spareSec = openingHoldSec
	}
	if spareSec == 0 || h.above >= ignoredFor {
		return
	}
	h.targetKbps, c.MaxSec = target.Kbps, spareSec
	targetKbps := target.Kbps + req.AudioKbps
	if req.Bounds.Family == Media3 {
		v.paceMedia3(req, targetKbps, above.Kbps+req.AudioKbps, nowSec, turn)
		return
	}
	// The boldest players use all of their estimate, and leave a rung only when that is below its mean. The most cautious use 70%, against its peak.
	const overTarget, underAbove, perLift = 1.5, 0.98, 1.1
	const byBufferSec = 10 // down to about this, dash.js may go by its buffer alone
	kbps := min(overTarget*targetKbps, underAbove*(above.Kbps+req.AudioKbps))
	switch {
	case asked > target.Kbps:
		kbps = min(kbps, underAbove*above.meanKbps())
		if h.above >= ignoredFor/2 { // it may follow once its buffer has drained, and is not given up while that goes on
			kbps = min(kbps, req.Ladder[req.Requested].meanKbps()*req.DurationSec/spareSec)
			if spareSec > 1.1*req.DurationSec && v.BufferSec(nowSec) > byBufferSec {
				h.above = ignoredFor/2 - 1
			}
		}
	case asked == target.Kbps:
		const wideShare = 0.295 // where the next rung is far above, a faster pace does not tempt the player, and fills its buffer
		kbps = max(kbps, wideShare*above.meanKbps())
		if v.isDeep(req, nowSec) {
			kbps = min(kbps, leastKbps(req, target))
		}
		kbps *= math.Pow(perLift, float64(h.lifts))
	case turn.lastRequestedKbps > target.Kbps: // a small segment must take as long, to correct so high an estimate
		kbps *= asked / target.Kbps
	default: // it has to climb, and gets more for as long as it does not
		const toClimb, perResponse = 1.46, 1.02
		kbps = max(toClimb*targetKbps, underAbove*above.meanKbps()) * math.Pow(perResponse, float64(max(0, h.below-2)))
	}
	c.PaceMbps = kbps / 1e3
}

// paceMedia3 is for a player that uses 70% of the median of its last few rates, and does not step down with 25 s of buffer.
// Its clock starts with the response's header, which it awaits for 8 s, so a late header drains the buffer and spares the estimate.
func (v *Viewer) paceMedia3(req *Request, targetKbps, aboveKbps, nowSec float64, turn *Turn) {
	const share, downBelowSec, mostWaitSec, marginSec = 0.7, 25, 4, 2
	h, c := &v.steered, &turn.Course
	if turn.requestedKbps <= c.TargetKbps {
		c.PaceMbps = min(math.Sqrt(targetKbps*aboveKbps), 1.25*targetKbps) / share / 1e3
		return
	}
	c.PaceMbps = min(math.Sqrt(targetKbps*aboveKbps), 1.06*targetKbps) / share / 1e3
	excessSec := v.BufferSec(nowSec) + req.DurationSec - c.HoldSec(int64(req.Ladder[req.Requested].meanKbps()*125*req.DurationSec)) - downBelowSec
	switch {
	case excessSec > mostWaitSec+marginSec:
		h.above = max(0, h.above-1) // it cannot follow yet
	case h.above%3 != 0 && h.above < ignoredFor/2:
		// Audio that loads meanwhile keeps its clock running. Near the step, most samples are kept clean of that, or it would fall too far.
		return
	}
	c.WaitSec = min(max(0, excessSec+marginSec), mostWaitSec, c.MaxSec/2)
	c.MaxSec -= c.WaitSec
}

// isDeep reports whether the buffer is beyond what any player but hls.js holds.
func (v *Viewer) isDeep(req *Request, nowSec float64) bool {
	const othersHoldSec = 60
	return req.Bounds.Family == Web && v.BufferSec(nowSec) > othersHoldSec+req.DurationSec
}

// leastKbps is the lowest pace that keeps hls.js on a rung, once it has a deep buffer.
func leastKbps(req *Request, r *Rung) float64 {
	if r.Kbps == req.Ladder[0].Kbps {
		return r.meanKbps()
	}
	return 1.08 * (r.meanKbps() + req.AudioKbps)
}

// spareSec returns how long a response may be made to take without delaying a start, risking a stall or coming near a timeout.
func (v *Viewer) spareSec(req *Request, nowSec float64) float64 {
	const untriedStartSec = 12 // the tried players start with their first segment; others may wait for more
	h := &v.steered
	// A player that asks again for what it has may have thrown that away.
	bufferSec := max(0, min(v.BufferSec(nowSec), req.Place.PositionSec-v.playheadSec))
	goalSec := h.goalSec
	if req.Bounds.Family == Web && goalSec > 28 { // from 30 s on, hls.js counts its buffer in bytes
		goalSec *= max(1, h.goalKbps/req.Ladder[req.Requested].Kbps)
	}
	switch {
	case !v.responsiveness.hasSwitched, req.Report.Urgent:
	case !h.stumbled && (v.segments < 2 || (req.Bounds.Class != Tried && float64(v.segments)*req.DurationSec < untriedStartSec)):
	case !req.Report.HasBuffer && goalSec > 0 && bufferSec > 2*goalSec+2*req.DurationSec: // it plays faster than the clock
	default:
		return min(bufferSec/2, v.longestSec(req))
	}
	return 0
}

// longestSec keeps well within a family's timeout. That of video.js is 1.5 target durations, and Apple's is said to be as short as one.
func (v *Viewer) longestSec(req *Request) float64 {
	const everSec = 15 // dash.js gives up after 20 s
	segments := 0.9
	switch family := req.Bounds.Family; {
	case family == Media3:
		segments = 3
	case family == Web && v.steered.patient:
		segments = 2
	case family == Web:
		segments = 1.2
	}
	return min(segments*req.DurationSec, everSec)
}

// survivesLimit reports whether a player that is kept to the rungs up to highest surely has one left. Shaka shuns a
// rung for 30 s after dropping frames in it, and stops for good if it shuns all that a limit allows.
func (v *Viewer) survivesLimit(req *Request, highest int, nowSec float64) bool {
	const shunnedSec = 35
	for rung := 0; rung <= highest; rung++ {
		if req.Unlisted>>rung&1 == 0 && rung != req.Requested && !v.sent.hasAsked(req.Ladder[rung].Kbps, req.Place.PositionSec-v.BufferSec(nowSec)-shunnedSec) {
			return true
		}
	}
	return req.Bounds.Family == Media3
}
