package playback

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

// HasSwitched reports whether the player has ever changed its rung.
func (p *Playback) HasSwitched() bool { return p.responsiveness.hasSwitched }

// IsAutomatic reports whether the player has shown that it chooses its rung by itself.
func (p *Playback) IsAutomatic() bool {
	return p.HasSwitched() && p.responsiveness.slowSec <= ignoresSlowSec
}

// BeginTest is for a response with a lower rung. It reports whether that has to be slow, and notes it if so.
func (p *Playback) BeginTest() bool {
	r := &p.responsiveness
	r.isTested = r.isTested || r.trustedSec <= 0
	return r.trustedSec <= 0
}

// MayGoByBuffer reports whether its buffer could be why the player asks for more than it believes its link to carry.
func (p *Playback) MayGoByBuffer(nowSec float64) bool {
	return p.responsiveness.believedKbps() < p.requestedKbps && p.BufferSec(nowSec) > leastBufferRuleSec
}

// noteRung ends NoteRequest.
func (p *Playback) noteRung() {
	r := &p.responsiveness
	if p.PreviousKbps > 0 && p.requestedKbps != p.PreviousKbps {
		r.hasSwitched = true
		r.slowSec, r.fastSec = 0, 0
		if r.isTested && p.requestedKbps < p.PreviousKbps {
			r.trustedSec = min(float64(r.stepsDown)*trustPerStepSec, mostTrustSec)
			r.stepsDown++
		}
		r.isTested = false
	}
	if p.Segments == 0 { // players empty their buffer when a quality is picked, as for a seek
		r.trustedSec = 0
	}
	if r.fastSec > ignoresFastSec {
		p.LowerCeiling(p.requestedKbps)
	}
}

// noteReason notes whether the player had reason to ask for another rung than that of a whole response.
func (p *Playback) noteReason(response *Response, nowSec float64) {
	r, asked := &p.responsiveness, response.Request
	r.trustedSec -= asked.DurationSec
	bufferSec := p.BufferSec(nowSec)
	isDraining := response.Seconds > asked.DurationSec && bufferSec > leastBufferRuleSec &&
		bufferSec < mostBufferRuleSec
	switch believedKbps := r.believedKbps(); {
	case believedKbps < asked.Kbps && asked.Kbps > asked.LowestKbps:
		if !isDraining {
			r.slowSec += response.Seconds
		}
	case believedKbps > ignoredHeadroom*p.CeilingKbps && response.ServedKbps > asked.Kbps:
		r.fastSec += asked.DurationSec
	}
	keep := math.Exp2(-response.Seconds / playerHalfLifeSec)
	r.weightedKbps = keep*r.weightedKbps + (1-keep)*float64(response.SizeBytes)/125/response.Seconds
	r.weight = keep*r.weight + (1 - keep)
}

// believedKbps is NaN before the first response, and so neither slow nor fast.
func (r *responsiveness) believedKbps() float64 { return r.weightedKbps / r.weight }
