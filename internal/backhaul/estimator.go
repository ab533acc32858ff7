package backhaul

import (
	"cmp"
	"math"
)

// A Round is what the connections to the origins have seen in a short time.
type Round struct {
	Sec          float64 // its length
	Bytes        float64
	RoundTripSec float64 // without a queue
	// DelaySec is how much longer a round trip took than that, if HasDelay is set.
	DelaySec float64
	HasDelay bool
	// Unbroken says that packets arrived without a pause. All of them then had a delay of at least LeastDelaySec.
	Unbroken      bool
	LeastDelaySec float64
	// TrainRate is the bytes a second of packets that came one right after another, or 0 if there were too few.
	TrainRate float64
	// Held says that the budget kept some connection from going faster.
	Held bool
	// SteadyFlows is the mean number of responses that were arriving. It is 0 if they paused, or most were in slow
	// start.
	SteadyFlows     float64
	Packets, Losses float64
}

// A phase is what the estimator is doing about the link's queue.
type phase uint8

const (
	steady   phase = iota // it keeps the queue at its target
	yielding              // it has halved the rate, to see whether a long queue is the edge's own; see others.go
	sharing               // the queue is another's, so fetches compete as ordinary connections do
)

const (
	// Two rates that differ by less than this factor count as the same.
	rateTolerance = 1.25
	// The gain multiplies the capacity to give the budget. It goes above 1 where connections cannot use all of their
	// windows.
	leastGain, mostGain = 0.7, 4
	// Without a measurement for this long, the queue is unknown.
	staleDelaySec = 20
)

// An Estimator learns the link from rounds, and says how much may be in flight. The zero value knows nothing yet.
// It is not safe for concurrent use. Its rates are in bytes a second.
//
// While packets wait in a queue the link is full, so the rate at which they arrive is its capacity. That holds only if
// the queue is the edge's own. To find out, the estimator yields: its own queue then drains, and another's does not.
type Estimator struct {
	statedRate, capRate float64 // 0 for none

	nowSec       float64
	roundTripSec float64
	delaySec     float64
	delayAtSec   float64 // when that was measured
	// floorSec is the part of the delay that stays when the edge yields.
	floorSec float64

	capacity    float64 // as measured; 0 while the link has had room
	queuedAtSec float64 // when a queue last confirmed it
	queuedRates recentRates
	plateau     plateau
	carried     fadingRatio // over a few round trips
	peakRate    float64     // the highest carried rate of late
	busyShare   float64
	loss        fadingRatio

	gain      float64
	phase     phase
	phaseSec  float64 // since when
	longQueue longQueue
	test      yieldTest
	others    others
}

// SetLimits takes what the operator has stated as the link's capacity, and a cap on the edge's use of it. 0 is none.
func (e *Estimator) SetLimits(statedMbps, capMbps float64) {
	e.statedRate = statedMbps * bytesPerMbit
	e.capRate = capMbps * bytesPerMbit
}

// Observe takes in the next round.
func (e *Estimator) Observe(r Round) {
	e.nowSec += r.Sec
	e.gain = cmp.Or(e.gain, 1)
	e.noteDelay(r)
	queued := r.Unbroken && r.LeastDelaySec > e.floorSec+e.jitterSec()
	e.noteRate(r, queued)
	switch e.phase {
	case steady:
		e.watchQueue(r, queued)
		e.measure(r, queued)
		e.steer(r)
	case yielding:
		e.judgeYield(r)
	case sharing:
		e.watchOthers(r)
	}
}

func (e *Estimator) noteDelay(r Round) {
	e.roundTripSec = cmp.Or(r.RoundTripSec, e.roundTripSec)
	switch {
	case r.HasDelay:
		e.delaySec, e.delayAtSec = r.DelaySec, e.nowSec
		e.floorSec = min(e.floorSec, r.DelaySec)
	case e.nowSec-e.delayAtSec > staleDelaySec:
		e.delaySec, e.floorSec = 0, 0
		e.enter(steady)
	}
}

func (e *Estimator) noteRate(r Round, queued bool) {
	const lossMemoryPackets, peakMemorySec = 20_000, 120
	e.loss.add(r.Losses, r.Packets, lossMemoryPackets)
	e.carried.add(r.Bytes, r.Sec, e.memorySec())
	e.peakRate = max(e.peakRate*math.Exp(-r.Sec/peakMemorySec), e.carriedRate())
	if queued {
		e.queuedRates.add(r.Bytes/r.Sec, e.nowSec)
	} else if e.phase != yielding && e.nowSec-e.queuedRates.lastSec > 3*e.memorySec() {
		e.queuedRates = recentRates{}
	}
	e.busyShare *= math.Exp(-r.Sec / BusyMemorySec)
	if e.fills(r.Bytes / r.Sec) {
		e.busyShare -= math.Expm1(-r.Sec / BusyMemorySec)
	}
}

// memorySec is long enough to smooth over bursts and retransmissions.
func (e *Estimator) memorySec() float64 { return max(1, 3*e.roundTripSec) }

