package sim

import (
	"math"

	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// A backhaul shares its capacity max-min fairly: each flow runs at the lower of
// its access rate and a level that is the same for all.
type backhaul struct {
	capacityAt   func(nowSec float64) (mbps, holdsSec float64)
	capacityMbps float64
	changeSec    float64 // of the capacity
	flows        []flow
	levelMbps    float64 // infinite while there is room
	clockSec     float64
	nextEventSec float64 // when a flow ends or an access rate changes
	finished     []*fetch
}

type flow struct {
	fetch         *fetch
	remainingMbit float64
	accessMbps    float64
	changeSec     float64
}

func newBackhaul(world *scenario.World) backhaul {
	b := backhaul{capacityAt: world.BackhaulAt}
	b.share()
	return b
}

// add starts a flow. No event may be due before nowSec.
func (b *backhaul) add(started *fetch, nowSec float64) {
	b.carry(nowSec)
	f := flow{fetch: started, remainingMbit: megabits(started.sizeBytes), changeSec: nowSec}
	if started.unhindered {
		const unhinderedMbps = 1e5
		f.accessMbps, f.changeSec = unhinderedMbps, math.Inf(1)
	}
	started.flowingSec, started.startMbps = nowSec, b.level(1)
	b.flows = append(b.flows, f)
	b.share()
}

// advance returns the fetches whose flows end at nowSec. The slice is valid until the next call.
func (b *backhaul) advance(nowSec float64) []*fetch {
	const crumbMbit = 1e-6
	b.carry(nowSec)
	b.finished = b.finished[:0]
	for i := len(b.flows) - 1; i >= 0; i-- {
		if f := &b.flows[i]; f.remainingMbit < crumbMbit {
			b.finished = append(b.finished, f.fetch)
			*f = b.flows[len(b.flows)-1]
			b.flows = b.flows[:len(b.flows)-1]
		}
	}
	b.share()
	return b.finished
}

func (b *backhaul) carry(nowSec float64) {
	for i := range b.flows {
		b.flows[i].remainingMbit -= b.rate(&b.flows[i]) * (nowSec - b.clockSec)
	}
	b.clockSec = nowSec
}

func (b *backhaul) rate(f *flow) float64 {
	if f.accessMbps < b.levelMbps {
		return f.accessMbps
	}
	return b.levelMbps
}

func (b *backhaul) share() {
	for i := range b.flows {
		if f := &b.flows[i]; f.changeSec <= b.clockSec {
			mbps, holdsSec := f.fetch.link.At(b.clockSec)
			f.accessMbps, f.changeSec = mbps, b.clockSec+holdsSec
		}
	}
	if b.changeSec <= b.clockSec {
		mbps, holdsSec := b.capacityAt(b.clockSec)
		b.capacityMbps, b.changeSec = mbps, b.clockSec+holdsSec
	}
	b.levelMbps, b.nextEventSec = b.level(0), b.changeSec
	for i := range b.flows {
		f := &b.flows[i]
		if f.changeSec < b.nextEventSec {
			b.nextEventSec = f.changeSec
		}
		if mbps := b.rate(f); f.remainingMbit < mbps*(b.nextEventSec-b.clockSec) {
			b.nextEventSec = max(b.clockSec+f.remainingMbit/mbps, math.Nextafter(b.clockSec, math.Inf(1)))
		}
	}
}

// level fills the link like water, with extra flows that have no access limit.
func (b *backhaul) level(extra int) float64 {
	if math.IsInf(b.capacityMbps, 1) {
		return b.capacityMbps
	}
	level := b.capacityMbps / float64(len(b.flows)+extra)
	for {
		spareMbps, limited := b.capacityMbps, extra
		for i := range b.flows {
			if mbps := b.flows[i].accessMbps; mbps <= level {
				spareMbps -= mbps
			} else {
				limited++
			}
		}
		if limited == 0 {
			return math.Inf(1)
		}
		next := spareMbps / float64(limited)
		if next <= level {
			return level
		}
		level = next
	}
}

// carriedShare returns how much of a fetch that has not ended is across at nowSec.
func (b *backhaul) carriedShare(of *fetch, nowSec float64) float64 {
	for i := range b.flows {
		if f := &b.flows[i]; f.fetch == of {
			return 1 - (f.remainingMbit-b.rate(f)*(nowSec-b.clockSec))/megabits(of.sizeBytes)
		}
	}
	return 0
}
