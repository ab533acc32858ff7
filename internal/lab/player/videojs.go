package player

// videoJS is video.js with VHS 3.17.
type videoJS struct {
	kbps  float64 // of the last segment alone
	fixed bool    // in Chromium it takes the browser's word instead
}

func (*videoJS) goalSec(p *Player) float64 { return min(30+p.playedSec(), 60) }

func (v *videoJS) measure(_ *Player, d Progress) {
	if !v.fixed {
		v.kbps = d.kbps()
	}
}

func (*videoJS) within(p *Player, kbps float64) int {
	return p.highest(func(rung int) bool { return 1.2*p.variantKbps(rung) < kbps })
}

func (v *videoJS) choose(p *Player) int {
	rung := v.within(p, v.kbps)
	if p.segments > 0 && rung > p.lastRung && p.bufferSec < min(p.playedSec(), 30) {
		return p.lastRung
	}
	return rung
}

func (v *videoJS) watch(p *Player, d Progress) (Verdict, int) {
	switch {
	case p.lastRung == 0:
		return GoesOn, 0
	case d.Sec > 1.5*p.SegmentSec:
		return TimesOut, 0
	case !p.playing || d.flowSec() < 1:
		return GoesOn, 0
	}
	// It steps down early if that saves more than half a second of stall.
	lateSec := d.leftKbit()/d.kbps() - (p.bufferSec - 1)
	lower := p.highest(func(rung int) bool { return p.variantKbps(rung)*p.SegmentSec/d.kbps() <= p.bufferSec-1 })
	lowerLateSec := p.variantKbps(lower)*p.SegmentSec/d.kbps() - (p.bufferSec - 1)
	if lateSec <= 0 || lower >= p.lastRung || lateSec-lowerLateSec < 0.5 {
		return GoesOn, 0
	}
	return Abandons, lower
}
