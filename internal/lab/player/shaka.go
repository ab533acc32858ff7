package player

import "math"

// shaka is Shaka Player 5.2. It measures as bytes come in, and so may change its mind within a segment.
type shaka struct {
	means      twoMeans
	totalBytes float64
	seen       Progress // of the current download, as far as it has been sampled
	rung       int
	chosenSec  float64
}

func newShaka(*Player) logic { return &shaka{chosenSec: math.Inf(-1)} }

func (*shaka) goalSec(*Player) float64 { return 10 }

// sample takes in what has come since the last time, and chooses anew if that is due.
func (s *shaka) sample(p *Player, d Progress) {
	const leastBytes, enoughBytes, intervalSec = 16e3, 128e3, 8
	newBytes := d.ReceivedBytes - s.seen.ReceivedBytes
	sec := max(d.Sec-s.seen.Sec, 1e-3)
	if newBytes >= leastBytes {
		s.means.add(newBytes/125/sec, sec, 2, 5)
		s.totalBytes, s.seen = s.totalBytes+newBytes, d
	}
	if s.totalBytes >= enoughBytes && p.playing && p.clockSec-s.chosenSec >= intervalSec {
		s.rung, s.chosenSec = s.best(p, s.means.or(0)), p.clockSec
	}
}

func (*shaka) best(p *Player, estimateKbps float64) int {
	return p.highest(func(rung int) bool {
		return p.variantKbps(rung) <= 0.95*estimateKbps && (p.LimitKbps == 0 || p.variantKbps(rung) <= p.LimitKbps)
	})
}

func (s *shaka) measure(p *Player, d Progress) { s.sample(p, d) }

func (s *shaka) choose(p *Player) int {
	if p.segments == 0 {
		s.rung = s.best(p, p.BrowserKbps)
	}
	s.seen = Progress{}
	return s.rung
}

func (s *shaka) watch(p *Player, d Progress) (Verdict, int) {
	if d.silentFor(10) || d.Sec > 30 {
		s.seen = Progress{}
		return TimesOut, s.rung
	}
	before := s.rung
	s.sample(p, d)
	newKbit := p.peakKbps(s.rung) * p.SegmentSec
	if s.rung == before || (newKbit/s.means.or(0) >= p.bufferSec && d.leftKbit() <= newKbit) {
		return GoesOn, 0
	}
	s.seen = Progress{}
	return Abandons, s.rung
}
