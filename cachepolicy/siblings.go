package cachepolicy

import (
	"math"
	"math/bits"
)

// classesPerLogSize makes a size class about a sixth wider than the one before.
const classesPerLogSize = 6

// siblings holds, for each position in each title, a bit for the size class of
// every cached rendition. Classes wrap around, and two renditions can share one;
// either only blurs a ranking.
type siblings map[uint64]uint64

func spot(p Place) uint64 {
	const ticksPerSec, odd = 4, 0x9e3779b97f4a7c15
	return p.Title*odd + uint64(int64(math.Round(p.PositionSec*ticksPerSec)))
}

func (e *entry) sizeClass() int { return int(e.logSize*classesPerLogSize) % 64 }

func (s siblings) mark(e *entry, cached bool) {
	if !e.place.Switchable {
		return
	}
	at, bit := spot(e.place), uint64(1)<<e.sizeClass()
	if cached {
		s[at] |= bit
	} else if s[at] &^= bit; s[at] == 0 {
		delete(s, at)
	}
}

// sizeRatios is the smaller size over the larger, by the distance of their classes less one.
var sizeRatios = func() (ratios [65]float64) {
	for i := range 31 {
		ratios[i] = math.Exp(-float64(i+1) / classesPerLogSize)
	}
	return ratios
}()

// nearness returns the size ratios to the next smaller and larger cached renditions, or 0 where there is none.
func (s siblings) nearness(e *entry) (below, above float64) {
	others := bits.RotateLeft64(s[spot(e.place)], -e.sizeClass()) &^ 1
	return sizeRatios[bits.LeadingZeros64(others)], sizeRatios[bits.TrailingZeros64(others>>1)]
}
