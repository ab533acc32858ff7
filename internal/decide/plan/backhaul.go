package plan

import (
	"cmp"
	"math"
	"sync"

	"github.com/nearhit/nearhit/agent"
)

// A meter learns the backhaul's capacity from the fetches that cross it.
//
// On a link that fetches share fairly, one of them gets on average what the others leave over. So the capacity is the rate
// that is carried, plus the rate of a fetch.
type meter struct {
	mu        sync.Mutex
	givenKbps float64
	clockSec  float64
	// These fade: the time that has passed, and what was carried in it.
	sec, kbit float64
	// So do the timed fetches.
	fetches, timedKbit, flowSec float64
	learntKbps, learntSec       float64
}

// SetCapacity tells of a limit that the backhaul is known to have; 0 is none.
func (p *Planner) SetCapacity(mbps float64) {
	p.backhaul.mu.Lock()
	defer p.backhaul.mu.Unlock()
	p.backhaul.givenKbps = 1e3 * mbps
}

// Carry counts bytes that have crossed the backhaul.
func (p *Planner) Carry(sizeBytes int64) {
	p.backhaul.mu.Lock()
	defer p.backhaul.mu.Unlock()
	p.backhaul.kbit += float64(sizeBytes) / 125
}

// NoteFetch takes the timing of a fetch of video, whose bytes are counted by Carry.
func (p *Planner) NoteFetch(f agent.FetchTiming) {
	const leastBytes = 16 << 10
	defer p.Prompt()
	m := &p.backhaul
	m.mu.Lock()
	defer m.mu.Unlock()
	if kbit := float64(f.SizeBytes) / 125; f.SizeBytes >= leastBytes && f.FlowSec > 0 {
		m.fetches, m.timedKbit, m.flowSec = m.fetches+1, m.timedKbit+kbit, m.flowSec+f.FlowSec
	}
}

// measure returns the capacity as the latest fetches show it, within any given limit, or 0 if there have been too few.
func (m *meter) measure(nowSec float64) (kbps float64) {
	const memorySec, leastFetches = 30, 3
	m.mu.Lock()
	defer m.mu.Unlock()
	passedSec := min(max(nowSec-m.clockSec, 0), 2*IntervalSec)
	m.clockSec, m.sec = nowSec, m.sec+passedSec
	if m.sec > 0 && (m.fetches >= leastFetches || (m.learntKbps > 0 && m.fetches >= 0.5)) {
		kbps = m.kbit/m.sec + m.timedKbit/m.flowSec
		m.learntSec = min(m.learntSec+passedSec, capacityMemorySec)
		m.learntKbps = cmp.Or(m.learntKbps, kbps)
		m.learntKbps *= math.Pow(kbps/m.learntKbps, passedSec/max(m.learntSec, IntervalSec))
	}
	keep := math.Exp(-passedSec / memorySec)
	for _, sum := range []*float64{&m.sec, &m.kbit, &m.fetches, &m.timedKbit, &m.flowSec} {
		*sum *= keep
	}
	return min(kbps, cmp.Or(m.givenKbps, kbps))
}

// capacityKbps is what has been learnt since the start, or else what is usual at this hour, within any given limit. It is 0 while nothing is known.
func (m *meter) capacityKbps(usualKbps float64) float64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	learntKbps := cmp.Or(m.learntKbps, usualKbps, m.givenKbps)
	return min(learntKbps, cmp.Or(m.givenKbps, learntKbps))
}