// carriedRate counts the time before the first round as idle.
func (e *Estimator) carriedRate() float64 {
	return e.carried.amount / max(e.carried.base, e.memorySec())
}

// jitterSec is the most delay that need not be a queue.
func (e *Estimator) jitterSec() float64 { return 0.006 + e.roundTripSec/50 }

func (e *Estimator) targetSec() float64 { return TargetQueueSec(e.roundTripSec + e.floorSec) }

func (e *Estimator) tripSec() float64 { return e.roundTripSec + e.delaySec }

func (e *Estimator) enter(p phase) {
	e.phase, e.phaseSec = p, e.nowSec
	e.longQueue = longQueue{capacityBefore: e.capacity}
	e.gain = 1
}

// measure follows small changes of the capacity, and any rise. Only a yield test shows a large fall.
func (e *Estimator) measure(r Round, queued bool) {
	const queueEvidenceSec = 60
	rate := e.queuedRates.quantile(0.5)
	switch {
	case e.phase != steady:
		return
	case queued && rate > 0 && rate*rateTolerance >= cmp.Or(e.capacity, e.peakRate):
		e.capacity = cmp.Or(e.capacity, rate)
		e.capacity += (rate - e.capacity) * min(1, r.Sec/e.memorySec())
		e.queuedAtSec = e.nowSec
	case !queued && e.carriedRate() > e.capacity*rateTolerance:
		e.capacity = 0
	}
	if e.queuedAtSec == 0 || e.nowSec-e.queuedAtSec > queueEvidenceSec {
		e.capacity = cmp.Or(e.plateau.observe(r), e.capacity)
	}
}

// steer moves the gain so that the queue stays at its target.
func (e *Estimator) steer(r Round) {
	correction := (e.roundTripSec + e.floorSec + e.targetSec()) / e.tripSec()
	if e.capRate > 0 {
		// Just under the cap, nothing waits in the sockets to be read, so the cap holds on the wire too.
		const underCap = 0.97
		correction = min(correction, underCap*e.capRate/max(e.carriedRate(), 1))
	}
	if r.Held || (r.HasDelay && correction < 1) {
		// A change shows one round trip later, so a larger step than this would overshoot.
		step := min(0.5, r.Sec/e.tripSec()/2)
		e.gain = min(max(e.gain*math.Pow(correction, step), leastGain), mostGain)
		return
	}
	// A gain that nothing uses goes back to 1, so that the next burst finds no stale one.
	e.gain = math.Pow(e.gain, math.Exp(-r.Sec/(10*e.memorySec())))
}

// A Budget is how much may be in flight. A connection's window is its part of Rate, times its round trip plus QueueSec.
type Budget struct {
	Rate     float64 // in bytes a second; infinite if there is no limit
	QueueSec float64
	// ViewersOnly says that background work gets none of it.
	ViewersOnly bool
}

// Admits reports whether a class may have part of the budget.
func (b Budget) Admits(class Class) bool { return class <= Next || !b.ViewersOnly }

// Budget returns the limit for the next round.
func (e *Estimator) Budget() Budget {
	gain := cmp.Or(e.gain, 1)
	b := Budget{Rate: math.Inf(1), QueueSec: e.floorSec + e.targetSec(), ViewersOnly: e.isShared()}
	switch {
	case e.phase == yielding:
		b.Rate, b.QueueSec = e.test.rate/2, min(e.delaySec, e.test.delaySec)
	case e.phase == sharing:
		b.Rate = cmp.Or(mostBesideOthers*e.capacity, b.Rate)
		b.QueueSec = e.delaySec
	case e.capacity > 0:
		b.Rate = gain * e.capacity
	}
	if e.capRate > 0 && gain*e.capRate < b.Rate {
		// The link itself has room, so the edge adds nothing to its queue.
		b.Rate, b.QueueSec = gain*e.capRate, min(b.QueueSec, e.delaySec)
	}
	return b
}

// believedCapacity is the stated one unless the link has been full well below that, and never above the cap.
func (e *Estimator) believedCapacity() float64 {
	capacity := e.capacity
	if e.statedRate > 0 && (capacity == 0 || capacity*rateTolerance > e.statedRate) {
		capacity = e.statedRate
	}
	if e.capRate > 0 {
		capacity = min(cmp.Or(capacity, e.capRate), e.capRate)
	}
	return capacity
}

// fills reports whether a rate is about all that the edge can have.
func (e *Estimator) fills(rate float64) bool {
	capacity := e.believedCapacity()
	return capacity > 0 && rate*rateTolerance > capacity
}

// Estimate returns what is known now.
func (e *Estimator) Estimate() Estimate {
	return Estimate{
		CapacityMbps: e.believedCapacity() / bytesPerMbit,
		CarriedMbps:  e.carriedRate() / bytesPerMbit,
		RoundTripSec: e.roundTripSec,
		QueueSec:     e.delaySec,
		LossShare:    e.loss.value(),
		BusyShare:    e.busyShare,
		Shared:       e.isShared(),
	}
}
