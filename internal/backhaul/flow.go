package backhaul

import "math"

const (
	// MaxRanges is the most requests for one object that are under way at once.
	MaxRanges = 16
	// A range is no smaller than what its first round trip carries, and no larger than is cheap to hold in memory.
	leastRangeBytes, mostRangeBytes = initialWindowBytes - 512, 1 << 20
)

// A Flow is how one connection to an origin behaves while the link has room.
type Flow struct {
	RoundTripSec float64
	WaitSec      float64 // from a request to the first byte of its answer
	LossShare    float64
	// SecPerByte is what responses have been seen to take beyond slow start, as under a limit at the origin.
	SecPerByte float64
}

// SlowStartSec returns how long a response takes after its first byte, if its window doubles on every round trip.
func SlowStartSec(roundTripSec, sizeBytes float64) float64 {
	if roundTripSec == 0 {
		return 0
	}
	return roundTripSec * max(0, math.Log2(sizeBytes/initialWindowBytes+1)-1)
}

// LossLimitMbps returns the most that one connection carries at the flow's loss. It is infinite without any.
// The origin is taken to use CUBIC, whose mean window is its own or that of Reno, whichever is larger (RFC 9438,
// section 5.1).
func (f Flow) LossLimitMbps() float64 {
	if f.LossShare == 0 || f.RoundTripSec == 0 {
		return math.Inf(1)
	}
	windowPackets := max(1.054*math.Pow(f.RoundTripSec/f.LossShare, 0.75), 1.22/math.Sqrt(f.LossShare))
	return windowPackets * packetBytes / f.RoundTripSec / bytesPerMbit
}

// Seconds returns how long a response takes, from its request on.
func (f Flow) Seconds(sizeBytes float64) float64 {
	// The first window comes with the first byte, and costs no further round trip.
	lossySec := sizeBytes/(f.LossLimitMbps()*bytesPerMbit) - f.RoundTripSec
	return f.WaitSec + max(SlowStartSec(f.RoundTripSec, sizeBytes)+f.SecPerByte*sizeBytes, lossySec)
}

// A Split is how an object is fetched: in ranges of RangeBytes, of which AtOnce are under way side by side.
// If AtOnce is 1, it is fetched whole.
type Split struct {
	AtOnce     int
	RangeBytes int64
}

// Split returns the fewest requests that fetch an object in so many seconds, or nearly as fast as mostAtOnce of them
// could.
//
// Ranges are passed on in order, so a player sees little of an object until its first range is complete. Players give
// up on such a download. If one is watching, the ranges are therefore kept short, and come in several waves.
func (f Flow) Split(sizeBytes int64, wantedSec float64, mostAtOnce int, watched bool) Split {
	size := float64(sizeBytes)
	mostAtOnce = max(1, min(mostAtOnce, MaxRanges, int(math.Ceil(size/leastRangeBytes))))
	quickestSec := f.Seconds(size / float64(mostAtOnce))
	wantedSec = max(wantedSec, rateTolerance*quickestSec)
	if f.Seconds(size) <= rateTolerance*wantedSec {
		return Split{AtOnce: 1, RangeBytes: sizeBytes}
	}
	waves := 1.0
	if watched {
		waves = max(1, math.Floor(wantedSec/max(1, 4*f.WaitSec)))
	}
	atOnce := 2
	for atOnce < mostAtOnce && waves*f.Seconds(size/waves/float64(atOnce)) > wantedSec {
		atOnce++
	}
	rangeBytes := math.Ceil(size / waves / float64(atOnce))
	return Split{AtOnce: atOnce, RangeBytes: int64(min(max(rangeBytes, leastRangeBytes), mostRangeBytes))}
}

// A flowMeter learns a Flow from the responses of one origin.
type flowMeter struct {
	wait fadingRatio // seconds for each response
	drag fadingRatio // seconds beyond slow start for each byte
}

func (m *flowMeter) flow(roundTripSec float64) Flow {
	return Flow{
		RoundTripSec: roundTripSec,
		WaitSec:      max(m.wait.value(), roundTripSec),
		SecPerByte:   max(0, m.drag.value()),
	}
}

// noteWait takes the time to a first byte. An origin may hold a request back on purpose, so a long wait counts only in
// part.
func (m *flowMeter) noteWait(sec float64) {
	const memoryResponses, mostTimesUsual = 20, 3
	if usual := m.wait.value(); usual > 0 {
		sec = min(sec, mostTimesUsual*usual)
	}
	m.wait.add(sec, 1, memoryResponses)
}

// noteBody takes the time from a response's first byte to its last, and the share of that in which the link was full.
// That part says nothing of the origin, and more connections would not have shortened it.
func (m *flowMeter) noteBody(sizeBytes, sec, fullShare, roundTripSec float64) {
	const memoryBytes = 3e6
	beyondSec := sec - SlowStartSec(roundTripSec, sizeBytes)
	m.drag.add(beyondSec*(1-fullShare), sizeBytes, memoryBytes)
}
