package backhaul

import "cmp"

// This file tells the edge's own queue from that of other traffic.

// A receiver may hold an acknowledgement back for this long, which looks like a queue.
const delayedAckSec = 0.04

// A longQueue is a time in which the queue has been well above its target.
type longQueue struct {
	sec         float64
	unbrokenSec float64 // the part of it in which the edge's packets came without a pause
	bytes       float64
	// capacityBefore is what was believed when it began. If the queue is another's, the rates since then say nothing of
	// the link.
	capacityBefore float64
}

// A yieldTest is an attempt to drain the queue.
type yieldTest struct {
	// These are as when it began.
	rate, delaySec, capacityBefore float64
	wasSharing                     bool

	rateSince fadingRatio
	// slowedSec is for how long the rate has been down. A window cannot be taken back, so the rate may take a while to
	// fall.
	slowedSec float64
}

// others is what has been seen while the link was shared.
type others struct {
	trainRates recentRates
	// These are of the delay, since spreadSec.
	leastSec, mostSec, spreadSec float64
}

func (e *Estimator) isShared() bool {
	return e.phase == sharing || (e.phase == yielding && e.test.wasSharing)
}

// isForeign reports whether a delay that the edge has not caused is long enough to be a download's queue.
func (e *Estimator) isForeign(delaySec float64) bool {
	return delaySec > TargetQueueSec(e.roundTripSec)+delayedAckSec
}

func (q *longQueue) add(r Round, unbroken bool) {
	q.sec += r.Sec
	q.bytes += r.Bytes
	if unbroken {
		q.unbrokenSec += r.Sec
	}
}

// watchQueue acts on a long queue that a lower gain has not shortened, and on one that only a very low gain keeps
// short.
func (e *Estimator) watchQueue(r Round, queued bool) {
	q := &e.longQueue
	isLong := e.delaySec-e.floorSec >= 1.5*e.targetSec()
	isHeldDown := queued && e.capacity > 0 && e.gain < 0.85
	if !isLong && !isHeldDown {
		*q = longQueue{capacityBefore: e.capacity}
		return
	}
	q.add(r, queued)
	hasLasted := q.sec > 2*e.tripSec()
	switch {
	case !r.HasDelay:
	case e.capacity > 0 && q.bytes/q.sec*rateTolerance > e.capacity && q.capacityBefore > 0:
		// The edge fills the link by itself, so the gain will do.
	case hasLasted && q.unbrokenSec < q.sec/2:
		// The edge's own queue would deliver without a pause.
		e.acceptDelay(q.capacityBefore)
	case hasLasted, q.capacityBefore == 0 && q.unbrokenSec > 0.8*q.sec && e.queuedRates.quantile(0.5) > 0:
		e.beginYield()
	}
}

func (e *Estimator) beginYield() {
	// With less in flight than this, the smallest windows would hide the result. Such a link carries no video either.
	const leastBytes = 8 * packetBytes
	q := e.longQueue
	rate := min(q.bytes/q.sec, cmp.Or(e.queuedRates.quantile(0.5), e.carriedRate()))
	if rate*e.tripSec() < leastBytes {
		e.acceptDelay(q.capacityBefore)
		return
	}
	e.test = yieldTest{
		rate:           rate,
		delaySec:       e.delaySec,
		capacityBefore: q.capacityBefore,
		wasSharing:     e.phase == sharing,
	}
	e.enter(yielding)
}

// judgeYield ends the test once the queue has drained, or has had time to.
func (e *Estimator) judgeYield(r Round) {
	const longestSec = 30
	test := &e.test
	tripSec := max(e.roundTripSec+test.delaySec, r.Sec)
	test.rateSince.add(r.Bytes, r.Sec, tripSec/2)
	if test.rateSince.value() < 0.7*test.rate {
		test.slowedSec += r.Sec
	}
	switch {
	case !r.HasDelay:
	case e.delaySec < e.floorSec+e.targetSec()/2 && !e.isForeign(e.delaySec):
		// After a long lull, the queue may have been another's that has ended meanwhile.
		if e.queuedRates.quantile(0.5) > 0 && test.slowedSec < 3*tripSec {
			e.capacity = min(e.queuedRates.quantile(0.5), rateTolerance*test.rate)
			e.peakRate, e.queuedAtSec = e.capacity, e.nowSec
		}
		if test.wasSharing {
			e.floorSec = 0
		}
		e.enter(steady)
	case test.slowedSec > 1.5*tripSec, e.nowSec-e.phaseSec > longestSec:
		e.acceptDelay(test.capacityBefore)
	}
}

// acceptDelay takes the present delay as one that the edge has not caused, and goes back to the capacity from before
// it.
func (e *Estimator) acceptDelay(capacityBefore float64) {
	e.floorSec, e.capacity = e.delaySec, capacityBefore
	e.queuedRates = recentRates{}
	next := steady
	if e.isForeign(e.delaySec) {
		if !e.isShared() {
			e.others = others{leastSec: e.delaySec, mostSec: e.delaySec, spreadSec: e.nowSec}
		}
		next = sharing
	}
	e.enter(next)
}

// watchOthers measures the link beside other traffic, and notices when that has ended.
func (e *Estimator) watchOthers(r Round) {
	const settledSec = 60
	o := &e.others
	o.leastSec = min(o.leastSec, e.delaySec)
	o.mostSec = max(o.mostSec, e.delaySec)
	// A burst stays together in the queue, and so leaves it at the link's rate. An origin that paces its packets sends
	// no such bursts.
	if r.TrainRate > 0 {
		o.trainRates.add(r.TrainRate, e.nowSec)
	}
	trainRate := o.trainRates.quantile(0.75)
	if trainRate > e.carriedRate()/shareBesideOthers && trainRate > e.capacity*rateTolerance {
		e.capacity = trainRate
	}
	if !r.Unbroken {
		e.longQueue = longQueue{}
	}
	e.longQueue.add(r, r.Unbroken)
	e.longQueue.capacityBefore = e.capacity

	switch {
	case !e.isForeign(e.floorSec):
		e.floorSec, e.queuedRates = 0, recentRates{}
		e.enter(steady)
	case e.nowSec-o.spreadSec > settledSec && r.HasDelay:
		// A download's queue rises and falls. A delay that never changes is that of a longer route.
		if o.mostSec-o.leastSec < e.targetSec() {
			e.enter(steady)
		}
		o.leastSec = e.delaySec
		o.mostSec = e.delaySec
		o.spreadSec = e.nowSec
	case e.longQueue.unbrokenSec > 2*e.tripSec() && e.nowSec-e.phaseSec > e.retestSec():
		e.beginYield()
	}
}

// retestSec is how often the edge yields on a shared link, to see whether the other traffic has ended.
// If it had, the edge would be filling the link by itself, unless the capacity has fallen too.
func (e *Estimator) retestSec() float64 {
	if e.carriedRate()*rateTolerance < e.capacity {
		return 90
	}
	return 10
}
