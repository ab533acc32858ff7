// Package backhaul drives the link between the edge and its origins.
//
// The edge is the receiver, so it cannot choose how an origin sends. It has three controls:
//
//   - How many connections carry one object. [Flow] says how many pay.
//   - How many bytes are in flight in all. An [Estimator] measures the link, and sets a budget that keeps its queue
//     short.
//   - Who gets that budget. [Share] gives it to the most urgent fetch first.
//
// Those three are pure, and the simulator uses them too. A [Link] applies them to real sockets.
package backhaul

import (
	"math"
	"slices"
)

const (
	packetBytes = 1448
	// initialWindowBytes is what a sender may have in flight on a new or rested connection (RFC 6928).
	initialWindowBytes = 10 * packetBytes
	// shareBesideOthers is what the edge plans to take of a link on which other traffic holds a queue.
	shareBesideOthers = 0.55
	// mostBesideOthers is all that it may take. Being below 1, it also drains the queue once the other traffic has
	// ended.
	mostBesideOthers = 0.8
	bytesPerMbit     = 1e6 / 8
)

// BusyMemorySec is the memory of Estimate.BusyShare.
const BusyMemorySec = 20

// An Estimate is what the edge knows of its backhaul. docs/admin.md describes its JSON.
type Estimate struct {
	// CapacityMbps is what the link carries when it is full. It is 0 while the link has had room for everything.
	CapacityMbps float64 `json:"capacity_mbps"`
	CarriedMbps  float64 `json:"carried_mbps"` // over the last few seconds
	RoundTripSec float64 `json:"round_trip_s"` // without a queue
	QueueSec     float64 `json:"queue_s"`      // the delay beyond that
	LossShare    float64 `json:"loss"`         // of the packets towards the edge
	// BusyShare is the share of about the last BusyMemorySec for which the edge has kept the link full.
	BusyShare float64 `json:"busy_share"`
	// Shared says that other traffic holds a long queue on the link.
	Shared bool `json:"shared"`
}

// IsBusy reports whether one more fetch would often have to take from others.
func (e Estimate) IsBusy() bool { return e.BusyShare > 0.25 }

// LeavesNoRoom reports whether a fetch that nobody waits for would take from viewers or from other traffic.
func (e Estimate) LeavesNoRoom() bool { return e.IsBusy() || e.Shared }

// ShowsQueue reports false if TCP ends on the site's own network, as at a proxy. The edge can then neither see nor
// shorten the queue.
func (e Estimate) ShowsQueue() bool { return e.RoundTripSec >= localTripSec }

// IsFar reports whether a fetch loses much of its time to round trips, so that only a segment that is cached comes
// fast.
func (e Estimate) IsFar() bool { return e.TripSec() >= 0.1 && (e.RoundTripSec >= 0.1 || e.Shared) }

// TripSec returns the round trip with the present queue.
func (e Estimate) TripSec() float64 { return e.RoundTripSec + e.QueueSec }

// AvailableMbps returns what viewers have to share, or 0 if no limit is known.
func (e Estimate) AvailableMbps() float64 {
	if e.Shared {
		return shareBesideOthers * e.CapacityMbps
	}
	return e.CapacityMbps
}

// TargetQueueSec returns how long the edge lets its own queue grow. A longer link needs more to stay full, because
// its senders are burstier.
func TargetQueueSec(roundTripSec float64) float64 { return 0.02 + roundTripSec/8 }

// A fadingRatio is the ratio of two sums in which old samples count less and less.
type fadingRatio struct{ amount, base float64 }

// add fades the sums by the new base, so that they remember about that much of it.
func (r *fadingRatio) add(amount, base, memory float64) {
	r.fade(math.Exp(-base / memory))
	r.amount += amount
	r.base += base
}

func (r *fadingRatio) fade(keep float64) {
	r.amount *= keep
	r.base *= keep
}

// value is 0 before the first sample.
func (r *fadingRatio) value() float64 {
	if r.base == 0 {
		return 0
	}
	return r.amount / r.base
}

// recentRates are the last few of some rate. A quantile of them is not moved by one that a busy processor has
// distorted.
type recentRates struct {
	rates   [15]float64
	count   int
	lastSec float64
}

func (r *recentRates) add(rate, nowSec float64) {
	r.rates[r.count%len(r.rates)] = rate
	r.count++
	r.lastSec = nowSec
}

// quantile is 0 while there are too few.
func (r *recentRates) quantile(share float64) float64 {
	const leastCount = 3
	if r.count < leastCount {
		return 0
	}
	rates := r.rates
	known := rates[:min(r.count, len(rates))]
	slices.Sort(known)
	return known[int(share*float64(len(known)-1))]
}
