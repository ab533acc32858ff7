package levers

import (
	"math"

	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/decide/playback"
)

// This file knows how players choose their rung, from their sources, and so which pace leads them to one.

type family struct {
	// A response takes at most so many segment lengths, or more once the player has waited that long for one.
	// video.js gives up after 1.5, and Apple's player is said to after one.
	mostSegments, mostOncePatient float64
	ignoresCMSD                   bool
	lead                          func(p *Pacer, s *Situation, c *controls.Pacing, target, above Rung, pace *Pace)
}

var families = [...]family{
	playback.Unknown: {mostSegments: 0.9, mostOncePatient: 0.9, lead: (*Pacer).leadByEstimate},
	playback.Web:     {mostSegments: 1.2, mostOncePatient: 2, lead: (*Pacer).leadByEstimate},
	playback.Media3:  {mostSegments: 3, mostOncePatient: 3, ignoresCMSD: true, lead: (*Pacer).leadMedia3},
}

// justUnder keeps a player's estimate on the near side of a bitrate.
const justUnder = 0.98

// leadByEstimate is for players that choose by a mean of their last rates. The boldest use all of it, and leave a rung
// only when it is below that rung's mean. The most cautious use 70%, against its peak.
func (p *Pacer) leadByEstimate(s *Situation, c *controls.Pacing, target, above Rung, pace *Pace) {
	targetKbps := target.Kbps + s.AudioKbps
	kbps := min(c.OverTarget*targetKbps, justUnder*(above.Kbps+s.AudioKbps))
	switch {
	case s.Asked.Kbps > target.Kbps:
		kbps = p.drain(s, min(kbps, justUnder*above.MeanKbps), pace.MaxSec)
	case s.Asked.Kbps == target.Kbps:
		// Where the next rung is far above, a faster pace does not tempt the player, and fills its buffer.
		kbps = max(kbps, c.UnderAbove*above.MeanKbps)
		if s.IsHoarding() {
			kbps = min(kbps, s.leastKbps(target))
		}
		kbps *= math.Pow(1+c.Lift, float64(p.lifts))
	case s.Playback.PreviousKbps > target.Kbps:
		// It has fallen too far. A small segment must take as long, to correct so high an estimate.
		kbps *= s.Asked.Kbps / target.Kbps
	default: // it has to climb, and gets more for as long as it does not
		kbps = max(c.ToClimb*targetKbps, justUnder*above.MeanKbps)
		kbps *= math.Pow(1+c.Lift/5, float64(max(0, p.below-2)))
	}
	pace.PaceMbps = kbps / 1e3
}

// drain slows the pace for a player that has long ignored it. dash.js goes by its buffer alone down to about 10 s, so
// it is not given up while that shrinks.
func (p *Pacer) drain(s *Situation, kbps, spareSec float64) float64 {
	const byBufferSec = 10
	if p.above < ignoredFor/2 {
		return kbps
	}
	if spareSec > 1.1*s.Request.DurationSec && s.bufferSec() > byBufferSec {
		p.above = ignoredFor/2 - 1
	}
	return min(kbps, s.Asked.MeanKbps*s.Request.DurationSec/spareSec)
}

// leadMedia3 is for a player that uses 70% of the median of its last few rates, and does not step down with 25 s of
// buffer. Its clock starts with the response's header, which it awaits for 8 s. So a late header drains the buffer,
// and spares the estimate.
func (p *Pacer) leadMedia3(s *Situation, _ *controls.Pacing, target, above Rung, pace *Pace) {
	const usedShare, downBelowSec, mostWaitSec, marginSec = 0.7, 25, 4, 2
	const overToStay, overToFall = 1.25, 1.06
	targetKbps := target.Kbps + s.AudioKbps
	middleKbps := math.Sqrt(targetKbps * (above.Kbps + s.AudioKbps))
	if s.Asked.Kbps <= target.Kbps {
		pace.PaceMbps = min(middleKbps, overToStay*targetKbps) / usedShare / 1e3
		return
	}
	pace.PaceMbps = min(middleKbps, overToFall*targetKbps) / usedShare / 1e3
	sizeBytes := int64(s.Asked.MeanKbps * 125 * s.Request.DurationSec)
	excessSec := s.bufferSec() + s.Request.DurationSec - pace.HoldSec(sizeBytes) - downBelowSec
	switch {
	case excessSec > mostWaitSec+marginSec:
		p.above = max(0, p.above-1) // it cannot follow yet
	case p.above%3 != 0 && p.above < ignoredFor/2:
		// Audio that loads meanwhile keeps its clock running. Near the step, most samples are kept clean of that, or
		// it would fall too far.
		return
	}
	pace.WaitSec = min(max(0, excessSec+marginSec), mostWaitSec, pace.MaxSec/2)
	pace.MaxSec -= pace.WaitSec
}
