package player

// appleGuess stands in for AVPlayer, whose source is closed. It is a guess: it climbs at twice a rung's average
// bitrate, as one observer saw it do, and gives up as other apps' logs suggest. Its estimate, its step down and its
// buffer are made up.
type appleGuess struct{ means twoMeans }

func (*appleGuess) goalSec(*Player) float64 { return 50 }

func (a *appleGuess) measure(_ *Player, d Progress) { a.means.add(d.kbps(), d.Sec, 4, 10) }

func (a *appleGuess) choose(p *Player) int {
	estimateKbps := a.means.or(0)
	return p.highest(func(rung int) bool {
		kbps := p.LadderKbps[rung] + p.AudioKbps
		return 2*kbps <= estimateKbps || (rung <= p.lastRung && 1.2*kbps <= estimateKbps)
	})
}

func (a *appleGuess) watch(p *Player, d Progress) (Verdict, int) {
	if p.lastRung == 0 || (!d.silentFor(p.SegmentSec) && d.Sec <= 2*p.SegmentSec) {
		return GoesOn, 0
	}
	a.means = twoMeans{}
	a.measure(p, d)
	return TimesOut, min(a.choose(p), p.highest(func(rung int) bool { return rung < p.lastRung }))
}
