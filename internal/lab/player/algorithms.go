package player

import (
	"math"

	"github.com/nearhit/nearhit/agent"
)

var algorithms = map[string]func(*Player) int{
	"rate":   (*Player).byRate,
	"bola":   (*Player).byBuffer,
	"dashjs": (*Player).likeDashJS,
	"mpc":    (*Player).byPlanning,
	Cautious: (*Player).withMargin,
}

// Cautious names a plain algorithm that is none of the papers'. It leaves a margin, as most real players do.
const Cautious = "cautious"

// Algorithms returns the names of the papers' plain algorithms.
func Algorithms() []string { return []string{"bola", "dashjs", "mpc", "rate"} }

func (p *Player) lists(rung int) bool { return p.Unlisted>>rung&1 == 0 }

func (p *Player) highestWithin(mbps float64) (highest int) {
	for rung := 1; rung < len(p.LadderKbps) && p.LadderKbps[rung] <= mbps*1e3; rung++ {
		if p.lists(rung) {
			highest = rung
		}
	}
	return highest
}

// byRate takes the highest rung not above the harmonic mean of five throughputs.
func (p *Player) byRate() int { return p.highestWithin(p.harmonicMbps()) }

// withMargin takes the highest rung within 85% of the harmonic mean of four throughputs.
func (p *Player) withMargin() int {
	const share, samples = 0.85, 4
	inverses, n := 0.0, min(p.segments, samples)
	for back := range n {
		inverses += 1 / p.recentMbps[(p.segments-1-back)%len(p.recentMbps)]
	}
	return p.highestWithin(share * float64(n) / inverses)
}

// byBuffer is BOLA (Spiteri et al. 2016) with its guard against oscillation: it
// does not step up beyond what the throughput supports.
func (p *Player) byBuffer() int {
	utility := func(rung int) float64 { return 1 + math.Log(p.LadderKbps[rung]/p.LadderKbps[0]) }
	// The lowest rung up to lowSec of buffer, the highest from fullSec on.
	fullSec := p.MaxBufferSec - p.SegmentSec
	lowSec := min(10, fullSec/2)
	gamma := (utility(len(p.LadderKbps)-1) - 1) / (fullSec/lowSec - 1)
	best, highest := 0, math.Inf(-1)
	for rung, kbps := range p.LadderKbps {
		if score := (lowSec/gamma*(utility(rung)+gamma-1) - p.bufferSec) / kbps; score > highest && p.lists(rung) {
			best, highest = rung, score
		}
	}
	return min(best, max(p.lastRung, p.byRate()))
}

// likeDashJS follows dash.js 5: a cautious throughput rule until the buffer
// reaches 18 s, BOLA until it falls below 9 s, and a cap while it is short.
func (p *Player) likeDashJS() int {
	mbps := 0.9 * min(p.fast.value(), p.slow.value())
	p.usingBuffer = p.bufferSec >= 18 || (p.usingBuffer && p.bufferSec >= 9)
	rung := p.highestWithin(mbps)
	if p.usingBuffer {
		rung = p.byBuffer()
	}
	if p.segments > 2 {
		rung = min(rung, p.highestWithin(0.7*mbps*p.bufferSec/p.SegmentSec))
	}
	return rung
}

// byPlanning is robust MPC (Yin et al. 2015) over five segments. To stay cheap
// it tries only plans that take one rung now and hold a second afterwards.
func (p *Player) byPlanning() int {
	const horizon = 5
	mbps, worstError := p.harmonicMbps(), 0.0
	for _, observed := range p.recentMbps[:min(p.segments, len(p.recentMbps))] {
		worstError = max(worstError, math.Abs(mbps-observed)/observed)
	}
	mbps /= 1 + worstError
	stallWeight := agent.PaperReward().StallWeight
	qualities := make([]float64, 0, 16)
	for _, kbps := range p.LadderKbps {
		qualities = append(qualities, math.Log(kbps))
	}
	best, highest := 0, math.Inf(-1)
	for first := range qualities {
		for later := range qualities {
			if !p.lists(first) || !p.lists(later) {
				continue
			}
			total := 0.0
			bufferSec := p.bufferSec
			last := p.lastRung
			rung := first
			for range horizon {
				bufferSec -= p.LadderKbps[rung] / 1e3 * p.SegmentSec / mbps
				total += qualities[rung] - math.Abs(qualities[rung]-qualities[last]) + stallWeight*min(0, bufferSec)
				bufferSec = max(0, bufferSec) + p.SegmentSec
				last, rung = rung, later
			}
			if total > highest {
				best, highest = first, total
			}
		}
	}
	return best
}
