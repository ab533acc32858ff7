package player

import (
	"math"
	"math/bits"
)

// dashJS is dash.js 5.
type dashJS struct {
	means             twoMeans
	byBuffer          bool    // BOLA has taken over from the throughput rule
	placeholderSec    float64 // what BOLA adds to the buffer, to keep the rung that it took over
	abandonedUntilSec float64 // it does not climb until then

	choices, droppedAt, droppedFrom int // its last step down, among its choices
}

const dashJSGoalSec = 18

func (*dashJS) goalSec(p *Player) float64 {
	const longTitleSec = 600
	switch {
	case p.lastRung < p.highest(func(int) bool { return true }):
		return dashJSGoalSec
	case p.TitleSec >= longTitleSec:
		return 60
	}
	return 30
}

func (j *dashJS) measure(p *Player, d Progress) {
	j.means.add(d.flowKbps(), d.flowSec(), 3, 8)
	if p.Repeats() > 0 { // a segment that replaces another adds no buffer, which BOLA makes up for
		j.placeholderSec += p.SegmentSec
	}
}

func (j *dashJS) choose(p *Player) int {
	within := func(kbps float64) int { return p.highest(func(rung int) bool { return p.peakKbps(rung) <= kbps }) }
	if p.segments == 0 {
		return within(1000)
	}
	estimateKbps := j.means.or(0)
	rung := within(0.9 * estimateKbps)
	wasByBuffer := j.byBuffer
	j.byBuffer = p.bufferSec >= dashJSGoalSec-1e-6 || (j.byBuffer && p.bufferSec >= dashJSGoalSec/2)
	if j.byBuffer {
		for j.placeholderSec *= 0.99; !wasByBuffer && j.bola(p) < rung; {
			j.placeholderSec++
		}
		rung = min(j.bola(p), max(rung, p.lastRung))
	}
	if p.segments >= 2 {
		rung = min(rung, within(0.7*estimateKbps*p.bufferSec/p.SegmentSec))
	}
	if p.clockSec < j.abandonedUntilSec {
		rung = min(rung, p.lastRung)
	}
	rung = j.heedDrops(p, rung)
	// After a step up, it fetches again all that is not about to be played.
	if i := p.heldAfter(1.5 * p.SegmentSec); rung > p.lastRung && i < len(p.held) && p.held[i].asked < rung {
		p.cursor = i
	}
	return rung
}

// heedDrops is its SwitchHistoryRule: for eight choices after it has stepped down, it stays below the rung that it
// left.
func (j *dashJS) heedDrops(p *Player, rung int) int {
	const remembered = 8
	j.choices++
	if j.droppedFrom > 0 && j.choices > remembered && j.choices <= j.droppedAt+remembered {
		rung = min(rung, p.highest(func(r int) bool { return r < j.droppedFrom }))
	}
	if rung < p.lastRung {
		j.droppedAt, j.droppedFrom = j.choices, p.lastRung
	}
	return rung
}

func (j *dashJS) bola(p *Player) (best int) {
	const lowSec = 10
	top, rungs := p.highest(func(int) bool { return true }), len(p.LadderKbps)-bits.OnesCount64(p.Unlisted)
	gamma := math.Log(p.LadderKbps[top]/p.LadderKbps[0]) / (max(dashJSGoalSec, lowSec+2*float64(rungs))/lowSec - 1)
	highest := math.Inf(-1)
	for rung, kbps := range p.LadderKbps {
		score := (lowSec/gamma*(math.Log(kbps/p.LadderKbps[0])+gamma) - p.bufferSec - j.placeholderSec) / kbps
		if score >= highest && p.lists(rung) {
			best, highest = rung, score
		}
	}
	return best
}

func (j *dashJS) watch(p *Player, d Progress) (Verdict, int) {
	if d.Sec > 20 {
		return TimesOut, p.lastRung
	}
	kbps := d.flowKbps()
	if p.bufferSec > dashJSGoalSec || d.flowSec() <= 0.5 || d.SizeBytes/125/kbps < 1.8*p.SegmentSec {
		return GoesOn, 0
	}
	lower := p.highest(func(rung int) bool { return p.peakKbps(rung) <= kbps })
	if lower >= p.lastRung || d.leftKbit() <= d.SizeBytes/125*p.LadderKbps[lower]/p.LadderKbps[p.lastRung] {
		return GoesOn, 0
	}
	j.measure(p, d)
	j.abandonedUntilSec, j.placeholderSec = p.clockSec+10, 0
	return Abandons, lower
}
