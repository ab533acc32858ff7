package site

import (
	"math"
	"slices"
)

// linkBins have a value for each quarter of an octave of link rate, from 128 kbit/s on.
type linkBins [48]float64

const lowestBinKbps, binsPerOctave = 128, 4

func binOf(linkKbps float64) float64 {
	return min(max(binsPerOctave*math.Log2(linkKbps/lowestBinKbps), 0), float64(len(linkBins{})-1))
}

// linkSeconds are the seconds that have been watched on links of each rate.
type linkSeconds linkBins

func (l *linkSeconds) add(linkKbps, sec float64) { l[int(binOf(linkKbps))] += sec }

// distribution counts all links as fast until some have been measured.
func (l *linkSeconds) distribution() (d LinkDistribution) {
	const priorSec = 60
	sum := float64(priorSec)
	for i := range slices.Backward(l[:]) {
		sum += l[i]
		d.atLeast[i] = sum
	}
	for i := range d.atLeast {
		d.atLeast[i] /= sum
	}
	return d
}

// A LinkDistribution is how fast viewers' own links are.
type LinkDistribution struct{ atLeast linkBins }

// ShareAbove returns the share of viewing that is on links of at least that rate.
func (d *LinkDistribution) ShareAbove(linkKbps float64) float64 {
	bin, part := math.Modf(binOf(linkKbps))
	next := min(int(bin)+1, len(d.atLeast)-1)
	return d.atLeast[int(bin)]*(1-part) + d.atLeast[next]*part
}

// MedianKbps returns the rate that most links reach.
func (d *LinkDistribution) MedianKbps() float64 {
	bin := 0
	for bin+1 < len(d.atLeast) && d.atLeast[bin+1] >= 0.5 {
		bin++
	}
	return lowestBinKbps * math.Exp2(float64(bin)/binsPerOctave)
}
