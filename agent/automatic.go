package agent

import "math"

// This file tells a player that chooses its rung by itself from one whose quality was picked by hand, or that is
// downloading. The second kind must get exact bytes.
//
// A player is not overruled until it has changed its rung. That change may have been a person's, so a response with a
// lower rung is sent too slowly for the requested one. An automatic player then steps down. Any other is left alone
// until it changes its rung again.

const (
	// playerHalfLifeSec is how soon web players forget a rate, in seconds of downloading.
	playerHalfLifeSec = 3
	// A player may ignore slow responses for this long. Shaka chooses only every 8 s.
	ignoresSlowSec = 9
	// A player that keeps stepping down is spared slow responses for more and more video.
	trustPerStepSec, mostTrustSec = 30, 90
	// It may be sent this much video above its request, at headroom times its highest one, without stepping up.
	ignoresFastSec, ignoredHeadroom = 40, 3
	// dash.js goes by its buffer alone between these levels, and steps down only as that drains.
	leastBufferRuleSec, mostBufferRuleSec = 12, 64
)

// A responsiveness is how a player's requests have followed the rate of its responses.
type responsiveness struct {
	hasSwitched bool
	// These are fading sums over its responses. Their ratio is about what the player believes its rate to be.
	weightedKbps, weight float64
	// These count, since the last switch, the time in which it had reason to step down, or up.
	slowSec, fastSec float64
	isTested         bool    // it has had slow responses since the last switch
	stepsDown        int     // after those
	trustedSec       float64 // of video that it may still have without them
}

// IsAutomatic reports whether the player has shown that it chooses its rung by itself.
func (v *Viewer) IsAutomatic() bool {
	r := &v.responsiveness
	return r.hasSwitched && r.slowSec <= ignoresSlowSec
}

// noteRung follows noteRequest.
func (v *Viewer) noteRung(kbps float64) {
	r := &v.responsiveness
	if v.lastRequestedKbps > 0 && kbps != v.lastRequestedKbps {
		r.hasSwitched = true
		r.slowSec, r.fastSec = 0, 0
		if r.isTested && kbps < v.lastRequestedKbps {
			r.trustedSec = min(float64(r.stepsDown)*trustPerStepSec, mostTrustSec)
			r.stepsDown++
		}
		r.isTested = false
	}
	if v.segments == 0 { // players empty their buffer when a quality is picked, as for a seek
		r.trustedSec = 0
	}
	if r.fastSec > ignoresFastSec {
		v.LowerCeiling(kbps)
	}
	v.lastRequestedKbps = kbps
}

// noteResponse takes in a response that has arrived whole.
func (v *Viewer) noteResponse(t *Turn, sizeBytes int64, seconds, nowSec float64) {
	r := &v.responsiveness
	r.trustedSec -= t.segmentSec
	bufferSec := v.BufferSec(nowSec)
	isDraining := seconds > t.segmentSec && bufferSec > leastBufferRuleSec && bufferSec < mostBufferRuleSec
	switch believedKbps := r.believedKbps(); {
	case believedKbps < t.requestedKbps && t.requestedKbps > t.lowestKbps:
		if !isDraining {
			r.slowSec += seconds
		}
	case believedKbps > ignoredHeadroom*v.ceilingKbps && t.servedKbps > t.requestedKbps:
		r.fastSec += t.segmentSec
	}
	keep := math.Exp2(-seconds / playerHalfLifeSec)
	r.weightedKbps = keep*r.weightedKbps + (1-keep)*1e3*megabits(sizeBytes)/seconds
	r.weight = keep*r.weight + (1 - keep)
}

// believedKbps is NaN before the first response, and so neither slow nor fast.
func (r *responsiveness) believedKbps() float64 { return r.weightedKbps / r.weight }

// paceLowered sets the course of a response with a lower rung than was asked for.
func (v *Viewer) paceLowered(req *Request, nowSec float64, turn *Turn) {
	const overServed, underAsked = 1.5, 0.7
	if v.responsiveness.trustedSec > 0 {
		return
	}
	v.responsiveness.isTested = true
	served, asked := &req.Ladder[turn.Served], &req.Ladder[req.Requested]
	kbps := min(overServed*served.meanKbps(), underAsked*asked.meanKbps())
	if v.responsiveness.believedKbps() < asked.Kbps && v.BufferSec(nowSec) > leastBufferRuleSec {
		kbps = served.meanKbps() / 2 // which drains its buffer
	}
	turn.Course.Steering = Steering{TargetKbps: served.Kbps, PaceMbps: kbps / 1e3, MaxSec: v.spareSec(req, nowSec)}
}
