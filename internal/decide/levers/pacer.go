package levers

import (
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/decide/playback"
)

// ignoredFor is how many paced responses a player may ignore. It is then left alone until it comes down by itself.
const ignoredFor = 16

// A Pacer remembers how one player has answered its paces. The zero value is for a new viewer.
type Pacer struct {
	targetKbps float64 // of the last response, if that was paced
	// above and below count the paced responses in a row after which it asked for more than that, or for less.
	above, below int
	lifts        int  // how often its pace has been raised, because it wants more to spare than its family does
	stumbled     bool // it has given a request up
	patient      bool // it has waited for longer than video.js would
	pacedFor     int  // for so many more responses, its own estimate still shows a pace
}

// ShowsInEstimate reports whether the throughput that the player reports is that of a pace, and not of its link.
func (p *Pacer) ShowsInEstimate() bool { return p.pacedFor > 0 }

// NoteResponse takes in how a response has ended. wasHeld says that its pace, and no link, set when.
func (p *Pacer) NoteResponse(r *playback.Response, wasHeld bool) {
	const pastTimeout = 1.7   // segment lengths; video.js has no timeout on the lowest rung
	const estimatorMemory = 8 // responses
	isLong := r.Seconds > pastTimeout*r.Request.DurationSec && r.Request.Kbps > r.Request.LowestKbps
	p.patient = p.patient || (r.Complete && isLong)
	p.stumbled = p.stumbled || !r.Complete
	p.pacedFor = max(0, p.pacedFor-1)
	if wasHeld && r.Complete {
		p.pacedFor = estimatorMemory
	}
}

// Follow learns from how a request answers the pace of the last response. It comes before Lead.
func (p *Pacer) Follow(s *Situation) {
	const mostLifts, mostBelow = 5, 40
	wasOnTarget := s.Playback.PreviousKbps == p.targetKbps
	switch {
	case p.targetKbps == 0:
	case s.Asked.Kbps > p.targetKbps:
		p.above++
		p.below = 0
		if wasOnTarget { // it was lifted too far
			p.lifts = max(0, p.lifts-1)
		}
	case s.Asked.Kbps < p.targetKbps:
		p.above = 0
		p.below = min(p.below+1, mostBelow)
		if wasOnTarget {
			p.lifts = min(p.lifts+1, mostLifts)
		}
	default:
		p.above, p.below = 0, 0
	}
	p.targetKbps = 0
}

// Lead returns the pace that leads the player to the target, which lies below the rung above.
func (p *Pacer) Lead(s *Situation, c *controls.Pacing, target, above Rung) Pace {
	// A miss behind a far origin would delay a start by about as much.
	const openingHoldSec = 1
	isComingDown := s.Asked.Kbps < s.Playback.PreviousKbps && p.above < ignoredFor
	if s.Asked.Kbps <= target.Kbps || isComingDown {
		p.above = 0
	}
	spareSec := p.spareSec(s)
	if s.OpensOnAHit && !s.Request.Report.Urgent {
		spareSec = openingHoldSec
	}
	pace := Pace{TargetKbps: target.Kbps, AboveKbps: above.Kbps}
	if spareSec > 0 && p.above < ignoredFor {
		p.targetKbps = target.Kbps
		pace.MaxSec = spareSec
		families[s.Request.Family].lead(p, s, c, target, above, &pace)
	}
	return pace
}

// Test returns a pace for a lower rung than was asked for, which is too slow for the requested one. An automatic
// player steps down after a few such responses.
func (p *Pacer) Test(s *Situation, c *controls.Pacing, served Rung) Pace {
	const underAsked = 0.7
	kbps := min(c.OverTarget*served.MeanKbps, underAsked*s.Asked.MeanKbps)
	if s.Playback.MayGoByBuffer(s.NowSec) {
		kbps = served.MeanKbps / 2 // which drains that
	}
	return Pace{TargetKbps: served.Kbps, PaceMbps: kbps / 1e3, MaxSec: p.spareSec(s)}
}

// Brake returns a pace that is hardly faster than the rung plays, so that a player does not hoard minutes of it.
func (p *Pacer) Brake(s *Situation, served Rung) Pace {
	return Pace{TargetKbps: served.Kbps, PaceMbps: s.leastKbps(served) / 1e3, MaxSec: p.spareSec(s)}
}

// spareSec returns how long a response may take without delaying a start, risking a stall or nearing a timeout.
func (p *Pacer) spareSec(s *Situation) float64 {
	const leastBufferSec = 0.5
	const mostSec = 15 // dash.js gives up after 20 s
	// A player that asks again for what it has may have thrown that away.
	bufferSec := max(0, min(s.bufferSec(), s.Request.PositionSec-s.Playback.PlayheadSec))
	isInAHurry := s.Request.Report.Urgent || bufferSec < leastBufferSec || (!p.stumbled && s.isStarting())
	if !s.Playback.HasSwitched() || isInAHurry || s.playsFast(bufferSec) {
		return 0
	}
	segments := families[s.Request.Family].mostSegments
	if p.patient {
		segments = families[s.Request.Family].mostOncePatient
	}
	return min(bufferSec/2, segments*s.Request.DurationSec, mostSec)
}

func (s *Situation) isStarting() bool {
	const longestStartSec = 12
	segments := s.Playback.Segments
	return segments < 2 || (!s.StartsAtOnce && float64(segments)*s.Request.DurationSec < longestStartSec)
}

// playsFast reports whether the estimated buffer is far beyond what the player holds, as when it outruns the clock.
func (s *Situation) playsFast(bufferSec float64) bool {
	goalSec := s.Playback.GoalSec
	if s.Request.Family == playback.Web && goalSec > 28 { // from 30 s on, hls.js counts its buffer in bytes
		goalSec *= max(1, s.Playback.GoalKbps/s.Asked.Kbps)
	}
	return !s.Request.Report.HasBuffer && goalSec > 0 && bufferSec > 2*goalSec+2*s.Request.DurationSec
}
