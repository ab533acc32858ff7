package site

import (
	"math"

	"github.com/nearhit/nearhit/agent"
)

// This file follows how long fetches take from each origin.

// MinTimedBytes is the least that shows a rate. A shorter response times the round trip.
const MinTimedBytes = 4 << 10

// speedHoldsSec is how long a measurement is believed.
const speedHoldsSec = 120

// A FetchTiming is how one fetch went, as measured where it left the backhaul.
type FetchTiming struct {
	Origin  string
	WaitSec float64 // until its first byte, or for as long as that has been awaited
	// SizeBytes came in FlowSec after that. Both are 0 if the edge itself held the fetch back.
	SizeBytes int64
	FlowSec   float64
}

// NoteFetch makes the expected time of later fetches from the same origin follow this one.
func (t *Traffic) NoteFetch(f FetchTiming, nowSec float64) {
	const slowSec = 0.25
	if f.WaitSec+f.FlowSec > slowSec {
		t.slowUntilMS.Store(int64((nowSec + speedHoldsSec) * 1e3))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	speed := t.origins[f.Origin]
	speed.note(f, nowSec)
	t.origins[f.Origin] = speed
}

// WasSlow reports whether some fetch has lately taken a noticeable time. It takes no lock.
func (t *Traffic) WasSlow(nowSec float64) bool { return int64(nowSec*1e3) < t.slowUntilMS.Load() }

// ClaimProbe reports whether an origin that would take expectedSec has gone unmeasured for too long.
// It says so to one caller at a time, who should then fetch something.
func (t *Traffic) ClaimProbe(origin string, expectedSec, nowSec float64) bool {
	const leastSec, mostSec = 4, 30
	t.mu.Lock()
	defer t.mu.Unlock()
	speed, isKnown := t.origins[origin]
	unmeasuredSec := nowSec - max(speed.waitSec.atSec, speed.probedSec)
	if !isKnown || unmeasuredSec < min(max(2*expectedSec, leastSec), mostSec) {
		return false
	}
	speed.probedSec = nowSec
	t.origins[origin] = speed
	return true
}

// An originSpeed is what fetches from one origin have lately taken.
type originSpeed struct {
	waitSec, secPerMbit recentMean
	steadySecPerMbit    float64 // a slower mean
	flows               float64 // that have been measured
	probedSec           float64
}

// A recentMean is replaced by a lone sample, and moved a little by one among many.
type recentMean struct {
	value, atSec float64
	isKnown      bool
}

func (m *recentMean) add(sample, nowSec float64) {
	const leastWeight, memorySec = 0.1, 3
	weight := 1.0
	if m.isKnown {
		weight = max(leastWeight, 1-math.Exp((m.atSec-nowSec)/memorySec))
	}
	*m = recentMean{m.value + weight*(sample-m.value), nowSec, true}
}

func (m *recentMean) holds(nowSec float64) bool { return m.isKnown && nowSec-m.atSec < speedHoldsSec }

func (s *originSpeed) note(f FetchTiming, nowSec float64) {
	const steadyMemorySec, leastWeight = 40, 0.002
	s.waitSec.add(f.WaitSec, nowSec)
	if f.SizeBytes == 0 || (f.SizeBytes < MinTimedBytes && f.FlowSec <= 1) {
		return
	}
	sample := f.FlowSec / (float64(max(f.SizeBytes, MinTimedBytes)) * 8 / 1e6)
	sinceSec := nowSec - s.secPerMbit.atSec
	weight := max(leastWeight, 1-math.Exp(-sinceSec/steadyMemorySec))
	if sinceSec > 3 && 10*sample < s.secPerMbit.value { // a lone fetch so much quicker shows that congestion is over
		weight = 1
	}
	s.flows++
	s.steadySecPerMbit += max(weight, 1/s.flows) * (sample - s.steadySecPerMbit)
	s.secPerMbit.add(sample, nowSec)
}

func (s originSpeed) describe(obs *agent.Observation, nowSec float64) {
	const maxMbps = 1e5
	if s.waitSec.holds(nowSec) {
		obs.OriginWaitSec = s.waitSec.value
	}
	if s.secPerMbit.holds(nowSec) {
		obs.OriginMbps = min(maxMbps, 1/s.secPerMbit.value)
		obs.SteadyMbps = min(maxMbps, 1/s.steadySecPerMbit)
	}
}
