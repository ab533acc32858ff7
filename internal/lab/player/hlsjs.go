package player

import (
	"cmp"
	"math"
)

// hlsJS is hls.js 1.7.
type hlsJS struct {
	means     twoMeans
	resetKbps float64 // its estimate while it has no sample
	firstByte average // of the usual wait, which it leaves out of its samples
}

func (*hlsJS) goalSec(p *Player) float64 {
	const bufferKbit = 60e6 / 125
	return min(max(bufferKbit/p.variantKbps(p.lastRung), 30), 600)
}

func (h *hlsJS) usualWaitSec() float64 {
	if h.firstByte.weight == 0 {
		return 0.1
	}
	return h.firstByte.value()
}

func (h *hlsJS) measure(_ *Player, d Progress) {
	h.firstByte.add(d.FirstByteSec, math.Sqrt2*math.Exp(-d.FirstByteSec*d.FirstByteSec/2)/9)
	h.sample(d)
}

func (h *hlsJS) sample(d Progress) {
	sec := max(0.05, d.Sec-min(d.FirstByteSec, h.usualWaitSec()))
	h.means.add(d.ReceivedBytes/125/sec, sec, 3, 9)
}

func (h *hlsJS) choose(p *Player) int {
	estimateKbps := h.means.or(h.resetKbps)
	if p.segments == 0 {
		return p.highest(func(rung int) bool { return p.variantKbps(rung) <= estimateKbps })
	}
	// It first looks for a rung that arrives before the buffer ends, and then allows a short stall.
	fits := func(rung int, stallSec float64) bool {
		usableKbps, kbps := 0.95*estimateKbps, p.variantKbps(rung)
		if rung > p.lastRung {
			usableKbps = 0.7 * estimateKbps
		}
		if p.bufferSec >= 2*p.SegmentSec && stallSec == 0 {
			kbps = p.LadderKbps[rung] + p.AudioKbps
		}
		return kbps <= usableKbps &&
			(rung == p.lastRung || h.usualWaitSec()+kbps*p.SegmentSec/usableKbps < p.bufferSec+stallSec)
	}
	if rung := p.highest(func(rung int) bool { return fits(rung, 0) }); fits(rung, 0) {
		return rung
	}
	return p.highest(func(rung int) bool { return fits(rung, min(p.SegmentSec, 4)) })
}

func (h *hlsJS) watch(p *Player, d Progress) (Verdict, int) {
	if d.silentFor(10) || d.Sec > 120 {
		return TimesOut, 0
	}
	if p.lastRung == 0 || !p.playing || d.Sec <= p.SegmentSec/2 {
		return GoesOn, 0
	}
	kbps := cmp.Or(d.flowKbps(), h.means.or(h.resetKbps))
	leftSec := d.leftKbit() / kbps
	needsSec := func(rung int) float64 { return h.usualWaitSec() + p.variantKbps(rung)*p.SegmentSec/kbps }
	lower := p.highest(func(rung int) bool {
		return rung < p.lastRung && needsSec(rung) < min(p.bufferSec, p.SegmentSec+h.usualWaitSec())
	})
	if leftSec <= p.bufferSec || needsSec(lower) >= leftSec || needsSec(lower) > 10*p.SegmentSec {
		return GoesOn, 0
	}
	h.sample(d)
	if 0.7*h.means.or(0) > p.variantKbps(lower) {
		h.means, h.resetKbps = twoMeans{}, p.variantKbps(lower)
	}
	return Abandons, lower
}
