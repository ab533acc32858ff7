package levers

import (
	"math"
	"math/bits"
)

// Listed returns a bit for each rung that a manifest lists. A manifest binds a whole viewing, so beside the planned
// rungs it has enough to fall back on that none is over widestStep times the last, and never the lowest alone.
func Listed(ladderKbps []float64, planned uint32, widestStep float64) uint32 {
	listed := planned | 1
	if listed == 1 && len(ladderKbps) > 1 {
		listed |= 2
	}
	for high := bits.Len32(listed) - 1; high > 0; {
		low := bits.Len32(listed&(1<<high-1)) - 1
		high = nextBelow(ladderKbps, low, high, widestStep)
		listed |= 1 << high
	}
	return listed
}

// nextBelow returns the rung that begins an even descent from high to low.
func nextBelow(ladderKbps []float64, low, high int, widestStep float64) int {
	span := math.Log(ladderKbps[high] / ladderKbps[low])
	steps := math.Ceil(span / math.Log(max(widestStep, 1.01)))
	wantKbps := ladderKbps[high] / math.Exp(span/steps)
	distance := func(rung int) float64 { return math.Abs(math.Log(ladderKbps[rung] / wantKbps)) }
	nearest := low
	for rung := low + 1; rung < high && steps > 1; rung++ {
		if distance(rung) < distance(nearest) {
			nearest = rung
		}
	}
	return nearest
}
