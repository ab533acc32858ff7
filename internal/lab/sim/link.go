package sim

import (
	"math"
	"math/rand/v2"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// An edge needs a link to be full for about this long to measure its capacity.
const measuringSec = 0.5

// A link is the backhaul. It shares its capacity max-min fairly: each flow runs at the lower of its own limit and a
// level that is the same for all. On an ideal link that limit is the viewer's access rate. For a real one, see
// transport.go.
type link struct {
	world *scenario.World
	// driven says that the link is real, and that the edge splits fetches, keeps the queue short and serves the most
	// urgent first.
	driven bool
	rng    *rand.Rand

	capacityMbps float64
	changeSec    float64 // of the capacity, or of the other traffic
	flows        []flow
	carriedMbps  float64
	queueSec     float64
	clockSec     float64
	nextEventSec float64 // when a flow ends or a rate changes

	fullSec   float64 // for how long it has been full without a break
	knownMbps float64 // the capacity as the edge has measured it, or 0

	busyShare float64
	meanMbps  float64             // carried, over a few seconds
	fetches   map[*fetch]struct{} // on a real link, those that are under way, with or without a first byte
	resting   []restingConn       // the last used is last

	finished []*fetch
	claims   []*backhaul.Claim
}

type flow struct {
	fetch         *fetch
	remainingMbit float64
	mbps          float64
	limitMbps     float64
	changeSec     float64 // of its limit
	claim         backhaul.Claim
	windowBytes   float64 // that its connection reaches, on a real link
}

func newLink(world *scenario.World, driven bool, seed uint64) *link {
	l := &link{
		fetches: map[*fetch]struct{}{},
		rng:     rand.New(rand.NewPCG(seed, 0)),
		world:   world,
		driven:  driven && world.IsReal(),
	}
	l.share()
	return l
}

// add starts a flow. No event may be due before nowSec.
func (l *link) add(started *fetch, nowSec float64) {
	const unhinderedMbps = 1e5
	l.carry(nowSec)
	f := flow{fetch: started, remainingMbit: megabits(started.sizeBytes), changeSec: math.Inf(1)}
	switch {
	case l.world.IsReal():
		l.connect(&f)
	case started.unhindered:
		f.limitMbps = unhinderedMbps
	default:
		f.changeSec = nowSec
	}
	started.flowingSec, started.startMbps = nowSec, l.level(1)
	l.flows = append(l.flows, f)
	l.share()
}

// advance returns the fetches whose flows end at nowSec. The slice is valid until the next call.
func (l *link) advance(nowSec float64) []*fetch {
	const crumbMbit = 1e-6
	l.carry(nowSec)
	l.finished = l.finished[:0]
	for i := len(l.flows) - 1; i >= 0; i-- {
		if f := &l.flows[i]; f.remainingMbit < crumbMbit {
			l.finished = append(l.finished, f.fetch)
			if l.world.IsReal() {
				l.rest(f)
				delete(l.fetches, f.fetch)
			}
			*f = l.flows[len(l.flows)-1]
			l.flows = l.flows[:len(l.flows)-1]
		}
	}
	l.share()
	return l.finished
}

// reshare is for when a fetch has become more urgent.
func (l *link) reshare(nowSec float64) {
	if l.driven {
		l.carry(nowSec)
		l.share()
	}
}

func (l *link) carry(nowSec float64) {
	for i := range l.flows {
		l.flows[i].remainingMbit -= l.flows[i].mbps * (nowSec - l.clockSec)
	}
	if l.world.IsReal() {
		l.queueSec = l.queueAt(nowSec)
	}
	l.measure(nowSec - l.clockSec)
	l.clockSec = nowSec
}

func (l *link) isFull() bool { return l.carriedMbps > 0.99*l.capacityMbps }

// measure follows what the edge learns of the capacity while time passes.
func (l *link) measure(passedSec float64) {
	const meanSec = 2
	l.meanMbps -= math.Expm1(-passedSec/meanSec) * (l.carriedMbps - l.meanMbps)
	l.busyShare *= math.Exp(-passedSec / backhaul.BusyMemorySec)
	if !l.isFull() || l.world.HasDownload(l.clockSec) {
		l.fullSec = 0
	} else {
		l.fullSec += passedSec
		l.busyShare -= math.Expm1(-passedSec / backhaul.BusyMemorySec)
	}
	switch {
	case l.fullSec >= measuringSec:
		l.knownMbps = l.capacityMbps
	case l.driven && l.world.HasDownload(l.clockSec) && len(l.flows) > 0:
		l.knownMbps = l.capacityMbps
	case l.knownMbps > 0:
		l.knownMbps = max(l.knownMbps, l.carriedMbps)
	}
}

func (l *link) share() {
	for i := range l.flows {
		if f := &l.flows[i]; f.changeSec <= l.clockSec {
			mbps, holdsSec := f.fetch.link.At(l.clockSec)
			f.limitMbps, f.changeSec = mbps, l.clockSec+holdsSec
		}
	}
	if l.changeSec <= l.clockSec {
		l.followCapacity()
	}
	l.setRates()
	l.carriedMbps, l.nextEventSec = 0, l.changeSec
	for i := range l.flows {
		f := &l.flows[i]
		l.carriedMbps += f.mbps
		l.nextEventSec = min(l.nextEventSec, f.changeSec)
		if f.remainingMbit < f.mbps*(l.nextEventSec-l.clockSec) {
			l.nextEventSec = max(l.clockSec+f.remainingMbit/f.mbps, math.Nextafter(l.clockSec, math.Inf(1)))
		}
	}
}

func (l *link) followCapacity() {
	mbps, holdsSec := l.world.BackhaulAt(l.clockSec)
	l.capacityMbps, l.changeSec = mbps, l.clockSec+holdsSec
	if l.world.IsReal() {
		l.capacityMbps *= payloadShare
	}
	for _, atSec := range l.world.DownloadSec {
		if atSec > l.clockSec {
			l.changeSec = min(l.changeSec, atSec)
		}
	}
}

func (l *link) setRates() {
	others := 0
	if l.world.HasDownload(l.clockSec) {
		others = 1
	} else if l.driven {
		l.shareByNeed()
		return
	}
	levelMbps := l.level(others)
	for i := range l.flows {
		l.flows[i].mbps = min(l.flows[i].limitMbps, levelMbps)
	}
}

// level fills the link like water, with extra flows that have no limit. It is infinite while there is room.
func (l *link) level(extra int) float64 {
	if math.IsInf(l.capacityMbps, 1) {
		return l.capacityMbps
	}
	level := l.capacityMbps / float64(len(l.flows)+extra)
	for {
		spareMbps, limited := l.capacityMbps, extra
		for i := range l.flows {
			if mbps := l.flows[i].limitMbps; mbps <= level {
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
func (l *link) carriedShare(of *fetch, nowSec float64) float64 {
	for i := range l.flows {
		if f := &l.flows[i]; f.fetch == of {
			return 1 - (f.remainingMbit-f.mbps*(nowSec-l.clockSec))/megabits(of.sizeBytes)
		}
	}
	return 0
}
