package agent

import "math"

// A FetchTiming is how one fetch went, as measured where it left the backhaul.
type FetchTiming struct {
	Origin  string  // as in [Request]
	WaitSec float64 // until its first byte, or for as long as that has been awaited
	// SizeBytes came in FlowSec after that. Leave both 0 if a viewer's link held the fetch back.
	SizeBytes int64
	FlowSec   float64
}

// NoteFetch makes the expected time of later fetches from the same origin follow this one.
func (a *Agent) NoteFetch(f FetchTiming, nowSec float64) {
	const slowSec = 0.25
	t, slow := &a.traffic, f.WaitSec+f.FlowSec > slowSec
	if slow {
		t.slowUntilMS.Store(int64((nowSec + paceHoldsSec) * 1e3))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.paces.byOrigin[f.Origin]
	p.note(f, nowSec)
	if slow {
		if nowSec >= p.slowUntilSec {
			p.slowSinceSec = nowSec
		}
		p.slowUntilSec = nowSec + paceHoldsSec
	}
	t.paces.byOrigin[f.Origin] = p
}

type paces struct{ byOrigin map[string]pace }

// A pace is what fetches from one origin have lately taken.
type pace struct {
	waitSec, secPerMbit        float64
	notedSec, flowedSec        float64 // when each of the two was last measured
	steadySecPerMbit           float64 // a slower mean
	flows                      float64 // that have been measured
	probedSec                  float64
	slowSinceSec, slowUntilSec float64 // the latest run of slow fetches
	hasWait, hasFlowRate       bool
}

// paceHoldsSec is how long a measurement is believed.
const paceHoldsSec = 120

func (p *pace) note(f FetchTiming, nowSec float64) {
	// A lone fetch replaces what went before, and one among many moves the mean a little.
	follow := func(mean *float64, sample float64, known *bool, atSec *float64) {
		const leastWeight, memorySec = 0.1, 3
		weight := 1.0
		if *known {
			weight = max(leastWeight, 1-math.Exp((*atSec-nowSec)/memorySec))
		}
		*mean += weight * (sample - *mean)
		*known, *atSec = true, nowSec
	}
	follow(&p.waitSec, f.WaitSec, &p.hasWait, &p.notedSec)
	if f.SizeBytes >= minTimedBytes || (f.SizeBytes > 0 && f.FlowSec > 1) {
		const steadyMemorySec, leastWeight = 40, 0.002
		sample, weight := f.FlowSec/megabits(max(f.SizeBytes, minTimedBytes)), 1.0
		// A lone fetch that is far quicker than the last shows that the congestion is over.
		if recovered := nowSec-p.flowedSec > 3 && 10*sample < p.secPerMbit; p.hasFlowRate && !recovered {
			weight = max(leastWeight, 1-math.Exp((p.flowedSec-nowSec)/steadyMemorySec))
		}
		p.flows++
		p.steadySecPerMbit += max(weight, 1/p.flows) * (sample - p.steadySecPerMbit)
		follow(&p.secPerMbit, sample, &p.hasFlowRate, &p.flowedSec)
	}
}

func (p pace) describe(obs *Observation, nowSec float64) {
	const maxMbps = 1e5
	if p.hasWait && nowSec-p.notedSec < paceHoldsSec {
		obs.OriginWaitSec = p.waitSec
	}
	if p.hasFlowRate && nowSec-p.flowedSec < paceHoldsSec {
		obs.OriginMbps, obs.SteadyMbps = min(maxMbps, 1/p.secPerMbit), min(maxMbps, 1/p.steadySecPerMbit)
	}
}

// originSec returns how long the origin is expected to take over a segment, whatever the viewer's link. It is 0 if nothing is known.
func (obs *Observation) originSec(sizeBytes int64) float64 {
	return obs.OriginWaitSec + secondsAt(obs.OriginMbps, sizeBytes)
}

// secondsAt is 0 for a rate of 0, which stands for an unknown one.
func secondsAt(mbps float64, sizeBytes int64) float64 {
	if mbps == 0 {
		return 0
	}
	return megabits(sizeBytes) / mbps
}

// claimProbe reports whether an origin that would take expectedSec has gone unmeasured for too long. It says so to one caller at a time.
func (t *traffic) claimProbe(origin string, expectedSec, nowSec float64) bool {
	const leastSec, mostSec = 4, 30
	t.mu.Lock()
	defer t.mu.Unlock()
	p, known := t.paces.byOrigin[origin]
	if !known || nowSec-max(p.notedSec, p.probedSec) < min(max(2*expectedSec, leastSec), mostSec) {
		return false
	}
	p.probedSec = nowSec
	t.paces.byOrigin[origin] = p
	return true
}
