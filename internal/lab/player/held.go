package player

import "math"

// This file keeps what a real player has loaded since its start or its last seek, because it may load some of that
// again.

// A heldSegment has the rung that was asked for, which is all that the player knows, and the one that will be shown.
type heldSegment struct {
	asked, shown int
	quality      float64
}

// Repeats returns how many segments before the first new one the last request lies.
func (p *Player) Repeats() int { return len(p.held) - p.cursor }

func (p *Player) playedSec() float64 { return float64(p.buffered)*p.SegmentSec - p.bufferSec }

// heldAfter returns the segment that is shown so long from now.
func (p *Player) heldAfter(sec float64) int { return int((p.playedSec() + sec) / p.SegmentSec) }

// discardFrom throws the end of the buffer away.
func (p *Player) discardFrom(i int) {
	p.bufferSec -= float64(p.buffered-i) * p.SegmentSec
	p.cursor, p.buffered = i, i
}

// replace takes in a segment that has been scored before, and returns what it changes.
func (p *Player) replace(servedRung int, quality float64) Score {
	i := p.cursor
	p.cursor++
	p.held[i].asked = p.lastRung
	if i == p.buffered {
		p.buffered, p.bufferSec = i+1, p.bufferSec+p.SegmentSec
	}
	untilSec := float64(i)*p.SegmentSec - p.playedSec()
	s := Score{Correction: true, StallSec: p.stallSec, ShownSec: p.clockSec + untilSec}
	if untilSec >= -1e-6 {
		old := &p.held[i]
		s.Kbps = p.LadderKbps[servedRung] - p.LadderKbps[old.shown]
		s.Quality = quality - old.quality
		for _, beside := range []int{i - 1, i + 1} {
			if beside >= 0 && beside < len(p.held) {
				s.Variation += math.Abs(quality-p.held[beside].quality) - math.Abs(old.quality-p.held[beside].quality)
			}
		}
		old.shown, old.quality = servedRung, quality
	}
	s.QoE = p.Scoring.qoe(&s)
	last := p.held[len(p.held)-1]
	p.lastKbps = p.LadderKbps[last.shown]
	p.lastQuality = last.quality
	p.stallSec = 0
	return s
}
