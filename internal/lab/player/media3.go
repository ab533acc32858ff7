package player

import (
	"cmp"
	"math"
	"slices"
)

// media3 is Android's Media3 1.11 (ExoPlayer).
type media3 struct {
	samples              []weighted // oldest first
	totalSec, totalBytes float64
}

type weighted struct{ kbps, weight float64 }

func (*media3) goalSec(*Player) float64 { return 50 }

// Its meter starts with the response's header, and audio passes through it too.
func (m *media3) measure(p *Player, d Progress) {
	if audioBytes := p.AudioKbps * 125 * p.SegmentSec; audioBytes > 0 {
		m.add(max(d.flowKbps(), p.BrowserKbps), audioBytes)
	}
	m.add(d.flowKbps(), d.SizeBytes)
	m.totalSec += d.flowSec()
	m.totalBytes += d.SizeBytes
}

func (m *media3) add(kbps, sizeBytes float64) {
	m.samples = append(m.samples, weighted{kbps, math.Sqrt(sizeBytes)})
	room := 2000.0
	for i := range slices.Backward(m.samples) {
		m.samples[i].weight = min(m.samples[i].weight, room)
		room -= m.samples[i].weight
	}
	m.samples = slices.DeleteFunc(m.samples, func(s weighted) bool { return s.weight == 0 })
}

// estimateKbps is the weighted median, once there is enough to go by.
func (m *media3) estimateKbps() float64 {
	const onWiFiKbps = 2400 // the middle of its table of countries
	if m.totalSec < 2 && m.totalBytes < 512<<10 {
		return onWiFiKbps
	}
	sorted, half := slices.SortedFunc(slices.Values(m.samples), func(a, b weighted) int {
		return cmp.Compare(a.kbps, b.kbps)
	}), 0.0
	for _, s := range sorted {
		half += s.weight / 2
	}
	for ; half > sorted[0].weight; sorted = sorted[1:] {
		half -= sorted[0].weight
	}
	return sorted[0].kbps
}

func (m *media3) choose(p *Player) int {
	const upFromSec, downBelowSec, keptSec = 10, 25, 25
	const highDefinitionKbps = 2000 // it goes by a height of 720, which the simulator's rungs do not have
	usableKbps := 0.7 * m.estimateKbps()
	ideal := p.highest(func(rung int) bool { return p.variantKbps(rung) <= usableKbps })
	switch {
	case p.segments == 0:
	case ideal > p.lastRung && p.bufferSec < upFromSec, ideal < p.lastRung && p.bufferSec >= downBelowSec:
		return p.lastRung
	}
	for i := p.heldAfter(keptSec + p.SegmentSec); i < p.cursor; i++ {
		if asked := p.held[i].asked; asked < ideal && p.LadderKbps[asked] < highDefinitionKbps {
			p.discardFrom(i)
		}
	}
	return ideal
}

func (*media3) watch(p *Player, d Progress) (Verdict, int) {
	if d.silentFor(8) {
		return TimesOut, p.lastRung
	}
	return GoesOn, 0
}
